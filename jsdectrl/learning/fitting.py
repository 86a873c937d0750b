"""From a log to a fitted model."""

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from jsdectrl.errors import InputError
from jsdectrl.learning.activity.auto.intensity.posts import end_to_end, is_separate
from jsdectrl.learning.activity.candidates import Candidates, find_candidates
from jsdectrl.learning.activity.estimate import ActivityFitter
from jsdectrl.learning.fitted import Fitted, explosion_warning
from jsdectrl.learning.history import cut_before_last, events_until
from jsdectrl.learning.opinion.averages import Addressed
from jsdectrl.learning.opinion.fit import OpinionFit, fit_opinion
from jsdectrl.learning.opinion.holdout import holdout_errors
from jsdectrl.learning.response.fit import fit_with_response
from jsdectrl.learning.summary import Holdout, ModelName
from jsdectrl.model.checks import as_scalar, check_choice
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Log
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.progress import Progress, silent

if TYPE_CHECKING:
    from jsdectrl.io.nudges.reading import Nudges


def fit(
    events: Events | Log,
    network: NetworkLike | None = None,
    decay: float | None = None,
    *,
    model: ModelName = "hawkes",
    holdout: float | None = None,
    opinion_decay: float | None = None,
    drift_line: float | None = None,
    skip_outages: bool = False,
    nudges: "Nudges | None" = None,
    progress: Progress = silent,
) -> Fitted:
    """Fit the activity and, if the posts carry opinions, the opinions, in O(events × degree).

    Each user's parameters are shrunk toward the population's (empirical Bayes), as far as best
    predicts the last fifth of the events from the rest. Users may always excite themselves.

    Args:
        events: `Events`, or what `read_log` returns.
        network: The allowed edges, as a `Network`, a SciPy sparse matrix or an array, in which
            `[i, j]` lets j affect i. Weights are ignored. By default the log's network, and without
            one the edges are inferred.
        decay: ω₁, if it is known.
        model: "hawkes" is the paper's: one decay and constant base rates. "auto" adds what
            held-out posts favour of several time scales, replies, rhythm, drift and newcomers.
        holdout: A share of the events, such as 0.2. A second fit leaves out the last ones and is
            scored on them, in `Fitted.holdout`. The model returned is still that of all events.
        opinion_decay: ω₂, if it is known.
        drift_line: For "auto", the mean delay beyond which a rise in the rate counts as drift,
            which a control does not move, and not as excitation. By default a day.
        skip_outages: For "auto", leave out the long silences in which the log was not kept.
        nudges: A trial's decisions, as `read_nudges` takes or returns them. The response to a nudge
            is then fitted too, in `Fitted.response`, and the activity leaves out their posts.
        progress: Called as the work goes on.
    """
    log = _as_log(events, network)
    if nudges is not None:
        from jsdectrl.io.nudges.reading import read_nudges

        options = {"model": model, "drift_line": drift_line, "skip_outages": skip_outages}
        again = partial(fit, decay=decay, progress=progress, **options)
        whole = partial(again, log, holdout=holdout, opinion_decay=opinion_decay)
        return fit_with_response(log, read_nudges(nudges, log), whole, again, progress)
    events = log.events
    decay, opinion_decay = _rate("decay", decay), _rate("opinion_decay", opinion_decay)
    drift_line = _rate("drift_line", drift_line)
    _check_options(model, decay, drift_line, skip_outages)
    cut = None if holdout is None else _cut(events, holdout)
    allowed = None if log.network is None else log.network.to_scipy()
    candidates = find_candidates(events, allowed, log.addressees)
    fitter = ActivityFitter(log, candidates, model, decay, drift_line, skip_outages, progress)

    separate = is_separate(log)

    def fit_opinions(events: Events, activity: Hawkes) -> OpinionFit | None:
        if events.marks is None or np.isnan(events.marks).all():
            return None
        edges = _opinion_edges(events, candidates, allowed, activity)
        addressees, lengths = log.addressees, None
        if separate:
            events, addressees, lengths = end_to_end(log)
        options = {"auto": model == "auto", "addressees": addressees, "lengths": lengths}
        return fit_opinion(
            events, activity, edges, decay=opinion_decay, progress=progress, **options
        )

    scores = None
    if holdout is not None and cut is not None:
        activity, scores = fitter.held_out(cut, holdout)
        if not separate and (early := fit_opinions(events_until(events, cut), activity)):
            scores["opinion"] = holdout_errors(
                early.model,
                early.measurement_noise,
                events,
                cut,
                base_spread=early.base_spread,
                addressed=Addressed.of(log.addressees, model == "auto", early.addressee_effect),
                addressees=log.addressees,
            )
    found = fitter.whole()
    activity, opinions = found.activity, fit_opinions(events, found.activity)
    ratio = activity.branching_ratio
    warnings = (
        [explosion_warning(ratio)] * (ratio >= 1)
        + found.warnings
        + _doubts(scores, 0.0 if ratio else np.inf)
    )
    return Fitted(
        activity=activity,
        opinion=opinions and opinions.model,
        measurement_noise=opinions and opinions.measurement_noise,
        base_spread=opinions.base_spread if opinions else 0.0,
        events=events,
        ids=log.ids,
        clock=log.clock,
        network=log.network,
        addressees=log.addressees,
        sequences=log.sequences,
        reading=log.reading,
        log_likelihood=found.log_likelihood,
        branching_ratio=ratio,
        converged=found.converged and (opinions is None or bool(opinions.converged)),
        warnings=(*warnings, *(opinions.warnings if opinions else ())),
        holdout=scores,
        auto=found.auto,
        addressee_effect=opinions and opinions.addressee_effect,
        settings={
            "model": model,
            "network": candidates.origin,
            "decay_estimated": decay is None,
            "given": {
                "opinion_decay": opinion_decay,
                "drift_line": drift_line,
                "skip_outages": skip_outages,
            },
            "shrinkage": asdict(found.shrinkage),
            "opinion_stderr": opinions and opinions.stderr,
            "opinion_parts": opinions and opinions.parts,
            "opinion_mode": opinions and opinions.mode,
        },
    )


def _as_log(source: Any, network: Any) -> Log:
    """The events with their network, over the same users."""
    if not isinstance(source, Events | Log):
        raise InputError(
            f"fit takes Events or a Log, not {type(source).__name__}. For a file, a table or lists "
            "of times, call fit(read_log(source))."
        )
    events = source.events if isinstance(source, Log) else source
    if not len(events):
        raise InputError("There are no events to fit. Widen the window, or filter less.")
    network = None if network is None else Network(network)
    users = events.population if network is None else network.users
    if users < events.population or (isinstance(source, Log) and users != len(source.ids)):
        raise InputError(
            f"The network has {users} users and the events have {events.population}. Give it one "
            "row and one column a user, or pass an edge list to read_log, which matches the ids."
        )
    if isinstance(source, Log):
        return source if network is None else Log(**vars(source) | {"network": network})
    if users > events.population:
        window = {"start": events.start, "population": users}
        events = Events(events.times, events.users, events.horizon, events.marks, **window)
    return Log(events, tuple(map(str, range(users))), network=network)


def _check_options(
    model: ModelName, decay: float | None, drift_line: float | None, skip_outages: bool
) -> None:
    check_choice("model", model, ("hawkes", "auto"))
    if model == "auto" and decay is not None:
        raise InputError(
            'model="auto" chooses its own decays. Leave decay out, or use model="hawkes".'
        )
    if model != "auto" and (drift_line is not None or skip_outages):
        name = "skip_outages" if skip_outages else "drift_line"
        raise InputError(f'{name} belongs to model="auto". Ask for that model, or leave it out.')


def _rate(name: str, value: Any) -> float | None:
    if value is None:
        return None
    as_scalar(name, value, "positive")
    return float(value)


def _cut(events: Events, share: Any) -> float:
    if not 0 < (share := float(as_scalar("holdout", share))) < 1:
        raise InputError(f"holdout is {share:g}. Give a share between 0 and 1, such as 0.2.")
    cut = cut_before_last(events, share)
    if cut is None:
        raise InputError(
            f"A holdout of {share:g} of these {len(events)} events leaves nothing to fit or "
            "nothing to score. Change the share, or use a longer log."
        )
    return cut


def _opinion_edges(
    events: Events, candidates: Candidates, allowed: sp.csr_array | None, activity: Hawkes
) -> Network:
    """The activity's edges, but for the users' own, which only a given network can allow."""
    if candidates.origin == "given" and allowed is not None:
        return Network(allowed)
    if candidates.inferred:
        edges = sp.csr_array(sum(scale.network for scale in activity.kernel.to_numpy().scales))  # pyright: ignore
    else:
        edges = sp.csr_array(candidates.within(events), copy=True)
    edges.setdiag(0)
    edges.eliminate_zeros()
    return Network(edges)


def _doubts(scores: Holdout | None, slack: float) -> list[str]:
    # A model without excitation is constant rates too, and may lose to them by a little chance.
    if scores is None or scores["log_likelihood"] + slack >= scores["poisson_log_likelihood"]:
        return []
    return [
        "Constant rates predict the held-out events better than the fitted activity does. Do not "
        "rely on its excitation, or fit a steadier window."
    ]
