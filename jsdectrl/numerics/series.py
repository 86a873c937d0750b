"""The sum of a Neumann series, outside compiled code."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, gmres

from jsdectrl.errors import SolveError

Vector = Float[np.ndarray, " size"]


def series_sum(
    step: Callable[[Vector], Vector],
    first: Vector,
    tolerance: float = 1e-8,
    guess: Vector | None = None,
) -> Vector:
    """`first + step(first) + step(step(first)) + ...` for a linear step, by GMRES."""
    size = len(first)
    operator = LinearOperator((size, size), lambda x: x - step(x), dtype=np.float64)  # pyright: ignore
    total, failed = gmres(operator, first, guess, rtol=tolerance, restart=40, maxiter=100)
    if failed:
        raise SolveError(
            "What spreads through the fitted network does not settle. Fit a steadier window."
        )
    return total
