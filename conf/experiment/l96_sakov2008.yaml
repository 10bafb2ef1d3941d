# @package _global_
# Sakov and Oke (2008), as DAPPER 1.7.1 sets it up.
defaults:
  - override /system: l96
  - override /observation: identity

experiment: l96_sakov2008
system: {dt: 0.05}
d: 40
K: 1001
burn_in: 400
twin:
  interval: 0.05
  process_noise: 0.0
  start_mean: [1.0]
  start_variance: 0.001
  members_around_truth: false
