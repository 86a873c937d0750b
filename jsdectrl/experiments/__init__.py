"""Comparisons, campaigns, sweeps and the figures of the paper."""
