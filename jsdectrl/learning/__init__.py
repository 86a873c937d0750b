"""Likelihoods, filters, fitting and goodness of fit."""

from jsdectrl.released_paths import keep_paths

keep_paths(__name__, "cascade_fit likelihood uncertainty")
