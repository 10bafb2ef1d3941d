"""Calling a model: checked, in batches, on any executor."""
