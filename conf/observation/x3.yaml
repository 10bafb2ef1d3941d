# The paper's Lorenz-63 observation: the third state, with noise of standard deviation 0.5.
name: x3
first: 3
variance: 0.25
systems: [l63]
