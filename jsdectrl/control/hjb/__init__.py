"""The HJB equation and its two solvers."""
