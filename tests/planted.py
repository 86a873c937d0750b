"""Hawkes events and their likelihood in plain NumPy, sharing no code with the package."""

import numpy as np
import scipy.sparse as sp

import jsdectrl as jc


def branching_events(base, matrix, decay, horizon, seed):
    rng, matrix = np.random.default_rng(seed), sp.csc_array(matrix)
    size = matrix.shape[0]
    users = np.repeat(np.arange(size), rng.poisson(base * horizon, size))
    generations = [(rng.uniform(0, horizon, len(users)), users)]
    while len(users):
        reach = matrix[:, users].tocoo()
        children = rng.poisson(reach.data / decay)
        parents, users = np.repeat(reach.col, children), np.repeat(reach.row, children)
        times = generations[-1][0][parents] + rng.exponential(1 / decay, len(parents))
        times, users = times[times < horizon], users[times < horizon]
        generations.append((times, users))
    return jc.Events(*map(np.concatenate, zip(*generations, strict=True)), horizon, population=size)


def dense_course(base, matrix, decay, events):
    """For each event, everyone's intensity just before it, and its integral so far."""
    excess, due, spent, now = np.zeros(len(base)), 0, 0, events.start
    for t, user in zip(events.times, events.users, strict=True):
        if t > now:
            excess, due, kept = excess + due, 0, np.exp(-decay * (t - now))
            spent = spent + base * (t - now) + excess * (1 - kept) / decay
            excess, now = excess * kept, t
        yield base + excess, spent + np.zeros(len(base))
        due = due + matrix[:, user]


def dense_log_likelihood(base, matrix, decay, events):
    course = zip(dense_course(base, matrix, decay, events), events.users, strict=True)
    inside = 1 - np.exp(-decay * (events.horizon - events.times))
    integral = base.sum() * (events.horizon - events.start)
    integral += matrix.sum(axis=0)[events.users] @ inside / decay
    return sum(np.log(rates[user]) for (rates, _), user in course) - integral


def parameters_of(fitted):
    activity = fitted.activity
    matrix = activity.excitation.to_scipy().toarray().astype(np.float64)
    return np.array(activity.base, np.float64), matrix, float(activity.decay)
