# The paper's Lorenz-96 observation: arctan of every state, with noise of variance 0.5.
name: arctan
function: arctan
variance: 0.5
