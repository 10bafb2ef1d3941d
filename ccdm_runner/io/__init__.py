"""Reading observations; writing and reopening runs."""
