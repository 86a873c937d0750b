"""The log as it would have been without nudges, by stochastic declustering.

A Hawkes process is a branching process. Take out the posts that a nudge prompted and all their
descendants, and what is left is the same process with no nudges. A fit to that mistakes none of
them for excitation, for a rhythm or for a base rate. Each post's cause is drawn from its share of
the intensity (Zhuang, Ogata and Vere-Jones, 2002).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from jsdectrl.learning.history import History, PerEvent, latest_source_posts
from jsdectrl.learning.response.gain import Gain, doses
from jsdectrl.learning.trials.decisions import Decisions
from jsdectrl.learning.trials.windows import Past
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import Kernel, Scale, fade
from jsdectrl.numerics.chains import Recurrence

# The response is offered at several speeds, since a first kernel distorts the one that was found.
_SPEEDS = 0.5, 1.0, 2.0
_POSTS_IN_BIN, _ROUNDS, _MOST_GENERATIONS = 50, 80, 100


class _Excitation(NamedTuple):
    """One part of the kernel.

    Attributes:
        at_posts: From each post's weight as a cause, to the intensity of each post's author.
        children: The posts that it is expected to have caused in all.
    """

    at_posts: Callable[[PerEvent], PerEvent]
    children: float


def caused_by_nudges(
    events: Events, decisions: Decisions, gain: Gain, kernel: Kernel
) -> Bool[np.ndarray, " events"]:
    """One draw, always the same, of the posts that descend from a nudge."""
    posts = History.of(events, len(decisions.ids))
    parts = [part for scale in kernel.scales for part in _parts(events, posts, scale)]
    parts = [part for part in parts if part.children > 0]
    prompted, factors, intensity = _shares(posts, decisions, gain, parts)
    threshold = np.random.default_rng(0).random(len(events)) * intensity
    caused = threshold < prompted
    for _ in range(_MOST_GENERATIONS):
        inherited = sum(
            f * part.at_posts(caused * 1.0) for f, part in zip(factors, parts, strict=True)
        )
        caused, earlier = caused | (threshold < prompted + inherited), caused
        if (caused == earlier).all():
            break
    in_time_order = np.zeros(len(events), bool)
    in_time_order[posts.order] = caused
    return in_time_order


def _parts(events: Events, posts: History, scale: Scale) -> Iterator[_Excitation]:
    """A scale's excitation from a user's own posts, along its edges, and from the community."""
    carry = Recurrence(scale.fade(posts.gaps) * ~posts.first)
    inside = posts.total(scale.integral(posts.horizon - posts.times))
    edges = sp.coo_array(scale.network)
    for chosen in edges.row == edges.col, edges.row != edges.col:
        weights, sources = edges.data[chosen], edges.col[chosen]
        edge, effect, cause = latest_source_posts(posts, posts, edges.row[chosen], sources)
        # Each pair adds its source's trace, less what the edge's previous pair already brought.
        later = np.flatnonzero(edge[1:] == edge[:-1]) + 1
        rows, columns = np.r_[effect, effect[later]], np.r_[cause, cause[later - 1]]
        values = np.r_[weights[edge], -weights[edge[later]]]  # pyright: ignore
        values *= scale.fade(posts.times[rows] - posts.times[columns])
        jumps = sp.csr_array((values, (rows, columns)), shape=(len(events),) * 2)
        yield _Excitation(
            lambda causes, jumps=jumps: np.maximum(carry(jumps @ carry(causes)), 0),
            float(weights @ inside[sources]),
        )
    if scale.community is not None:
        receive, send = map(np.asarray, scale.community)
        everyone = History.of(
            Events(events.times, 0 * events.users, events.horizon, start=events.start)
        )
        past, order = Past(everyone, 0 * posts.users, posts.times), np.argsort(posts.order)
        yield _Excitation(
            lambda causes: (
                receive[posts.users]
                * past.trace(float(scale.decay), (causes * send[posts.users])[order])
            ),
            float(receive.sum() * (send @ inside[: len(send)])),
        )


def _shares(
    posts: History, decisions: Decisions, gain: Gain, parts: list[_Excitation]
) -> tuple[PerEvent, Float[np.ndarray, " parts"], PerEvent]:
    """The nudges' intensity at each post, the factor for each part, and the whole intensity.

    The kernel at hand was fitted with the nudges' posts left in, so EM first scales its parts down,
    beside the response and a base rate that is a user's level times a free function of time.
    """
    excited = np.array([part.at_posts(np.ones(len(posts.times))) for part in parts])
    excited = excited.reshape(len(parts), len(posts.times))
    children, factors = np.array([part.children for part in parts]), np.full(len(parts), 0.8)
    responses, expected = _responses(posts, decisions, gain)
    speeds, keenness = np.array([0.2, 0.6, 0.2]), np.ones(posts.population)
    firmness = 1 / max(gain.variation**2, 0.02)

    cuts = np.quantile(posts.times, np.linspace(0, 1, len(posts.times) // _POSTS_IN_BIN + 2))
    cuts = np.unique(np.r_[posts.start, cuts[1:-1], posts.horizon])
    bins, lengths = np.searchsorted(cuts[1:-1], posts.times, side="right"), np.diff(cuts)
    levels, course = (posts.counts + 0.5) / (2 * lengths.sum()), np.ones(len(lengths))
    for _ in range(_ROUNDS):
        base = levels[posts.users] * course[bins]
        prompted = keenness[posts.users] * (speeds @ responses)
        intensity = base + prompted + factors @ excited
        spontaneous = base / intensity
        levels = (posts.total(spontaneous) + 0.5) / (course @ lengths + 0.5 / levels.mean())
        course = (np.bincount(bins, spontaneous, len(lengths)) + 1) / (levels.sum() * lengths + 1)
        factors = np.minimum(factors * (excited @ (1 / intensity)) / children, 1)
        speeds *= responses @ (keenness[posts.users] / intensity) / (expected @ keenness)
        keenness = (posts.total(prompted / intensity) + firmness) / (speeds @ expected + firmness)
    return prompted, factors, intensity  # pyright: ignore[reportPossiblyUnboundVariable]


def _responses(
    posts: History, decisions: Decisions, gain: Gain
) -> tuple[Float[np.ndarray, "speeds events"], Float[np.ndarray, "speeds users"]]:
    """The nudges' intensity at each post and its integral for each user, at each speed."""
    nudges = History.of(decisions.as_events())
    worn = np.exp(-gain.wear * doses(decisions, gain.recovery))
    sizes = (decisions.nudged * gain.users[decisions.users] * worn)[nudges.order]
    earlier = Past(nudges, posts.users, posts.times + 1e-6 / gain.decay)
    ages = np.maximum(np.subtract.outer([posts.start, posts.horizon], nudges.times), 0)
    decays = gain.decay * np.array(_SPEEDS)
    return (
        np.array([decay * earlier.trace(decay, sizes) for decay in decays]),
        np.array(
            [nudges.total(sizes * -np.diff(fade(decay, ages), axis=0)[0]) for decay in decays]
        ),
    )
