# @package _global_
defaults:
  - override /observation: x3

system:
  name: l63
  dt: 0.01
  integrator: euler
  sigma: 10.0
  rho: 28.0
  beta: 2.6666666666666665
d: 3
K: 100
reference: sir
twin:
  interval: 0.1
  process_noise: 0.01
  members_around_truth: true
