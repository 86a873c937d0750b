"""Which edges a fit may use: those given, those of who addresses whom, or those the events show."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.history import Indices, ranges
from jsdectrl.model.events import Events

EdgeOrigin = Literal["given", "addressees", "all pairs", "screened"]

_FEW_USERS, _ALL_PAIRS_WORK = 200, 5e7
_SCREEN_WORK, _CHUNK, _MOST_SOURCES = 6e7, 4e6, 30


class Candidates(NamedTuple):
    """`within(events)` gives the edges known from those events, each user's own among them."""

    origin: EdgeOrigin
    within: Callable[[Events], sp.csr_array]

    @property
    def picked(self) -> bool:
        """Whether the edges depend on the events."""
        return self.origin in ("addressees", "screened")

    @property
    def inferred(self) -> bool:
        """Whether the events alone speak for the edges."""
        return self.origin in ("all pairs", "screened")


def find_candidates(
    events: Events, network: sp.csr_array | None, addressees: Indices | None
) -> Candidates:
    """The network's edges, or without one all pairs of a few users and likely pairs of many."""
    users = events.population
    if network is None:
        if users > _FEW_USERS or users * len(events) > _ALL_PAIRS_WORK:
            return Candidates("screened", _screen)
        everyone = edge_matrix(*np.divmod(np.arange(users**2), users), users)
        return Candidates("all pairs", lambda _: everyone)
    entries = network.tocoo()
    given = edge_matrix(entries.row, entries.col, users)
    if addressees is not None:

        def addressed(early: Events) -> sp.csr_array:
            to = addressees[: len(early)]
            authors, to = early.users[to >= 0], to[to >= 0]
            return given * edge_matrix(np.r_[authors, to], np.r_[to, authors], users)

        # Edges that later posts reveal must not help to predict those posts.
        if addressed(events).nnz == given.nnz:
            return Candidates("addressees", addressed)
    return Candidates("given", lambda _: given)


def edge_matrix(rows: Indices, columns: Indices, users: int) -> sp.csr_array:
    """The edges from the columns to the rows, and each user's own."""
    own = np.arange(users)
    places = np.r_[rows, own], np.r_[columns, own]
    return sp.csr_array((np.ones(len(places[0]), bool), places), shape=(users, users))


def _screen(events: Events) -> sp.csr_array:
    """The pairs in which one user follows the other closely, more often than chance allows.

    Closeness is counted in events, so that it needs no decay and a busy hour favours no pair.
    """
    users, size = events.users.astype(np.int64), len(events)
    counts = np.bincount(users, minlength=events.population)
    reach = int(np.clip(_SCREEN_WORK / size, 8, 256))
    order = np.argsort(users, kind="stable")
    # Tied events share a place, so that their order does not matter.
    places = np.searchsorted(events.times, events.times)
    again = users[order[1:]] == users[order[:-1]]
    last, following = np.full(size, -1), np.full(size, size)
    last[order[1:][again]] = places[order[:-1][again]]
    following[order[:-1][again]] = places[order[1:][again]]
    earliest = np.searchsorted(places, np.maximum(places - reach, last))
    spans = np.where(counts[users] > 1, places - earliest, 0)

    work = np.cumsum(np.bincount(users, spans, len(counts)))
    splits = np.cumsum(counts)[np.flatnonzero(np.diff(work // _CHUNK))]
    found = []
    for effects in np.split(order, splits):
        causes = ranges(earliest[effects], spans[effects])
        effects = np.repeat(effects, spans[effects])
        # Two bursts that meet are one coincidence: count only a post and the very next reply.
        direct = (following[causes] >= places[effects]) & (users[causes] != users[effects])
        effects, causes = effects[direct], causes[direct]
        pairs = users[effects] * len(counts) + users[causes]
        found.append(_surprising(pairs, places[effects] - places[causes], counts, reach))
    return edge_matrix(*np.divmod(np.concatenate(found), len(counts)), len(counts))


def _surprising(pairs: Indices, lags: Indices, counts: Indices, reach: int) -> Indices:
    """Each receiver's best pairs, by the Poisson deviance of their meetings within some lag."""
    pairs, lags = np.divmod(np.sort(pairs * (reach + 1) + lags), reach + 1)
    firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
    meetings = np.arange(len(pairs)) - np.repeat(firsts, np.diff(firsts, append=len(pairs))) + 1
    pairs, lags, meetings = (part[meetings > 1] for part in (pairs, lags, meetings))
    receiver, source = counts[np.array(np.divmod(pairs, len(counts)))]
    both = receiver + source
    expected = receiver * source / both * -np.expm1(-lags * both / counts.sum())
    deviance = meetings * np.log(meetings / expected) - meetings + expected
    likely = (meetings > expected) & (deviance > np.log(np.count_nonzero(counts)))
    pairs, deviance = pairs[likely], deviance[likely]
    firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
    pairs, deviance = pairs[firsts], np.maximum.reduceat(deviance, firsts)

    receivers = pairs // len(counts)
    order = np.lexsort((-deviance, receivers))
    # Pairs that tie with the first one left out go with it, whatever their names.
    left_out = np.searchsorted(receivers, receivers) + _MOST_SOURCES
    crowded = left_out < np.searchsorted(receivers, receivers, side="right")
    bar = np.where(crowded, deviance[order[np.where(crowded, left_out, 0)]], 0)
    return pairs[deviance > bar]
