"""Reads a command's data and inputs, and writes its results."""
