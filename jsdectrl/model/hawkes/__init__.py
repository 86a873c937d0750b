"""Hawkes activity: its kernel, its base rate and its counts on a time grid."""
