"""The `Hawkes` that continues a log: causal terms as its kernel, and the others as a forecast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity
from jsdectrl.learning.activity.auto.intensity.terms import MESSAGES, SHARED_OUT
from jsdectrl.learning.activity.auto.result import AutoFit
from jsdectrl.learning.history import PerUser
from jsdectrl.model.hawkes.drift import Drift
from jsdectrl.model.hawkes.kernel import Community, Kernel, Scale, fade
from jsdectrl.model.hawkes.process import Hawkes

MOST_BRANCHING = 0.95
_PRIOR_POSTS, _MESSAGE_MEMORY, _NEGLIGIBLE = 2.0, 10, 1e-6


def forward_model(fit: AutoFit, intensity: Intensity, t: float) -> Hawkes:
    """The process from time t on, with t as its time 0. It is never explosive.

    Separate sequences have no present: the process then starts a new one.
    """
    fresh = intensity.posts.separate
    now = intensity.posts.events.horizon if fresh else t
    scales = _subcritical(kernel_at(fit, intensity, now))
    initial = np.zeros((len(scales), intensity.users))
    for term in fit.terms:
        if term.causal:
            initial[fit.decays.index(term.decay)] += intensity.at_time(term, now)
    receive, send = (np.array([scale.community[side] for scale in scales]) for side in (0, 1))
    return Hawkes(
        base_rate_from(fit, intensity, t),
        [scale.network for scale in scales],
        list(fit.decays),
        initial=None if fresh else initial,
        community=(receive, send) if receive.any() else None,
    )


def kernel_at(fit: AutoFit, intensity: Intensity, t: float) -> list[Any]:
    """Each causal `Scale` in float64, with the addressees and the shares that are expected at t."""
    users, messages, scales = intensity.users, None, []
    if any(term.causal and term.source in MESSAGES for term in fit.terms):
        messages = ExpectedMessages(intensity, t, drifting=fit.structure["drift"] is not None)
    for decay in fit.decays:
        network, pairs = sp.csr_array((users, users)), []
        for term in (term for term in fit.terms if term.causal and term.decay == decay):
            if term.source in SHARED_OUT:
                pairs.append((intensity.at_time(term._replace(decay=0.0), t), np.ones(users)))
            elif term.source in MESSAGES and messages is not None:
                weights, sent = term.per_user(users), messages.to_anyone[term.source]
                pairs.append((weights * messages.addressees, sent))
                if term.source == "reply":
                    network += sp.diags_array(weights) @ messages.to_known
            else:
                network += term.offspring(users)
        network.data[network.data < _NEGLIGIBLE * network.data.max(initial=0)] = 0
        network.eliminate_zeros()
        receive, send = _rank_one(pairs, intensity.posts.history.counts)
        scales.append(Scale(network * decay, decay, Community(receive * decay, send)))  # pyright: ignore
    return scales


def subcritical_factors(scales: list[Any], most: float = MOST_BRANCHING) -> PerUser:
    """Factors that lower the offspring of just those users whose cascades would not die out.

    For any positive x, `max_j (Aᵀx)_j / x_j` bounds the spectral radius of A (Collatz, 1942). Here
    x is the size of each user's cascades, up to a cap.
    """
    sizes = np.ones(scales[0].network.shape[0])
    if Kernel(tuple(scales)).is_below(most, 0.01):
        return sizes

    def children(sizes: PerUser) -> PerUser:
        return sum(scale.transposed(sizes) / scale.decay for scale in scales) / most  # pyright: ignore

    cap = (1 + children(sizes)) / (1 - most)
    for _ in range(200):
        sizes = np.minimum(1 + children(sizes), cap)
    return sizes / np.maximum(children(sizes), sizes)


def _subcritical(scales: list[Any]) -> list[Any]:
    kept = subcritical_factors(scales)
    return [
        Scale(sp.csr_array(network * kept), decay, Community(receive, send * kept))  # pyright: ignore
        for network, decay, (receive, send) in scales
    ]


class ExpectedMessages:
    """Whom a post of each user addresses on average, from the messages up to a time.

    Attributes:
        to_known: `[i, j]` is the number of messages to i, of those whom j has met.
        to_anyone: For first contacts and for replies, each user's number of other messages.
        addressees: Each user's share of those other messages.
    """

    def __init__(self, intensity: Intensity, t: float, drifting: bool) -> None:
        posts, users = intensity.posts, intensity.users
        count = int(np.searchsorted(posts.events.times, t, side="right"))
        ages = posts.ticks[max(count - 1, 0)] - posts.ticks[:count].astype(np.float64)
        weights = fade(drifting / (_MESSAGE_MEMORY * intensity.memory), ages)
        authors, past = posts.events.users[:count], posts.messages[0] < count
        (post, to), first = posts.messages[:, past], posts.first_contacts[past]
        posted, sent, senders = np.bincount(authors, weights, users), weights[post], authors[post]

        def per_post(chosen: np.ndarray) -> PerUser:
            own = np.bincount(senders[chosen], sent[chosen], users)
            typical = own.sum() / max(posted.sum(), 1)
            return (own + _PRIOR_POSTS * typical) / (posted + _PRIOR_POSTS)

        pairs = sp.csr_array((sent, (to, senders)), shape=(users, users))
        replies, known = per_post(~first), np.bincount(senders, sent, users) + _PRIOR_POSTS
        self.to_known = sp.csr_array(pairs @ sp.diags_array(replies / known))
        self.to_anyone = {"contact": per_post(first), "reply": replies * _PRIOR_POSTS / known}
        received = np.bincount(to[first], sent[first], users) + 1e-9
        self.addressees = received / received.sum()


def _rank_one(
    pairs: Sequence[tuple[PerUser, PerUser]], posts: np.ndarray
) -> tuple[PerUser, PerUser]:
    """One product `receive sendᵀ` for a sum of them, with the same offspring of each user's post
    and the same posts received in all."""
    receive = sum((to * (sent @ posts) for to, sent in pairs), np.zeros(len(posts)))
    send = sum((sent * to.sum() for to, sent in pairs), np.zeros(len(posts)))
    return receive / (receive.sum() or 1), send


def base_rate_from(
    fit: AutoFit, intensity: Intensity, t: float, newcomers: bool = True
) -> Drift | PerUser:
    """Each user's expected rate of immigrants from t on, and an even share of the newcomers'."""
    t, origin = (intensity.posts.events.horizon, 0.0) if intensity.posts.separate else (t, t)
    slow = [pair for pair in zip(fit.terms, fit.brought, strict=True) if not pair[0].causal]
    rates, immigrants = [intensity.at_time(term, t) for term, _ in slow], sum(n for _, n in slow)

    def forecast(newcomers: bool) -> tuple[PerUser, np.ndarray, np.ndarray]:
        levels, feedback = {0.0: np.zeros(intensity.users)}, {}
        for (term, posts), rate in zip(slow, rates, strict=True):
            if newcomers or SHARED_OUT.get(term.source) != "unseen":
                levels[term.decay] = levels.get(term.decay, 0) + rate
                if term.decay:
                    feedback[term.decay] = feedback.get(term.decay, 0) + posts / immigrants
        lasting = levels.pop(0.0)
        return drift_forecast(lasting, np.reshape([*levels.values()], (-1, len(lasting))), feedback)

    lasting, transient, timescales = forecast(newcomers=False)
    if newcomers and any(SHARED_OUT.get(term.source) == "unseen" for term, _ in slow):
        # Those to come bring what everyone does, less what the listed users do.
        limit, rows, times = forecast(newcomers=True)
        lasting = lasting + max(limit.mean() - lasting.mean(), 0)
        even = np.broadcast_to(rows.mean(axis=1, keepdims=True), rows.shape)
        transient = np.r_[transient - transient.mean(axis=1, keepdims=True), even]
        timescales = np.r_[timescales, times]
    if fit.rhythm is None and not len(timescales):
        return lasting
    rhythm = fit.rhythm and fit.rhythm.shifted(origin)
    return Drift(lasting, *((transient, timescales) if len(timescales) else (None, None)), rhythm)


def drift_forecast(
    lasting: PerUser, levels: Float[np.ndarray, "scales users"], feedback: Mapping[float, float]
) -> tuple[PerUser, Float[np.ndarray, "scales users"], Float[np.ndarray, " scales"]]:
    """The mean of `lasting + Σ levels` to come, as a limit, transients and their time scales.

    A level fades at its decay ω, and the posts to come renew it by the share w that it has had of
    all immigrants: `level' = ω (w × base rate − level)`. The shares sum to less than 1, since users
    leave and newcomers replace them, so the forecast is damped.
    """
    decays, shares = np.array(list(feedback)), np.array(list(feedback.values()))
    limit = lasting / (1 - shares.sum())
    if not len(decays):
        return limit, levels, decays
    rates, modes = map(
        np.real, np.linalg.eig(decays[:, None] * (shares[:, None] - np.eye(len(decays))))
    )
    amplitudes = np.linalg.solve(modes, levels - np.outer(shares, limit))
    return limit, modes.sum(axis=0)[:, None] * amplitudes, -1 / rates
