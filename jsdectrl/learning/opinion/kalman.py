"""The Kalman filter (Kalman, 1960) of an Ornstein-Uhlenbeck process that is observed with noise.

`Belief` has its two equations, for one observation at a time. `Innovations` gets the same filter
for a whole log from one factorisation, as the likelihood needs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from jsdectrl.numerics.chains import Recurrence, Series, recur, shifted

_factor, _solve_factored = get_lapack_funcs(("pttrf", "pttrs"), dtype=np.float64)


class Belief(NamedTuple):
    """The normal law of `b + z`, for a constant b and an Ornstein-Uhlenbeck process z.

    It is in the two-stage form of Friedland (1969): z is filtered as if b were known, and the
    leverage carries an error in b over to it. A field is a number, or an array of any length.

    Attributes:
        base: The mean of b.
        deviation: The mean of z.
        variance: That of z, were b known.
        leverage: How far the mean of `b + z` would move if b were greater by 1.
        base_variance: That of b.
    """

    base: np.ndarray
    deviation: np.ndarray
    variance: np.ndarray
    leverage: np.ndarray
    base_variance: np.ndarray

    def predicted(self, kept: np.ndarray, stationary: np.ndarray) -> "Belief":
        """The law after a time in which z keeps a share and tends to its stationary variance."""
        base, deviation, variance, leverage, base_variance = self
        variance = variance + (1 - kept**2) * (stationary - variance)
        leverage = leverage + (1 - kept) * (1 - leverage)
        return Belief(base, kept * deviation, variance, leverage, base_variance)

    def updated(
        self, innovation: np.ndarray | float, noise: float, loading: float = 1.0
    ) -> "Belief":
        """The law given `innovation = loading × (b + z − its mean) + an error` of this variance."""
        base, deviation, variance, leverage, base_variance = self
        given_base = loading**2 * variance + noise
        overall = given_base + (loading * leverage) ** 2 * base_variance
        shift = base_variance * loading * leverage * innovation / overall
        return Belief(
            base + shift,
            deviation + (leverage - 1) * shift + loading * variance * innovation / overall,
            variance * noise / given_base,
            leverage * noise / given_base,
            base_variance * given_base / overall,
        )

    def of_users(self, users: np.ndarray | slice | int) -> "Belief":
        """Some users' entries."""
        return Belief(*[values[users] for values in self])

    def assign(self, users: np.ndarray | slice | int, belief: "Belief") -> None:
        """Overwrite some users' entries."""
        for values, new in zip(self, belief, strict=True):
            values[users] = new


class Innovations:
    """The filter's one-step prediction errors, as a linear map of the differenced observations.

    These have a tridiagonal covariance `T = L D Lᵀ`, in which D holds the innovations' variances
    and `L⁻¹` turns differences into innovations. Users stand one after another.

    Args:
        kept: The correlation of z with its value at the observation before; 0 at a user's first.
        stationary: The variance of z, for all observations or for each.
        noise: The variance of the measurement noise, above 0.

    Attributes:
        variance: That of each innovation.
        carry: The share of the last innovation that each one inherits.
    """

    def __init__(self, kept: Series, stationary: float | Series, noise: float) -> None:
        # LAPACK's wrappers want two rows or more, so two idle ones follow the last.
        diagonal = np.append(stationary * (1 - kept**2) + noise * (1 + kept**2), [1.0, 1.0])
        self._factors = _factor(diagonal, -noise * np.append(kept, [0.0, 0.0])[1:])[:2]
        self.variance: Series = self._factors[0][:-2]
        self.carry: Series = shifted(-self._factors[1][:-1])

    def __call__(self, differences: Series) -> Series:
        """Each observation less its prediction from the earlier ones."""
        return recur(self.carry, differences)

    def solve(self, differences: Series) -> Series:
        """`T⁻¹ differences`."""
        padded = np.append(differences, [0.0, 0.0])[:, None]
        return _solve_factored(*self._factors, padded)[0][:-2, 0]

    def inverse_diagonal(self) -> Series:
        """The diagonal of `T⁻¹`. Above it, `T⁻¹[k, m] = T⁻¹[m, m] carry[k + 1] ⋯ carry[m]`."""
        return Recurrence(self.carry**2)(1 / self.variance, transposed=True)
