"""Warnings that a log needs more than the model that was fitted to it."""

import numpy as np

from jsdectrl.learning.activity.auto.forward import MOST_BRANCHING
from jsdectrl.learning.activity.auto.intensity.posts import find_recording
from jsdectrl.learning.activity.auto.intensity.rhythm import find_day
from jsdectrl.learning.activity.auto.result import AutoFit
from jsdectrl.learning.activity.diagnostics import Rates, distance_from_exponential
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Clock, Log

# Under the paper's model each test below fails by chance less than once in 100,000 logs.
_FEW_EVENTS, _FAR, _CLEAR_WAVE, _STRETCHES, _CLEAR_DRIFT = 200, 0.04, 14.0, 20, 62.0
_COARSE = 0.5


def doubts_about_paper(rates: Rates, log: Log) -> list[str]:
    """Score tests on the rescaled waits, for what one decay and constant base rates leave out."""
    events = log.events
    if len(events) < _FEW_EVENTS:
        return []
    residuals = rates.merged_residuals(events)
    surprises, day = 1 - residuals, find_day(events, log.clock)
    distance, step = distance_from_exponential(residuals), find_recording(log).resolution
    signs = {
        "a rhythm": day is not None and _has_wave(events, surprises, day),
        "rates that drift": _has_drift(surprises),
        "rounded times": step is not None,
        f"waits that lie {distance:.2f} from the model's": (
            distance > max(_FAR, 2.5 / len(events) ** 0.5)
        ),
    }
    if not (found := [sign for sign, shown in signs.items() if shown]):
        return []
    return [
        f"The log shows {' and '.join(found)}, which one decay and constant base rates do not "
        'describe, so the branching ratio and forecasts may be far off. Fit with model="auto".'
    ]


def doubts_about_auto(fit: AutoFit, activity: Hawkes, clock: Clock) -> list[str]:
    """What the automatic fit could not settle."""
    structure, warnings = fit.structure, []
    if structure["outages"] and not structure["outages_skipped"]:
        start, end = max(structure["outages"], key=lambda outage: outage[1] - outage[0])
        warnings.append(
            f"Nobody posted from {clock.label(start)} to {clock.label(end)}. If the log was not "
            "kept then, leave that time out with skip_outages (--skip-outages)."
        )
    step, excited = structure["resolution"], structure["parts"]["excitation"]["kept"]
    if step and excited and fit.decays[0] * step > _COARSE:
        warnings.append(
            f"Times are rounded to {step:.3g}, which is too coarse to tell the decay: it may be "
            f"well above {fit.decays[0]:.3g}. The branching ratio may be too high by about 0.1. "
            "Use finer times."
        )
    if activity.branching_ratio > MOST_BRANCHING - 0.02:
        warnings.append(
            "Some users' excitation is at the edge of explosion, and is held to a branching ratio "
            f"of {MOST_BRANCHING}. Their bursts may be understated."
        )
    return warnings


def _has_wave(events: Events, surprises: np.ndarray, day: float) -> bool:
    # A wait is weighted by the phase at its start, which does not depend on its length.
    starts = np.r_[events.start, events.times[:-1]]
    for period in day / 2, day, 7 * day:
        if events.horizon - events.start >= 3 * period:
            waves = np.exp(2j * np.pi * starts / period)
            power = abs((waves - waves.mean()) @ surprises) ** 2 / len(starts)
            if power > max(_CLEAR_WAVE, 1e-3 * len(starts)):
                return True
    return False


def _has_drift(surprises: np.ndarray) -> bool:
    squares = sum(part.sum() ** 2 / len(part) for part in np.array_split(surprises, _STRETCHES))
    return bool(squares > max(_CLEAR_DRIFT, 3e-3 * len(surprises)))
