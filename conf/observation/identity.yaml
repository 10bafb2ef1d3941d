# Every state, with Gaussian noise.
name: identity
variance: 1.0
