"""Policies that the HJB solvers give."""
