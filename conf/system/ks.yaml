# @package _global_
system:
  name: ks
  dt: 0.5
  period: 100.53096491487338  # 32 pi
d: 128
K: 500
twin:
  start_variance: 0.001
