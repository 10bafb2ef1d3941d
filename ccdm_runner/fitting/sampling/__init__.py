"""Samplers that draw from the posterior, and their diagnostics."""
