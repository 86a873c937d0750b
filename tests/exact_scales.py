"""A Hawkes process with several time scales as one linear system, in SciPy.

The state stacks each scale's excitation, then any opinions. Nothing here calls the package.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class System(NamedTuple):
    """`ds = (growth s + u) dt + jumps (dN − λ dt) + jumps η dt`, with `λ = η + rates s`."""

    growth: np.ndarray
    jumps: np.ndarray
    rates: np.ndarray
    base: object
    shown: np.ndarray
    """The guided state is this times s, plus η if it is the intensity."""
    diffusion: np.ndarray

    @classmethod
    def of(cls, base, matrices, decays, influence=None, opinion_decay=1.0, noise=0.2):
        """With `influence`, opinions with a base of 0 are moved by the counts of posts."""
        users, extra = len(matrices[0]), [] if influence is None else [influence]
        blocks = np.r_[np.ones(len(matrices)), np.zeros(len(extra))]
        jumps, rates = np.vstack([*matrices, *extra]), np.kron(blocks, np.eye(users))
        fading = np.repeat([*decays, *[opinion_decay] * len(extra)], users)
        shown = np.kron(1 - blocks, np.eye(users)) if extra else rates
        diffusion = np.diag(np.repeat(1 - blocks, users) * noise**2)
        eta = base if callable(base) else lambda t: base
        growth = jumps @ rates - np.diag(fading)
        return cls(growth, jumps, rates, lambda t: eta(t) * np.ones(users), shown, diffusion)

    def state(self, t, s):
        return self.shown @ s + (self.base(t) if self.shown is self.rates else 0)


def integrate(rates, span, start, **options):
    return solve_ivp(rates, span, start, "LSODA", rtol=1e-8, atol=1e-10, **options)


def mean_posts(system, start, times, **options):
    """The mean intensity, and the mean number of posts so far, at each time."""
    size, users = system.jumps.shape

    def rates(t, y):
        s = y[:size]
        rise = system.growth @ s + system.jumps @ system.base(t)
        return np.r_[rise, system.base(t) + system.rates @ s]

    first = np.r_[start, np.zeros(users)]
    y = integrate(rates, (0, times[-1]), first, t_eval=times, **options).y.T
    return [system.base(t) for t in times] + y[:, :size] @ system.rates.T, y[:, size:]


def idle_cost(system, start, target, horizon, **options):
    """The expected cost of `Track(target)` with no control."""
    size = len(start)

    def state_cost(t, y):
        covariance = system.shown @ y[size:-1].reshape(size, size) @ system.shown.T
        return (np.sum((system.state(t, y[:size]) - target) ** 2) + np.trace(covariance)) / 2

    def rates(t, y):
        s, pulled = y[:size], system.growth @ y[size:-1].reshape(size, size)
        noise = system.jumps * (system.base(t) + system.rates @ s) @ system.jumps.T
        rise = system.growth @ s + system.jumps @ system.base(t)
        return np.r_[rise, np.ravel(pulled + pulled.T + noise + system.diffusion), state_cost(t, y)]

    end = integrate(rates, (0, horizon), np.r_[start, np.zeros(size**2 + 1)], **options).y[:, -1]
    return end[-1] + state_cost(horizon, end)


def riccati(system, start, target, rho, horizon, terminal=1.0):
    """The least cost of guiding the intensity, and `u(t, s)`. With no target it is maximised."""
    size, users = system.jumps.shape
    C, J, F, into = system.rates, system.jumps, system.growth, np.eye(size, users)
    G = into @ into.T / rho

    def cost(t):
        if target is None:
            return np.r_[np.zeros(size**2), -C.sum(axis=0), -system.base(t).sum()]
        away = system.base(t) - target
        return np.r_[np.ravel(C.T @ C), C.T @ away, away @ away / 2]

    def unpack(y):
        return y[: size**2].reshape(size, size), y[size**2 : -1], y[-1]

    def rates(t, y):
        (P, v, _), eta = unpack(y), system.base(t)
        spread = np.diag(J.T @ P @ J)
        dv = (F.T - P @ G) @ v + P @ J @ eta + C.T @ spread / 2
        dv0 = v @ J @ eta - v @ G @ v / 2 + spread @ eta / 2
        return -cost(t) - np.r_[np.ravel(P @ F + F.T @ P - P @ G @ P), dv, dv0]

    def control(t, s):
        P, v, _ = unpack(course(t))
        return -(P @ s + v)[:users] / rho

    course = integrate(rates, (horizon, 0), terminal * cost(horizon), dense_output=True).sol
    P, v, v0 = unpack(course(0.0))
    return v0 + v @ start + start @ P @ start / 2, control
