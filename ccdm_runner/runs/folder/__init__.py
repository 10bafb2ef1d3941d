"""The life cycle of a results folder: claiming it, reusing what it holds, and resuming."""
