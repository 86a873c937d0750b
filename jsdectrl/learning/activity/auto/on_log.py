"""An automatic fit beside its log: the state at any time, the residuals and the standard errors."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.auto import result
from jsdectrl.learning.activity.auto.forward import base_rate_from, forward_model, kernel_at
from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity
from jsdectrl.learning.activity.auto.intensity.posts import as_posts
from jsdectrl.learning.activity.uncertainty import StandardErrors
from jsdectrl.learning.history import PerEvent, PerUser
from jsdectrl.model.hawkes.base_rate import BaseRate, as_base_rate
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Log


class FitOnLog:
    """Evaluates the fit's terms on a log, which may go on after the one that was fitted."""

    def __init__(self, fit: result.AutoFit, log: Log) -> None:
        self.fit, self.terms = fit, list(fit.terms)
        self.intensity = Intensity(as_posts(log, fit.recording), fit.rhythm, fit.memory)

    def model_at(self, t: float) -> Hawkes:
        """As `forward_model`."""
        return forward_model(self.fit, self.intensity, t)

    def listed_base_rate(self) -> BaseRate:
        """The base rates from the log's end on, without the newcomers'."""
        end = self.intensity.posts.events.horizon
        return as_base_rate(base_rate_from(self.fit, self.intensity, end, newcomers=False))  # pyright: ignore

    def rates_at(self, t: float) -> PerUser:
        """Each user's intensity just after t or, for separate sequences, in a new one."""
        intensity, terms = self.intensity, self.terms
        factor = float(intensity.table.factor(t))
        if intensity.posts.separate:
            terms, t = [term for term in terms if not term.causal], intensity.posts.events.horizon
        rates = [intensity.at_time(term, t) * (1 if term.causal else factor) for term in terms]
        return np.sum(rates, axis=0)

    def residuals(self, merged: bool) -> PerEvent:
        """As in `Fitted`."""
        return self._merged.copy() if merged else result.residuals(self.terms, self.intensity)

    @cached_property
    def _merged(self) -> PerEvent:
        return result.merged_residuals(self.terms, self.intensity)

    def standard_errors(self, excitation: sp.csr_array) -> StandardErrors:
        """Of the base rates at the log's end, and of the dominant scale's edges.

        The errors of a parameter's terms are added up, as if they all erred the same way.
        """
        fit, end = self.fit, self.intensity.posts.events.horizon
        errors = tuple(term.scaled(term.error) for term in self.terms)
        base = np.sum([self.intensity.at_time(t, end) for t in errors if not t.causal], axis=0)
        network = kernel_at(replace(fit, terms=errors), self.intensity, end)[0].network
        return StandardErrors(base, sp.csr_array(network * (excitation != 0)), fit.decay_error)
