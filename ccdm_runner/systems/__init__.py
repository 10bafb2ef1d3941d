"""The built-in dynamics, one file a system."""
