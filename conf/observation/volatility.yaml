# Stochastic volatility: exp(x / 2) times Gaussian noise.
name: volatility
noise: volatility
variance: 1.0
systems: [ar1]
