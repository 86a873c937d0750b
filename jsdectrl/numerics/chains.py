"""First-order linear recurrences in float64, for all users in one BLAS call.

Every user's values stand one after another in one array. A `keep` of 0 starts the next user, so a
user with a million posts costs the same as a million users with one.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import get_blas_funcs

Series = Float[np.ndarray, " posts"]

(_solve_banded,) = get_blas_funcs(("tbsv",), dtype=np.float64)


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


def differenced(keep: Series, values: Series) -> Series:
    """`values[k] − keep[k] values[k − 1]`, which `recur` undoes."""
    return values - keep * shifted(values)
