"""Searches that find where the posterior is."""
