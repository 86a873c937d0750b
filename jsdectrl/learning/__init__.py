"""Likelihoods, filters, fitting and goodness of fit."""
