"""The Kalman filter (Kalman, 1960) of what one user's posts show: `b + z + s + noise`.

b is a constant. z and s are Ornstein-Uhlenbeck processes: z is the part of the opinion that lasts,
and s, which may be 0, is shared by the posts of one sitting. `Belief` has the filter's two
equations. `Innovations` applies the filter to a whole log at once, as the likelihood needs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from jsdectrl.numerics.chains import Recurrence, Series, recur, shifted

Values = np.ndarray | float
Pair = tuple[Values, Values]
"""One value for z, and one for s."""

_factor, _solve_factored = get_lapack_funcs(("pttrf", "pttrs"), dtype=np.float64)
(_solve_banded,) = get_blas_funcs(("tbsv",), dtype=np.float64)

# The error that a step of Newton's method may leave in a covariance, as a share of all variance.
_SETTLED, _MOST_STEPS = 1e-10, 50


class Belief(NamedTuple):
    """The normal law of b, z and s. A field is a number, or an array of any length.

    It is in the two-stage form of Friedland (1969): z and s are filtered as if b were known, and
    the leverages carry an error in b over to them.

    Attributes:
        base: The mean of b.
        deviation: The mean of z.
        variance: That of z, were b known.
        leverage: How far the mean of `b + z` would move if b were greater by 1.
        base_variance: That of b.
        sitting: The mean of s.
        sitting_variance: That of s, were b known.
        sitting_leverage: How far the mean of s would move if b were greater by 1.
        covariance: That of z and s, were b known.
    """

    base: np.ndarray
    deviation: np.ndarray
    variance: np.ndarray
    leverage: np.ndarray
    base_variance: np.ndarray
    sitting: np.ndarray
    sitting_variance: np.ndarray
    sitting_leverage: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, **fields: Values) -> "Belief":
        """The belief whose other fields are the number 0."""
        return cls(**dict.fromkeys(cls._fields, 0.0) | fields)  # pyright: ignore

    def predicted(self, kept: Pair, stationary: Pair) -> "Belief":
        """The law after a time in which z and s keep these shares, and tend to these variances."""
        z, s = kept
        return Belief(
            self.base,
            z * self.deviation,
            self.variance + (1 - z**2) * (stationary[0] - self.variance),
            self.leverage + (1 - z) * (1 - self.leverage),
            self.base_variance,
            s * self.sitting,
            self.sitting_variance + (1 - s**2) * (stationary[1] - self.sitting_variance),
            s * self.sitting_leverage,
            z * s * self.covariance,
        )

    def updated(self, innovation: Values, noise: Values, loading: Pair = (1.0, 1.0)) -> "Belief":
        """The law given the prediction error of `loading · (b + z, s)` plus noise of a variance."""
        z, s = loading
        with_z = z * self.variance + s * self.covariance
        with_s = z * self.covariance + s * self.sitting_variance
        given_base = z * with_z + s * with_s + noise
        leverage = z * self.leverage + s * self.sitting_leverage
        overall = given_base + leverage**2 * self.base_variance
        shift = self.base_variance * leverage * innovation / overall
        # In this form no variance is a difference of near equals when the noise is small.
        determinant = self.variance * self.sitting_variance - self.covariance**2
        return Belief(
            self.base + shift,
            self.deviation + (self.leverage - 1) * shift + with_z * innovation / overall,
            (noise * self.variance + s * s * determinant) / given_base,
            self.leverage - with_z * leverage / given_base,
            self.base_variance * given_base / overall,
            self.sitting + self.sitting_leverage * shift + with_s * innovation / overall,
            (noise * self.sitting_variance + z * z * determinant) / given_base,
            self.sitting_leverage - with_s * leverage / given_base,
            (noise * self.covariance - z * s * determinant) / given_base,
        )

    def of_users(self, users: np.ndarray | slice | int) -> "Belief":
        """Some users' entries."""
        return Belief(*[values[users] for values in self])

    def assign(self, users: np.ndarray | slice | int, belief: "Belief") -> None:
        """Overwrite some users' entries."""
        for values, new in zip(self, belief, strict=True):
            values[users] = new


class Innovations:
    """The one-step prediction errors, as a linear map of observations differenced by z's `kept`.

    Without sittings the differences have a tridiagonal covariance `T = L D Lᵀ`, in which D holds
    the innovations' variances and `L⁻¹` is the map. Users stand one after another.

    Args:
        kept: The correlation of z with its value at the observation before; 0 at a user's first.
        stationary: The variance of z, for all observations or for each.
        noise: The variance of the measurement noise, above 0, likewise.

    Attributes:
        variance: That of each innovation.
        carry: The share of the last innovation that each one inherits.
        predicted: The filter's variances just before each observation.
    """

    def __init__(self, kept: Series, stationary: Values, noise: Values) -> None:
        earlier = shifted(noise) if isinstance(noise, np.ndarray) else noise
        # LAPACK's wrappers want two rows or more, so two idle ones follow the last.
        diagonal = np.append(stationary * (1 - kept**2) + noise + earlier * kept**2, [1.0, 1.0])
        self._factors = _factor(diagonal, np.append(-earlier * kept, [0.0, 0.0])[1:])[:2]
        self.variance: Series = self._factors[0][:-2]
        self.carry: Series = shifted(-self._factors[1][:-1])
        self.predicted = Belief.of(variance=self.variance - noise)

    def __call__(self, differences: Series) -> tuple[Series, Values]:
        """Each observation less its prediction from the earlier ones, and that prediction's s."""
        return recur(self.carry, differences), 0.0

    def solve(self, differences: Series) -> Series:
        """`T⁻¹ differences`."""
        padded = np.append(differences, [0.0, 0.0])[:, None]
        return _solve_factored(*self._factors, padded)[0][:-2, 0]

    def inverse_diagonal(self) -> Series:
        """The diagonal of `T⁻¹`. Above it, `T⁻¹[k, m] = T⁻¹[m, m] carry[k + 1] ⋯ carry[m]`."""
        return Recurrence(self.carry**2)(1 / self.variance, transposed=True)


class SittingInnovations:
    """`Innovations` with sittings. T is then dense, but the filter's means obey a banded system.

    Its unknowns are each observation's predicted s and its innovation, in turn.

    Attributes:
        gains: How far an innovation of 1 moves z and s. Those at nearby parameters are a `guess`.
    """

    def __init__(
        self, kept: tuple[Series, Series], stationary: Pair, noise: float, guess: Pair | None = None
    ) -> None:
        self.predicted, self.variance, self.gains = _riccati(kept, stationary, noise, guess)
        z, s = (np.append(k, 0.0)[1:] for k in kept)
        self._band = np.zeros((4, 2 * len(z)), order="F")
        self._band[1, ::2], self._band[2, ::2], self._band[3, ::2] = 1, -s, -z
        self._band[1, 1::2], self._band[2, 1::2] = -s * self.gains[1], -z * (1 - self.gains[0])

    def __call__(self, differences: Series, transposed: bool = False) -> tuple[Series, Values]:
        """As `Innovations`."""
        both = np.zeros(2 * len(differences))
        both[1::2] = differences
        if len(both):
            both = _solve_banded(3, self._band, both, lower=1, trans=transposed, diag=1)
        return both[1::2], both[::2]

    def solve(self, differences: Series) -> Series:
        """`T⁻¹ differences`."""
        return self(self(differences)[0] / self.variance, transposed=True)[0]


def innovations(
    kept: tuple[Series, Series], stationary: Pair, noise: float, near: object = None
) -> Innovations | SittingInnovations:
    """The filter for these correlations and variances of z and s.

    `near` is one for the same observations at other values, from which it is found faster.
    """
    if stationary[1]:
        return SittingInnovations(kept, stationary, noise, getattr(near, "gains", None))
    return Innovations(kept[0], stationary[0], noise)


def _riccati(
    kept: tuple[Series, Series], stationary: Pair, noise: float, gains: Pair | None
) -> tuple[Belief, Series, Pair]:
    """The filter's predicted covariances, its innovations' variances and its gains.

    At fixed gains the covariances obey a linear recursion, which one banded solve runs along all
    observations. Renewing the gains from them is Newton's method (Hewer, 1971).
    """
    count, total = len(kept[0]), stationary[0] + stationary[1] + noise
    z, s = (np.append(k, 0.0)[1:] for k in kept)
    fresh = [variance * (1 - k**2) for variance, k in zip(stationary, kept, strict=True)]
    a, b = gains or (stationary[0] / total, stationary[1] / total)
    # The unknowns of an observation are the variance of z, the covariance, and the variance of s.
    band, added = np.zeros((count, 3, 6)), np.zeros((count + 1, 3))
    for _ in range(_MOST_STEPS):
        q, r = z * a, s * b
        p, t = z - q, s - r
        pr, qr, qt = p * r, q * r, q * t
        band[:, 0, 3], band[:, 0, 4], band[:, 0, 5] = -p * p, pr, -r * r
        band[:, 1, 2], band[:, 1, 3], band[:, 1, 4] = 2 * p * q, -p * t - qr, 2 * r * t
        band[:, 2, 1], band[:, 2, 2], band[:, 2, 3] = -q * q, qt, -t * t
        added[0], added[1:, 0], added[1:, 1], added[1:, 2] = 0, q * q, qr, r * r
        found = noise * added[:-1]
        found[:, 0] += fresh[0]
        found[:, 2] += fresh[1]
        if count:
            found = _solve_banded(5, band.reshape(-1, 6).T, found.ravel(), lower=1, diag=1)
        lasting, both, sitting = found.reshape(-1, 3).T
        with_z, with_s = lasting + both, both + sitting
        variance = np.maximum(with_z + with_s, 0) + noise
        (a, b), old = (with_z / variance, with_s / variance), (a, b)
        if not np.any(((a - old[0]) ** 2 + (b - old[1]) ** 2) * variance > _SETTLED * total):
            break
    belief = Belief.of(variance=lasting, sitting_variance=sitting, covariance=both)  # pyright: ignore
    return belief, variance, (a, b)  # pyright: ignore[reportPossiblyUnboundVariable]
