# Every state, with noise of 30% of its size.
name: multiplicative
noise: multiplicative
variance: 0.09
