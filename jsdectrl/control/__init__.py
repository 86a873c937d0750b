"""HJB solvers, policies, replanning, gradient training and the live controller."""
