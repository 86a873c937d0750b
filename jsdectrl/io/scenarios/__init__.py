"""Synthetic experiments, written in TOML."""
