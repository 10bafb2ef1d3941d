"""The ways to the likelihood of a set of parameters, and the choice among them."""
