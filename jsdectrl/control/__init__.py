"""HJB solvers, policies, replanning, gradient training and the live controller."""

from jsdectrl.released_paths import keep_paths

keep_paths(__name__, "affine_policy budget effort foresight generator intake linear_policy")
keep_paths(__name__, "neural_policy replanning selection sensitivity")
