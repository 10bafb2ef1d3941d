# Poisson counts at the rate 2 exp(x).
name: counts
function: exp
gain: 2.0
noise: poisson
systems: [ar1]
