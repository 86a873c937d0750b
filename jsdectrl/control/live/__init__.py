"""Apply a policy to new posts."""
