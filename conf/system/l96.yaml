# @package _global_
defaults:
  - override /observation: arctan

system:
  name: l96
  dt: 0.01
  forcing: 8.0
d: 10
K: 500
twin:
  interval: 0.1
  process_noise: 0.01
  members_around_truth: true
