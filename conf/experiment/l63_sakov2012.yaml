# @package _global_
# Sakov, Oliver and Bertino (2012), as DAPPER 1.7.1 sets it up.
defaults:
  - override /system: l63
  - override /observation: identity

experiment: l63_sakov2012
system: {integrator: rk4}
observation: {variance: 2.0}
K: 1001
burn_in: 64
reference: none
twin:
  interval: 0.25
  process_noise: 0.0
  start_mean: [1.509, -1.531, 25.46]
  start_variance: 2.0
  members_around_truth: false
