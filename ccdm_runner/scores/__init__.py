"""Measures of an ensemble against the truth, an observation or a reference."""
