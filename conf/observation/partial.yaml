# Every second state, with Gaussian noise.
name: partial
stride: 2
variance: 1.0
