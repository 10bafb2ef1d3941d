# @package _global_
system:
  name: ar1
  persistence: 0.95
d: 1
K: 200
twin:
  process_noise: 0.3
  noisy_truth: true
