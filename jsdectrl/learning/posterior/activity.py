"""Draw the activity from its posterior, in O(edges) a draw.

A short log under the paper's model gets Gibbs sampling. Otherwise, what all users share has
Laplace's approximation: the size of the base rates, and each time scale's weight and decay. Within
that, each base rate and each edge has the gamma law that its prior and its share of the posts give.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jsdectrl.learning.activity.auto.fit import as_terms
from jsdectrl.learning.activity.auto.forward import MOST_BRANCHING, subcritical_factors
from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity, summed_groups
from jsdectrl.learning.activity.auto.intensity.posts import Recording, as_posts
from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.activity.design import receiver_blocks
from jsdectrl.learning.activity.diagnostics import Rates
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.posterior.gibbs import MOST_CAUSES, possible_causes, sample_rates
from jsdectrl.model.checks import as_floats
from jsdectrl.model.hawkes.kernel import Community, Scale, fade
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Log
from jsdectrl.numerics.host import to_host

Parts = tuple[PerUser, list[Any], Float[np.ndarray, "scales users"]]
"""Factors on the base rates, each `Scale`, and its present excitation."""

_PAPERS_TERMS = {("base", False), ("own", True), ("network", True)}
_STEP, _ATTEMPTS, _LEAST_FACTOR = 1e-4, 100, 0.01
# Priors for what the posts leave open: on a part's share of all posts, and on a decay's logarithm.
_SHARE_SPREAD, _DECAY_SPREAD = 0.3, 1.0


class ActivityPosterior:
    """Draws the process from the log's end on. All draws have the fit's edges."""

    def __init__(self, fitted: Fitted) -> None:
        self._model = model = fitted.present_activity()
        self._scales: Any = model.kernel.to_numpy().scales
        self._initial = np.maximum(np.asarray(model.initial_excitation(0.0), np.float64), 0)
        self._most = max(MOST_BRANCHING, (1 + fitted.branching_ratio) / 2)
        intensity, terms = _as_terms(fitted)
        decays = [terms[1].decay] if fitted.auto is None else list(fitted.auto.decays)
        self._strengths = strengths = fitted.settings["shrinkage"]
        self._history = history = intensity.posts.history
        self._is_short = (
            _is_papers(fitted) and possible_causes(Rates.of(model), history) <= MOST_CAUSES
        )
        slow = [term for term in terms if not term.causal]
        self._immigrants: PerUser = np.sum([intensity.compensators(t) for t in slow], axis=0)
        covariance = _shared_covariance(intensity, terms, decays, strengths["base"])
        self._root = np.linalg.cholesky(covariance)
        if not fitted.settings["decay_estimated"]:
            self._root[-1] = 0

    def centre(self) -> Hawkes:
        """The fit itself, in the form of a draw."""
        return self._built(np.ones(self._model.users), self._scales, self._initial)

    def parameters(self, rng: np.random.Generator, count: int) -> Iterator[Parts]:
        """So many draws, none of them explosive."""
        parts = (self._approximate(rng) for _ in range(count))
        if self._is_short:
            options = self._history, self._strengths["crowding"], self._root, count, rng
            parts = map(self._of_rates, sample_rates(Rates.of(self._model), *options))
        for base, scales, initial in parts:
            kept = subcritical_factors(scales, self._most)
            for network, _, community in scales:
                network.data *= kept[network.indices]
                if community is not None:
                    community.send[:] *= kept
            yield base, scales, initial

    def at_level(
        self, rng: np.random.Generator, parts: Parts, level: float, user_variance: float
    ) -> Hawkes:
        """A draw with a factor on the base rates to come, around which users have this variance."""
        base, scales, initial = parts
        if user_variance:
            base = base * rng.gamma(1 / user_variance, user_variance, len(base))
        return self._built(level * base, scales, initial)

    def _of_rates(self, rates: Rates) -> Parts:
        history, (base, offspring, decay) = self._history, rates
        traces = history.total(decay * fade(decay, history.horizon - history.times))
        factors = base / self._model.base_rate.in_float64(0.0)
        return factors, [Scale(offspring * decay, decay)], (offspring @ traces)[None]  # pyright: ignore

    def _approximate(self, rng: np.random.Generator) -> Parts:
        size, counts = len(self._scales), self._history.counts
        tries = rng.standard_normal((_ATTEMPTS, len(self._root))) @ self._root.T
        shifts = tries[np.argmax((tries[:, : size + 1] > -1).all(axis=1))]
        factors, speeds = np.maximum(1 + shifts[: size + 1], _LEAST_FACTOR), np.exp(shifts[-size:])
        drawn = zip(self._scales, factors[1:], speeds, strict=True)
        scales = [self._scale(rng, *parts) for parts in drawn]
        new, old = (np.array([s @ counts / s.decay for s in of]) for of in (scales, self._scales))
        base = _gamma_factors(rng, self._strengths["base"] + self._immigrants, self._immigrants)
        return factors[0] * base, scales, self._initial * new / np.maximum(old, 1e-30)

    def _scale(self, rng: np.random.Generator, old: Any, factor: float, speed: float) -> Any:
        network = old.network.copy()
        rows, columns = network.tocoo().coords
        posts, own = network.data / old.decay * self._history.counts[columns], rows == columns
        for chosen, strength in (own, self._strengths["own"]), (~own, self._strengths["others"]):
            shapes = strength + posts[chosen]
            network.data[chosen] *= factor * speed * _gamma_factors(rng, shapes, posts[chosen])
        shared = old.community and Community(
            old.community.receive * factor * speed, old.community.send.copy()
        )
        return Scale(network, old.decay * speed, shared)

    def _built(self, factors: PerUser, scales: list[Any], initial: np.ndarray) -> Hawkes:
        model = self._model
        shared: Any = model.community and tuple(
            np.array([scale.community[side] for scale in scales]) for side in (0, 1)
        )
        networks = [
            old.network.with_weights(new.network.data)
            for old, new in zip(model.kernel.scales, scales, strict=True)
        ]
        decays = [scale.decay for scale in scales]
        drawn = Hawkes(0.0, networks, decays, initial=initial, community=shared)
        base = to_host(model.base_rate).scaled(factors)  # pyright: ignore[reportArgumentType]
        base = jax.tree.map(as_floats, base)
        return eqx.tree_at(lambda hawkes: hawkes.base, drawn, base)


def _gamma_factors(rng: np.random.Generator, shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Factors of mean 1. Their weighted mean is 1 too, since the shared factor holds its doubt."""
    factors = np.maximum(rng.gamma(shapes) / shapes, 1e-12)
    return factors / np.average(factors, weights=weights) if weights.sum() > 1 else factors


def _is_papers(fitted: Fitted) -> bool:
    """Whether the fit has one decay and constant base rates, over one unbroken window."""
    if (auto := fitted.auto) is None:
        return True
    plain = {(term.source, term.causal) for term in auto.terms} <= _PAPERS_TERMS
    unbroken = len(fitted.on_log.intensity.posts.windows) == 1
    return plain and unbroken and auto.rhythm is None and len(auto.decays) == 1


def _as_terms(fitted: Fitted) -> tuple[Intensity, list[Term]]:
    if fitted.auto is not None:
        return fitted.on_log.intensity, fitted.on_log.terms
    posts = as_posts(Log(fitted.events, fitted.ids), Recording(None, merged=False))
    return Intensity(posts, None, 1.0), as_terms(Rates.of(fitted.activity))


def _shared_covariance(
    intensity: Intensity, terms: list[Term], decays: list[float], base_strength: float
) -> Float[np.ndarray, "shared shared"]:
    """Of factors on the base rates and on each scale's weights, and of each decay's logarithm."""
    scored = everything = intensity.posts.scored
    # So few numbers need no more than one block of users.
    for term in [term for term in terms if term.source == "network"][:1]:
        blocks = receiver_blocks(intensity.posts.history, term.offspring(0))
        scored = everything.only(np.isin(everything.users, blocks[len(blocks) // 2]))
    groups = [[term for term in terms if not term.causal]]
    groups += [[t for t in terms if t.causal and t.decay == decay] for decay in decays]
    faster = [[t._replace(decay=t.decay * (1 + _STEP)) for t in group] for group in groups[1:]]
    parts, moved = np.split(summed_groups(intensity, groups + faster, scored), [len(groups)])
    slopes = (moved - parts[1:]) / _STEP
    scores = np.r_[parts, slopes] / np.maximum(parts.sum(axis=0), 1e-300)
    # Each user's own base rate takes up some of what the posts tell of the shared factors.
    overlaps = np.array([scored.total(row * scores[0]) for row in scores])
    variances = 1 / (overlaps[0] + base_strength)
    information = scores @ scores.T - overlaps * variances @ overlaps.T
    # But those rates keep their mean, which is the first factor's to move.
    immigrants = scored.total(scores[0])
    held = overlaps @ (variances * immigrants)
    information += np.outer(held, held) / max(variances @ immigrants**2, 1e-300)
    information *= len(everything.times) / max(len(scored.times), 1)
    shares = np.maximum(scores[: len(parts)].mean(axis=1), 1e-3)
    prior = np.r_[(shares / _SHARE_SPREAD) ** 2, np.full(len(decays), _DECAY_SPREAD**-2)]
    return np.linalg.inv(information + np.diag(prior))
