"""The methods that the paper compares HJB with, one a file."""

from jsdectrl.baselines.cross_entropy import cross_entropy
from jsdectrl.baselines.finite_difference import finite_difference
from jsdectrl.baselines.greedy import greedy
from jsdectrl.baselines.slant import slant
from jsdectrl.baselines.value_iteration import value_iteration

__all__ = ["cross_entropy", "finite_difference", "greedy", "slant", "value_iteration"]
