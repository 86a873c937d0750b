"""Randomised decisions to nudge, and what they show with no model of posting."""
