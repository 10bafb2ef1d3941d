"""Keeps an import path that the manual has shown to authors of filters."""
