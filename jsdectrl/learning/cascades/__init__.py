"""Fit a propagation model to cascades."""
