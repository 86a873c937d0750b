"""The terms of the automatic model, and their values along a log."""
