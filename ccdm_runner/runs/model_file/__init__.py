"""Loads a user's model file, with its own modules and a fingerprint of its code."""
