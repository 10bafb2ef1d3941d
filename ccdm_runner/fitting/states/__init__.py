"""The states of a fitted model: members at each of many draws of the parameters, and their pooling."""
