"""The fit as it would have been at an earlier time, with nothing from after that time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.activity.candidates import EdgeOrigin, edge_matrix, find_candidates
from jsdectrl.learning.activity.diagnostics import Rates
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.fitting import fit
from jsdectrl.learning.forecasting.prediction import first_seen
from jsdectrl.learning.history import Indices, PerUser, events_until
from jsdectrl.model.checks import as_floats
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Log
from jsdectrl.model.network import Network
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.progress import Progress, silent

_GROWTH_BETWEEN_FITS = 1.5


class Recipe(NamedTuple):
    """All that earlier fits take from a fit, none of which is estimated.

    Attributes:
        edges: Where the edges come from.
        options: Those of `fit`.
    """

    log: Log | Fitted
    edges: EdgeOrigin
    options: dict[str, Any]

    @classmethod
    def of(cls, fitted: Fitted) -> "Recipe":
        """That of a finished fit."""
        settings = fitted.settings
        options = {"model": settings.get("model", "hawkes"), **settings.get("given", {})}
        if not settings["decay_estimated"]:
            options["decay"] = float(fitted.activity.decay)
        return cls(fitted, settings["network"], options)

    @classmethod
    def before_fit(cls, log: Log, options: Mapping[str, Any]) -> "Recipe":
        """That of `fit(log, **options)`."""
        network = None if log.network is None else log.network.to_scipy()
        kept = {name: value for name, value in options.items() if name != "holdout"}
        if kept.get("decay") is not None:
            kept["decay"] = float(as_floats(kept["decay"]))
        return cls(log, find_candidates(log.events, network, log.addressees).origin, kept)


class EarlierFits:
    """Gives the fit at each of some rising times.

    It fits anew when the log has grown by half. In between, it holds the parameters and filters.
    Users are numbered in the order in which they became known, so that later ones leave no trace.

    Attributes:
        places: Each of the whole log's users' number in the earlier fits.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._last = recipe, None
        seen = first_seen(recipe.log, recipe.edges)
        self._order = np.lexsort((np.array(recipe.log.ids), seen))
        self._seen, self.places = seen[self._order], np.argsort(self._order)

    def at(self, cut: float, progress: Progress = silent) -> Fitted:
        """The fit to the log up to and at the cut."""
        log, last = self._log(cut), self._last
        if last is not None and len(log) <= _GROWTH_BETWEEN_FITS * len(last.events):
            return _continued(last, log)
        self._last = fit(log, **self._recipe.options, progress=progress).stabilized()
        return self._last

    def _log(self, cut: float) -> Log:
        whole, known = self._recipe.log, self._order[self._seen <= cut]
        early, to, network = events_until(whole.events, cut), whole.addressees, None
        users, window = self.places[early.users], {"start": early.start, "population": len(known)}
        order: Indices = np.lexsort((users, early.times))
        marks = None if early.marks is None else early.marks[order]
        events = Events(early.times, users[order], cut, marks, **window)
        if to is not None:
            to = np.r_[self.places, -1][to[order]]
        if self._recipe.edges == "addressees" and to is not None:
            pairs = np.c_[events.users, to][to >= 0]
            matrix = edge_matrix(pairs.ravel(), pairs[:, ::-1].ravel(), len(known))
            matrix.setdiag(0)
            matrix.eliminate_zeros()
            network = Network(matrix)
        elif whole.network is not None:
            network = Network(whole.network.to_scipy()[known][:, known])
        return Log(events, tuple(whole.ids[user] for user in known), whole.clock, network, to)


def _continued(fitted: Fitted, log: Log) -> Fitted:
    """The same parameters beside a longer log. Its further users get the population's."""
    users = len(log.ids)

    def per_user(values: Any) -> PerUser:
        values = np.asarray(values, np.float64)
        return np.pad(values, (0, users - len(values)), "mean") if values.ndim else values

    def edges(matrix: sp.csr_array) -> sp.csr_array:
        larger = matrix.copy()
        larger.resize((users, users))
        return larger

    def term(old: Term) -> Term:
        if isinstance(old.weight, sp.csr_array):
            return old._replace(weight=edges(old.weight))
        return old._replace(weight=per_user(old.weight)) if np.ndim(old.weight) else old

    parts = {name: getattr(log, name) for name in ("events", "ids", "network", "addressees")}
    on_log = None
    if fitted.auto is None:
        base, offspring, decay = Rates.of(fitted.activity)
        own = per_user(offspring.diagonal()) * (np.arange(users) >= len(base))
        activity = Hawkes(per_user(base), (edges(offspring) + sp.diags_array(own)) * decay, decay)
    else:
        parts["auto"] = replace(fitted.auto, terms=tuple(map(term, fitted.auto.terms)))
        on_log = replace(fitted, **parts).on_log
        activity = on_log.model_at(log.events.horizon)
    opinion = (old := fitted.opinion) and Opinion(
        activity,
        per_user(old.base),
        edges(old.influence.to_scipy()),
        old.decay,
        per_user(old.noise),
        sitting=old.sitting,
    )
    found = replace(fitted, activity=activity, opinion=opinion, **parts)
    if on_log is not None:
        vars(found)["on_log"] = on_log  # Its cached property, which would index the log again.
    return found
