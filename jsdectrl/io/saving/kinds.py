"""What can be saved, under which names.

These names are the format: files of every earlier release hold them, so never rename or remove a
kind or a field. Classes and attributes may be renamed freely: write `field=attribute` where the two
differ. A new field needs a default in its class, which earlier files then get.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from pkgutil import resolve_name
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jsdectrl.io.saving.low_rank import LowRank, expanded
from jsdectrl.model.network import Network
from jsdectrl.numerics.host import placed


class Kind(NamedTuple):
    """How one class is saved.

    Attributes:
        source: The class, or its `module:Name` in the package. It is imported only when a file
            holds it, as `act` would otherwise wait for every solver and optimiser.
        fields: The stored names, with spaces between, each as `field` or `field=attribute`.
        build: Makes the object from keywords named as the attributes. By default the class
            itself, which checks them as it checks a user's.
        parts: Gives the values by attribute name. By default they are read off the object.
    """

    source: Any
    fields: str
    build: Callable[..., Any] | None = None
    parts: Callable[[Any], dict[str, Any]] | None = None

    @property
    def type(self) -> Any:
        """The class."""
        return _resolved(self.source)

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute that each stored field holds."""
        entries = (entry.partition("=") for entry in self.fields.split())
        return {field: attribute or field for field, _, attribute in entries}


def _resolved(source: type | str) -> Any:
    return resolve_name(f"jsdectrl.{source}") if isinstance(source, str) else source


def name_of(cls: type) -> str | None:
    """The kind of exactly this class, if it has one."""
    sources = cls, f"{cls.__module__.removeprefix('jsdectrl.')}:{cls.__qualname__}"
    found = (name for name, kind in KINDS.items() if kind.source in sources and kind.type is cls)
    return next(found, None)


def _assembled(source: type | str, /, **fields: Any) -> Any:
    """A module made of its fields, with arrays in JAX's present precision.

    Its constructor is passed over: that of a trainable policy makes an untrained one.
    """

    def on_device(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        dtype = jnp.result_type(float) if leaf.dtype.kind == "f" else leaf.dtype
        return placed(leaf.astype(dtype))

    module = object.__new__(cls := _resolved(source))
    for field in dataclasses.fields(cls):
        value = fields[field.name] if field.name in fields else _default(field)
        object.__setattr__(module, field.name, jax.tree.map(on_device, value))
    return module


def _default(field: dataclasses.Field[Any]) -> Any:
    """The value of a field that was added after a file was written."""
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        raise KeyError(field.name)
    return field.default


def _module(source: type | str, fields: str) -> Kind:
    return Kind(source, fields, partial(_assembled, source))


def _network_parts(network: Network) -> dict[str, Any]:
    pattern = network.pattern
    return {
        "row_starts": pattern.row_starts,
        "columns": pattern.columns,
        "weights": network.weights,
    }


def _matrix(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> sp.csr_array:
    matrix = sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1,) * 2)
    matrix.check_format()
    return matrix


def _network(row_starts: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> Network:
    return Network(_matrix(row_starts, columns, weights))


def _controller(**parts: Any) -> Any:
    return KINDS["controller"].type.resume(**parts)


def _controller_parts(controller: Any) -> dict[str, Any]:
    return {"fitted": controller.fitted, "problem": controller.problem, "state": controller.state()}


_ARGUMENTS = methodcaller("arguments")
_PRICES = "rho running terminal weights control_weights"

KINDS = {
    "network": Kind(
        "model.network:Network", "row_starts columns weights", _network, _network_parts
    ),
    "schedule": Kind("model.schedule:Schedule", "times values period"),
    "events": Kind("model.events:Events", "times users marks start horizon population"),
    "clock": Kind("model.log:Clock", "unit origin scale seconds dated"),
    "hawkes": Kind(
        "model.hawkes.process:Hawkes", "base excitation decay initial community", parts=_ARGUMENTS
    ),
    "drift": Kind("model.hawkes.drift:Drift", "lasting transient timescales rhythm"),
    "rhythm": Kind("model.hawkes.drift:Rhythm", "period cosines sines"),
    "opinion": Kind(
        "model.opinion.process:Opinion",
        "activity base influence decay noise content sitting averaging",
    ),
    "growing": Kind(
        "model.growing.process:Growing",
        "model birth_rate present link_rate link_weight link_excitation horizon",
        parts=_ARGUMENTS,
    ),
    "propagation": Kind("model.propagation.process:Propagation", "rates base"),
    "track": Kind("model.objectives:Track", f"target {_PRICES}"),
    "consensus": Kind(
        "model.consensus:Consensus", f"users polarization disagreement target {_PRICES}"
    ),
    "maximize": Kind("model.objectives:Maximize", _PRICES),
    "problem": Kind(
        "model.problem:Problem", "model objective x0 horizon controlled bounds measurement_noise"
    ),
    "fit": Kind(
        "learning.fitted:Fitted",
        "activity opinion measurement_noise base_spread events ids clock network addressees "
        "reading log_likelihood branching_ratio converged warnings holdout settings sequences auto "
        "addressee_effect response",
    ),
    "auto_fit": Kind(
        "learning.activity.auto.result:AutoFit",
        "terms brought rhythm memory recording decays decay_error structure",
    ),
    "term": Kind("learning.activity.auto.intensity.terms:Term", "source decay causal weight error"),
    "recording": Kind(
        "learning.activity.auto.intensity.posts:Recording", "resolution merged skipped"
    ),
    "smoothing": Kind("learning.opinion.averages:Smoothing", "prior memory"),
    "matrix": Kind(sp.csr_array, "row_starts=indptr columns=indices weights=data", _matrix),
    "propagation_fit": Kind(
        "learning.cascades.fit:PropagationFit",
        "model ids clock cascades events log_likelihood converged holdout warnings",
    ),
    "decisions": Kind(
        "learning.trials.decisions:Decisions",
        "ids users times nudged probabilities kinds kind_names assumed_random warnings",
    ),
    "estimate": Kind("learning.trials.estimates:Estimate", "mean stderr users"),
    "duration": Kind("learning.response.duration:Duration", "mean low high"),
    "gain": Kind(
        "learning.response.gain:Gain",
        "mean kinds decay duration users stderr shared_errors variation activity_slope "
        "measured_wear wear recovery trial_dose trial_weights",
    ),
    "response": Kind(
        "learning.response.result:Response", "decisions direct own causal_share check opinion"
    ),
    "calendar": Kind("control.nudging.limits:Calendar", "clock zone"),
    "limits": Kind(
        "control.nudging.limits:Limits",
        "per_day cap cap_days rounds quiet_hours quiet_days opted_out",
    ),
    "sent": Kind("control.nudging.allocation:Sent", "users times"),
    "allocation": Kind(
        "control.nudging.allocation:Allocation",
        "ids values wear recovery limits calendar explore sends=kind start end sent decided_until "
        "seed reading opt_out_file results",
    ),
    "method": Kind("control.hjb.method:Method", "name nodes stiff averaged"),
    "solution": _module("control.solution:Solution", "value policy status method value_error"),
    "linear_policy": _module(
        "control.policies.linear:LinearPolicy", "times gain offset bounds floor scales"
    ),
    "low_rank": Kind(LowRank, "weights basis diagonal", expanded),
    "floor": _module("control.policies.linear:Floor", "inflow decay"),
    "scale_feedback": _module("control.policies.linear:ScaleFeedback", "gain mean"),
    "replanning_policy": _module(
        "control.policies.replanning:Replanning", "problem first plans method"
    ),
    "foresight_policy": _module("control.policies.foresight:Foresight", "problem fallback method"),
    "searched_policy": _module("baselines.searched:Searched", "policy rollouts costs"),
    "threshold_policy": _module(
        "baselines.greedy:ThresholdPolicy", "objective times threshold push checkpoints bounds"
    ),
    "frame": _module("control.scales:Units", "times centre length speed slope control"),
    "affine_policy": _module("control.training.affine_policy:AffinePolicy", "shared own frame"),
    "surroundings": _module(
        "control.training.neural_policy:ProblemFeatures", "problem frame network traits"
    ),
    "neural_policy": _module(
        "control.training.neural_policy:NeuralPolicy", "first second last surroundings"
    ),
    "filter_policy": _module("control.policies.filtering:FilterPolicy", "problem policy"),
    "recurrent_policy": _module(
        "control.training.recurrent_policy:RecurrentPolicy", "gates last surroundings"
    ),
    "warm_start": _module("control.training.warm_start:Start", "policy"),
    "corrected_policy": _module("control.training.warm_start:Corrected", "start correction share"),
    "controller": Kind(
        "control.live.controller:Controller", "fitted problem state", _controller, _controller_parts
    ),
}
