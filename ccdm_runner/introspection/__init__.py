"""Everything that finds out by experiment what a user's code does."""
