"""Costs from the posts themselves, where they are rare: no time grid, and nothing compiled."""
