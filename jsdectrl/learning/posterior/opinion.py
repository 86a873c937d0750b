"""Draw the opinion model and the present opinions from their posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jsdectrl.learning.activity.auto.intensity.posts import end_to_end, is_separate
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.opinion.averages import Addressed
from jsdectrl.learning.opinion.evidence import Evidence, Hyperparameters
from jsdectrl.learning.opinion.filter import Filtered, Parameters, run_filter
from jsdectrl.learning.opinion.fit import SAFE_GAIN, scaled_log
from jsdectrl.learning.opinion.hyperparameters import Estimate
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Log
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.progress import silent

_TOLERANCE = 0.1
# Where held-out posts and the marginal likelihood disagree on κ, the former's share of the draws.
_HELD_OUT_SHARE = 0.2


class OpinionPosterior:
    """Draws the population's parameters, then b and A given those, and then the present state."""

    def __init__(self, fitted: Fitted, model: Opinion) -> None:
        self._fitted, self._network, noise = (
            fitted,
            model.influence,
            fitted.measurement_noise or 0.0,
        )
        columns: Any = {"addressees": fitted.addressees, "sequences": fitted.sequences}
        log = Log(fitted.events, fitted.ids, fitted.clock, **columns)
        self._separate, events, addressed, lengths = is_separate(log), log.events, None, None
        if self._separate:
            events, columns["addressees"], lengths = end_to_end(log)
        if fitted.addressed is not None:
            addressed = Addressed(columns["addressees"], fitted.addressee_effect)
        population, self._units = scaled_log(
            events, model.activity, model.influence, addressed, lengths, silent
        )
        duration, size = self._units
        filtered = self._filtered = run_filter(model, noise, events, events.horizon, addressed)
        population.sent = filtered.sent / size
        population.effects[filtered.marked.order] = filtered.effects / size

        found, stderr = Parameters.of(model, noise), fitted.settings["opinion_stderr"] or {}
        sitting = found.sitting[0] * duration, found.sitting[1] ** 0.5 / size
        spreads = np.maximum([found.stationary[0] ** 0.5, noise, fitted.base_spread], 1e-9) / size
        spread, error, base = spreads.tolist()
        start = Hyperparameters(found.decay * duration, spread, error, base, influence=0.1)
        if sitting[1]:
            start = start._replace(sitting_decay=sitting[0], sitting_spread=sitting[1])
        parts = fitted.settings.get("opinion_parts") or {}
        # A decay that comes from the authors' own posts has an error of its own.
        apart = "own_decay" in parts and parts["own_decay"]["kept"]
        self._decay_spread = min(apart * stderr.get("decay", 0) / found.decay, 1.0)
        free = "decay" in stderr or any("at its bound" in text for text in fitted.warnings)
        decay = start.decay if apart or not free else None
        design = population.design(population.sample)
        mode, known = fitted.settings.get("opinion_mode"), None  # Earlier releases kept none.
        if mode is not None:
            start = Hyperparameters(*mode["values"])
            known = Estimate(start, np.array(mode["covariance"]), True, None)
        self._search = population.search(design, decay, start, tolerance=_TOLERANCE, known=known)
        self._design, self._last = population.whole(design), None
        if mode is not None:
            self._shrinkage = mode["shrinkage"]
        else:
            chosen = population.regression(self._search).hyper
            self._shrinkage = chosen.influence / self._search.estimate.hyper.influence

    def fitted_opinions(self) -> PerUser:
        """Those at the log's end under the fit itself."""
        if self._separate:
            return self._filtered.parameters.base
        belief = self._filtered.belief(self._fitted.events.horizon, 0.0)
        return belief.base + belief.deviation

    def hyperparameters(self, rng: np.random.Generator, count: int) -> list[Hyperparameters]:
        """One for each draw."""
        return [
            hyper._replace(
                decay=hyper.decay * np.exp(self._decay_spread * rng.standard_normal()),
                influence=hyper.influence * self._shrinkage ** (rng.random() < _HELD_OUT_SHARE),
            )
            for hyper in self._search.draws(rng, count)
        ]

    def draw(
        self, rng: np.random.Generator, hyper: Hyperparameters
    ) -> Callable[[Hawkes, float], tuple[Opinion, PerUser]]:
        """What gives a model and the opinions at the log's end.

        It takes the activity, and a shift to come in all base opinions.
        """
        units, network = self._units, self._network
        self._last = Evidence(self._design, hyper, self._last)
        base, weights = self._last.draw(rng)
        normals = rng.standard_normal(len(base))
        first = self._present(hyper, base, weights, normals)

        def finish(activity: Hawkes, shift: float) -> tuple[Opinion, PerUser]:
            stable, present = weights, first
            if (gain := units.loop_gain(activity, network, hyper, weights)) >= 1:
                stable = weights * (SAFE_GAIN / gain)
                present = self._present(hyper, base, stable, normals)
            parts = network.with_weights(stable), hyper, base + shift / units.size
            return units.model(activity, *parts), present + shift

        return finish

    def _present(
        self, hyper: Hyperparameters, base: PerUser, weights: np.ndarray, normals: PerUser
    ) -> PerUser:
        fitted, units, near = self._fitted, self._units, self._filtered
        if self._separate:
            return units.size * (base + hyper.spread * normals)
        model = units.model(fitted.activity, self._network.with_weights(weights), hyper, base)
        parameters = Parameters.of(model, units.size * hyper.noise)
        filtered = Filtered(parameters, near.posts, fitted.addressed, near=near)
        belief = filtered.belief(fitted.events.horizon, 0.0)
        return belief.base + belief.deviation + np.sqrt(belief.variance) * normals
