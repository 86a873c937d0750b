"""Fit either model of the activity to a log, and score a fit to its first events on the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jsdectrl.errors import InputError
from jsdectrl.learning.activity.auto.fit import Estimated, estimate_auto, estimate_paper, summarized
from jsdectrl.learning.activity.auto.forward import forward_model
from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity
from jsdectrl.learning.activity.auto.intensity.posts import (
    Posts,
    Recording,
    as_posts,
    find_outages,
    find_recording,
    is_separate,
)
from jsdectrl.learning.activity.auto.result import AutoFit, log_likelihood
from jsdectrl.learning.activity.candidates import Candidates
from jsdectrl.learning.activity.diagnostics import held_out, poisson_holdout
from jsdectrl.learning.activity.doubts import doubts_about_auto, doubts_about_paper
from jsdectrl.learning.activity.fit import fit_activity
from jsdectrl.learning.activity.posterior import Shrinkage
from jsdectrl.learning.history import cut_before_last, events_until
from jsdectrl.learning.summary import Holdout, ModelName
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Log
from jsdectrl.progress import Progress


class ActivityEstimate(NamedTuple):
    """A fitted process, and how its fit went. `auto` is None for the paper's model of one log."""

    activity: Hawkes
    auto: AutoFit | None
    shrinkage: Shrinkage
    log_likelihood: float
    converged: bool
    warnings: list[str]


@dataclass(frozen=True)
class ActivityFitter:
    """Fits one log. The options are those of `fit`."""

    log: Log
    candidates: Candidates
    model: ModelName
    decay: float | None
    drift_line: float | None
    skip_outages: bool
    progress: Progress

    def whole(self) -> ActivityEstimate:
        """The fit to all events."""
        log = self.log
        if not self._needs_terms:
            found = fit_activity(log.events, self.candidates, self.decay, self.progress)
            base, offspring, decay = found.rates
            activity, warnings = Hawkes(base, offspring * decay, decay), found.warnings
            warnings += doubts_about_paper(found.rates, log)
            facts = found.shrinkage, found.log_likelihood, found.converged
            return ActivityEstimate(activity, None, *facts, warnings)
        recording = self._recording(log)
        found = self._estimated(as_posts(log, recording))
        auto = summarized(found, recording, self._outages)
        activity = forward_model(auto, found.intensity, log.events.horizon)
        warnings = found.warnings + doubts_about_auto(auto, activity, log.clock)
        score = log_likelihood(found.terms, found.intensity, rates=found.rates)
        return ActivityEstimate(activity, auto, found.shrinkage, score, found.converged, warnings)

    def held_out(self, cut: float, share: float) -> tuple[Hawkes, Holdout]:
        """The fit to the events up to the cut, and its score on the others."""
        log, early = self.log, events_until(self.log.events, cut)
        if not self._needs_terms:
            found = fit_activity(early, self.candidates, self.decay, self.progress)
            base, offspring, decay = found.rates
            scores = held_out(found.rates, found.typical_own, log.events, cut, share)
            return Hawkes(base, offspring * decay, decay), scores
        recording = self._recording(
            log if is_separate(self.log) else Log(early, log.ids, log.clock)
        )
        posts = as_posts(log, recording)
        cut = _end_of_sequence(posts, share) if posts.separate else cut
        found = self._estimated(posts.until(cut))
        seen = found.intensity
        score = log_likelihood(found.terms, Intensity(posts, seen.rhythm, seen.memory), seen)
        before, in_all = (
            np.bincount(p.scored.users, p.rows[p.scored.order], seen.users)
            for p in (seen.posts, posts)
        )
        lengths = [float(np.diff(p.windows).sum()) for p in (seen.posts, posts)]
        if len(posts.windows) == 1:
            lengths = [end - log.events.start for end in (cut, log.events.horizon)]
        shown = len(seen.posts.windows) if posts.separate else cut
        activity = forward_model(summarized(found, recording, ()), seen, cut)
        return activity, poisson_holdout(
            before, in_all, lengths[0], lengths[1], score, shown, share
        )

    @property
    def _needs_terms(self) -> bool:
        return self.model == "auto" or is_separate(self.log)

    @property
    def _outages(self) -> tuple[tuple[float, float], ...]:
        return () if is_separate(self.log) else find_outages(self.log.events, self.log.clock)

    def _recording(self, log: Log) -> Recording:
        if self.model != "auto":
            return Recording(None, merged=False)
        return find_recording(log)._replace(skipped=self._outages if self.skip_outages else ())

    def _estimated(self, posts: Posts) -> Estimated:
        candidates = posts.candidates(self.candidates)
        if self.model != "auto":
            return estimate_paper(posts, candidates, self.decay, self.progress)
        return estimate_auto(posts, candidates, self.log.clock, self.drift_line, self.progress)


def _end_of_sequence(posts: Posts, share: float) -> float:
    """The cut that holds out the last sequences, with about this share of the posts."""
    cut, ends = cut_before_last(posts.events, share), posts.windows[:-1, 1]
    lasting = np.cumsum(np.diff(posts.windows)) > 0
    ends = ends[lasting[:-1]]
    if cut is None or not len(ends):
        raise InputError("A holdout needs two sequences with several posts each. Leave it out.")
    return float(ends[np.abs(ends - cut).argmin()])
