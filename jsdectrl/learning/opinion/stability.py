"""Whether influence feeds on itself faster than opinions decay."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import ArpackError, eigs

from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.schedule import sampled
from jsdectrl.numerics.radius import spectral_radius

_MOST_DENSE_USERS = 200


def feedback(influence: sp.csr_array, decay: float, activity: Hawkes, duration: float) -> float:
    """A number in proportion to A that reaches 1 where the opinions' mean or variance diverges.

    The mean obeys `m' = (A diag(λ) − ω₂) m + ω₂ b`. Below 1, the result may be only an upper bound.
    """
    rates = sp.diags_array(_usual_rates(activity, duration) / decay)
    pull = sp.csr_array(influence @ rates)
    growth = spectral_radius(abs(pull), 0.01)
    if growth >= 1:
        growth = _rightmost_eigenvalue(pull, growth)
    return max(growth, spectral_radius(sp.csr_array(influence.power(2) @ rates) / 2, 0.01) ** 0.5)


def _usual_rates(activity: Hawkes, duration: float) -> Float[np.ndarray, " users"]:
    """The mean intensity over a window of this length, nearly."""
    course = np.asarray(sampled(activity.base, duration, 17), np.float64)
    rates = base = np.broadcast_to(course.mean(axis=0), activity.users)
    children = activity.excitation.to_scipy() / (float(activity.decay) + 1 / duration)
    for _ in range(100):
        rates, earlier = base + children @ rates, rates
        if np.allclose(rates, earlier, rtol=1e-4, atol=0):
            break
    return rates


def _rightmost_eigenvalue(matrix: sp.csr_array, bound: float) -> float:
    users = len(matrix.indptr) - 1
    if users <= _MOST_DENSE_USERS:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())
    try:
        values = eigs(matrix, 3, which="LR", v0=np.ones(users), maxiter=50, tol=1e-3)[0]  # pyright: ignore
    except ArpackError:
        return bound
    return float(np.real(values).max())
