"""Expected costs from the equations of the moments, in SciPy. Nothing here calls the package."""

import jax
import numpy as np
from scipy.integrate import solve_ivp


def linear_policy_cost(given, coefficients):
    """The expected cost of `u = −(Kx + k)`, with `K, k = coefficients(t)`, in a REFERENCE problem.

    `eta`, `b` and `target` may be functions of time. An opinion model gets its mean intensity.
    """
    B, users = np.array(given["B"]), len(given["B"])
    guides_opinion = given["state"] == "opinion"
    network = np.array(given["A"]) if guides_opinion else B
    decay = given["omega2"] if guides_opinion else given["omega1"]

    def at(name, t):
        return np.ones(users) * (given[name](t) if callable(given[name]) else given[name])

    def rest(t):
        return at("b" if guides_opinion else "eta", t)

    def state_cost(t, mean, covariance):
        if given["objective"] != "track":
            return -mean.sum()
        return (np.sum((mean - at("target", t)) ** 2) + np.trace(covariance)) / 2

    def unpack(t, y):
        return rest(t) + y[:users], at("eta", t) + y[users : 2 * users], y[2 * users : -1]

    def rates(t, y):
        mean, rate, covariance = unpack(t, y)
        covariance, (K, k) = covariance.reshape(users, users), coefficients(t)
        u = -(K @ mean + k)
        if not guides_opinion:
            slope, said, variance = np.ones(users), mean, mean
        elif given["content"] == "count":
            slope, said, variance = np.zeros(users), rate, rate
        else:
            slope, said, variance = rate, rate * mean, rate * (mean**2 + np.diag(covariance))
        pulled = (network * slope - decay * np.eye(users) - K) @ covariance
        wander = np.diag(at("theta", t) ** 2) if guides_opinion else 0
        effort = u @ u + np.trace(K @ covariance @ K.T)
        return np.r_[
            decay * (rest(t) - mean) + network @ said + u,
            given["omega1"] * (at("eta", t) - rate) + B @ rate,
            np.ravel(pulled + pulled.T + (network * variance) @ network.T + wander),
            given["running"] * state_cost(t, mean, covariance) + given["rho"] / 2 * effort,
        ]

    start, T = np.r_[at("x0", 0) - rest(0), np.zeros(users + users**2 + 1)], given["horizon"]
    end = solve_ivp(rates, (0, T), start, rtol=1e-7, atol=1e-9).y[:, -1]
    mean, _, covariance = unpack(T, end)
    return end[-1] + given["terminal"] * state_cost(T, mean, covariance.reshape(users, users))


def policy_cost(given, policy):
    """The same for a callable `(t, x)` that is linear in x."""
    origin = np.zeros(len(given["B"]))
    both = jax.jit(lambda t: (jax.jacfwd(policy, 1)(t, origin), policy(t, origin)))
    return linear_policy_cost(given, lambda t: [-np.asarray(part, float) for part in both(t)])
