"""Tables and figures, from the stored files alone."""
