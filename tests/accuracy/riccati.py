"""Optimal costs of small tracking problems, in SciPy. Nothing here calls the package."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Case:
    """Opinions with a base of 0 and a decay of 1, or with `influence=None` the activity itself."""

    excitation: np.ndarray
    influence: np.ndarray | None
    rho: float
    horizon: float
    eta: float | tuple = 1.0
    """A rate, or the times and values of a schedule."""
    decay: float = 1.0
    content: str = "opinion"
    target: float = 0.0
    x0: float = 0.0
    terminal: float = 1.0
    controlled: list = field(default_factory=lambda: slice(None))

    def base(self, t):
        return np.interp(t, *self.eta) if isinstance(self.eta, tuple) else self.eta

    def integrate(self, rates, y, backward=False):
        """The solution as a function of time, with a fresh start at each corner."""
        corners = (
            [t for t in self.eta[0] if t < self.horizon] if isinstance(self.eta, tuple) else []
        )
        edges, pieces = np.unique([0, *corners, self.horizon]), []
        for span in pairwise(edges[::-1] if backward else edges):
            found = solve_ivp(rates, span, y, "LSODA", rtol=1e-9, atol=1e-12, dense_output=True)
            y, pieces = found.y[:, -1], [*pieces, found.sol]
        pieces = pieces[::-1] if backward else pieces
        return lambda t: pieces[np.searchsorted(edges[1:-1], t)](t)


def optimum(case):
    """The least cost at the mean intensity, and the policy's `K, k` as a function of time."""
    B, n = case.excitation, len(case.excitation)
    eye, g = np.eye(n), np.zeros(n)
    g[case.controlled] = 1 / case.rho
    excess = case.integrate(lambda t, z: B @ (case.base(t) + z) - case.decay * z, np.zeros(n))

    def rates(t, y):
        P, v, A = y[: n * n].reshape(n, n), y[n * n : -1], case.influence
        rate, nothing = case.base(t) + excess(t), np.zeros(n)
        if A is None:
            F, c = B - case.decay * eye, case.decay * case.base(t) + nothing
            n2, n1, n0 = nothing, np.diag(B.T @ P @ B), 0
        else:
            jumps, n1, n0 = rate * np.diag(A.T @ P @ A), nothing, 0.2**2 * np.trace(P)
            if case.content == "count":
                F, c, n2, n0 = -eye, A @ rate, nothing, n0 + jumps.sum()
            else:
                F, c, n2 = A * rate - eye, nothing, jumps
        dP = eye + P @ F + F.T @ P - P * g @ P + np.diag(n2)
        dv = -case.target + (F.T - P * g) @ v + P @ c + n1 / 2
        return -np.r_[
            (dP + dP.T).ravel() / 2, dv, (n * case.target**2 - v * g @ v + n0) / 2 + c @ v
        ]

    last = case.terminal * np.r_[eye.ravel(), np.full(n, -case.target), n * case.target**2 / 2]
    found = case.integrate(rates, last, backward=True)
    first = found(0)
    value = first[-1] + case.x0 * (first[n * n : -1].sum() + case.x0 * first[: n * n].sum() / 2)
    return value, lambda t: (g[:, None] * found(t)[: n * n].reshape(n, n), g * found(t)[n * n : -1])


def counted_cost(case, coefficients):
    """The cost of `u = −(Kx + k)` under count content, from the moments of (x, λ − η) forward."""
    A, B, n = case.influence, case.excitation, len(case.excitation)
    eye, jump = np.eye(n), np.vstack([A, B])

    def unpack(y):
        return y[:n], y[n : 2 * n], y[2 * n : -1].reshape(2 * n, 2 * n)

    def state_cost(x, covariance):
        return (np.sum((x - case.target) ** 2) + np.trace(covariance[:n, :n])) / 2

    def rates(t, y):
        (x, z, covariance), (K, k) = unpack(y), coefficients(t)
        rate, u = case.base(t) + z, -(K @ x + k)
        pulled = np.block([[-eye - K, A], [0 * eye, B - case.decay * eye]]) @ covariance
        noise = jump * rate @ jump.T + np.diag(np.repeat([0.2**2, 0], n))
        effort = u @ u + np.trace(K @ covariance[:n, :n] @ K.T)
        return np.r_[
            A @ rate - x + u,
            B @ rate - case.decay * z,
            np.ravel(pulled + pulled.T + noise),
            state_cost(x, covariance) + case.rho / 2 * effort,
        ]

    end = case.integrate(rates, np.r_[np.full(n, case.x0), np.zeros(n + 4 * n * n + 1)])
    x, _, covariance = unpack(end := end(case.horizon))
    return end[-1] + case.terminal * state_cost(x, covariance)
