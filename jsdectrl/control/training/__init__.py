"""Policies found by gradient descent through the simulator."""
