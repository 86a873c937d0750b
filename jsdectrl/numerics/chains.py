"""Scalar recurrences and Kalman filters in float64, for all users in one LAPACK call.

Every user's values stand one after another in one array. A fade of 0 starts the next user, so a
user with a million posts costs the same as a million users with one.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import get_blas_funcs, get_lapack_funcs

Series = Float[np.ndarray, " posts"]

(_solve_banded,) = get_blas_funcs(("tbsv",), dtype=np.float64)
_factor, _solve_factored = get_lapack_funcs(("pttrf", "pttrs"), dtype=np.float64)


class Recurrence:
    """`s[k] = keep[k] s[k − 1] + add[k]` from `s[0] = add[0]`, solved as a bidiagonal system."""

    def __init__(self, keep: Series) -> None:
        self.band = np.zeros((2, len(keep)), order="F")
        self.band[1, :-1] = -keep[1:]

    def __call__(self, add: Series, *, transposed: bool = False) -> Series:
        """The series s. Transposed, it runs backward: `s[k] = keep[k + 1] s[k + 1] + add[k]`."""
        if not len(add):
            return np.zeros(0)
        return _solve_banded(1, self.band, add, lower=1, trans=transposed, diag=1)


def recur(keep: Series, add: Series) -> Series:
    """The solution of a `Recurrence` that is needed once."""
    return Recurrence(keep)(add)


def shifted(values: Series) -> Series:
    """Each entry's predecessor, and 0 for the first."""
    return np.concatenate([[0.0], values])[:-1]


def differenced(fade: Series, values: Series) -> Series:
    """`values[k] − fade[k] values[k − 1]`, which `recur` undoes."""
    return values - fade * shifted(values)


class Chain:
    """The Kalman filter of a stationary Ornstein-Uhlenbeck process that is seen through noise.

    Differenced observations have a tridiagonal covariance T. Its factors `T = L D Lᵀ` are the
    filter: D holds the innovations' variances, and `L⁻¹` turns differences into innovations.

    Args:
        fade: The correlation of the process with its value at the observation before.
        wander: The variance of the process, for all observations or for each.
        error: The variance of the measurement noise, above 0.
    """

    def __init__(self, fade: Series, wander: float | Series, error: float) -> None:
        # LAPACK's wrappers want two rows or more, so two idle ones follow the last.
        diagonal = np.append(wander * (1 - fade**2) + error * (1 + fade**2), [1.0, 1.0])
        beside = -error * np.append(fade, [0.0, 0.0])[1:]
        self._factors = _factor(diagonal, beside)[:2]
        self.variance: Series = self._factors[0][:-2]
        self.carry: Series = shifted(-self._factors[1][:-1])
        """The share of the last innovation that the next one inherits."""

    def innovations(self, differences: Series) -> Series:
        """Each observation less its prediction from the earlier ones."""
        return recur(self.carry, differences)

    def solve(self, differences: Series) -> Series:
        """`T⁻¹ differences`."""
        return _solve_factored(*self._factors, np.append(differences, [0.0, 0.0])[:, None])[0][
            :-2, 0
        ]

    def inverse_diagonal(self) -> Series:
        """The diagonal of `T⁻¹`. Above it, `T⁻¹[k, m] = T⁻¹[m, m] carry[k + 1] ⋯ carry[m]`."""
        return recur(shifted(self.carry[::-1] ** 2), 1 / self.variance[::-1])[::-1]
