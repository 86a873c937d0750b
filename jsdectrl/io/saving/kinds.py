"""What can be saved, under which names.

These names are the format: files of every earlier release hold them, so never rename or remove a
kind or a field. Classes and attributes may be renamed freely: write `field=attribute` where the two
differ. A new field needs a default in its class, which earlier files then get.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jsdectrl.baselines.greedy import ThresholdPolicy
from jsdectrl.baselines.searched import Searched
from jsdectrl.control.hjb.method import Method
from jsdectrl.control.live.controller import Controller
from jsdectrl.control.nudging.allocation import Allocation, Sent
from jsdectrl.control.nudging.limits import Calendar, Limits
from jsdectrl.control.policies.filtering import FilterPolicy
from jsdectrl.control.policies.foresight import Foresight
from jsdectrl.control.policies.linear import Floor, LinearPolicy, ScaleFeedback
from jsdectrl.control.policies.replanning import Replanning
from jsdectrl.control.scales import Units
from jsdectrl.control.solution import Solution
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.neural_policy import NeuralPolicy, ProblemFeatures
from jsdectrl.control.training.recurrent_policy import RecurrentPolicy
from jsdectrl.control.training.warm_start import Corrected, Start
from jsdectrl.learning.activity.auto.intensity.posts import Recording
from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.activity.auto.result import AutoFit
from jsdectrl.learning.cascades.fit import PropagationFit
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.opinion.averages import Smoothing
from jsdectrl.learning.response.duration import Duration
from jsdectrl.learning.response.gain import Gain
from jsdectrl.learning.response.result import Response
from jsdectrl.learning.trials.decisions import Decisions
from jsdectrl.learning.trials.estimates import Estimate
from jsdectrl.model.consensus import Consensus
from jsdectrl.model.events import Events
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.hawkes.drift import Drift, Rhythm
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Clock
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.problem import Problem
from jsdectrl.model.propagation.process import Propagation
from jsdectrl.model.schedule import Schedule


class Kind(NamedTuple):
    """How one class is saved.

    Attributes:
        type: The class.
        fields: The stored names, with spaces between, each as `field` or `field=attribute`.
        build: Makes the object from keywords named as the attributes. By default the class
            itself, which checks them as it checks a user's.
        parts: Gives the values by attribute name. By default they are read off the object.
    """

    type: type
    fields: str
    build: Callable[..., Any] | None = None
    parts: Callable[[Any], dict[str, Any]] | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute that each stored field holds."""
        entries = (entry.partition("=") for entry in self.fields.split())
        return {field: attribute or field for field, _, attribute in entries}


def _assembled(cls: type, **fields: Any) -> Any:
    """A module made of its fields, with arrays in JAX's present precision.

    Its constructor is passed over: that of a trainable policy makes an untrained one.
    """

    def on_device(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        dtype = jnp.result_type(float) if leaf.dtype.kind == "f" else leaf.dtype
        return jax.device_put(leaf.astype(dtype))

    module = object.__new__(cls)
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


def _module(cls: type, fields: str) -> Kind:
    return Kind(cls, fields, partial(_assembled, cls))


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


def _controller_parts(controller: Controller) -> dict[str, Any]:
    return {"fitted": controller.fitted, "problem": controller.problem, "state": controller.state()}


_PRICES = "rho running terminal weights control_weights"

KINDS = {
    "network": Kind(Network, "row_starts columns weights", _network, _network_parts),
    "schedule": Kind(Schedule, "times values period"),
    "events": Kind(Events, "times users marks start horizon population"),
    "clock": Kind(Clock, "unit origin scale seconds dated"),
    "hawkes": Kind(Hawkes, "base excitation decay initial community", parts=Hawkes.arguments),
    "drift": Kind(Drift, "lasting transient timescales rhythm"),
    "rhythm": Kind(Rhythm, "period cosines sines"),
    "opinion": Kind(Opinion, "activity base influence decay noise content sitting averaging"),
    "growing": Kind(
        Growing,
        "model birth_rate present link_rate link_weight link_excitation horizon",
        parts=Growing.arguments,
    ),
    "propagation": Kind(Propagation, "rates base"),
    "track": Kind(Track, f"target {_PRICES}"),
    "consensus": Kind(Consensus, f"users polarization disagreement target {_PRICES}"),
    "maximize": Kind(Maximize, _PRICES),
    "problem": Kind(Problem, "model objective x0 horizon controlled bounds measurement_noise"),
    "fit": Kind(
        Fitted,
        "activity opinion measurement_noise base_spread events ids clock network addressees "
        "reading log_likelihood branching_ratio converged warnings holdout settings sequences auto "
        "addressee_effect response",
    ),
    "auto_fit": Kind(AutoFit, "terms brought rhythm memory recording decays decay_error structure"),
    "term": Kind(Term, "source decay causal weight error"),
    "recording": Kind(Recording, "resolution merged skipped"),
    "smoothing": Kind(Smoothing, "prior memory"),
    "matrix": Kind(sp.csr_array, "row_starts=indptr columns=indices weights=data", _matrix),
    "propagation_fit": Kind(
        PropagationFit, "model ids clock cascades events log_likelihood converged holdout warnings"
    ),
    "decisions": Kind(
        Decisions,
        "ids users times nudged probabilities kinds kind_names assumed_random warnings",
    ),
    "estimate": Kind(Estimate, "mean stderr users"),
    "duration": Kind(Duration, "mean low high"),
    "gain": Kind(
        Gain,
        "mean kinds decay duration users stderr shared_errors variation activity_slope "
        "measured_wear wear recovery trial_dose trial_weights",
    ),
    "response": Kind(Response, "decisions direct own causal_share check opinion"),
    "calendar": Kind(Calendar, "clock zone"),
    "limits": Kind(Limits, "per_day cap cap_days rounds quiet_hours quiet_days opted_out"),
    "sent": Kind(Sent, "users times"),
    "allocation": Kind(
        Allocation,
        "ids values wear recovery limits calendar explore sends=kind start end sent decided_until "
        "seed reading opt_out_file results",
    ),
    "method": Kind(Method, "name nodes stiff averaged"),
    "solution": _module(Solution, "value policy status method value_error"),
    "linear_policy": _module(LinearPolicy, "times gain offset bounds floor scales"),
    "floor": _module(Floor, "inflow decay"),
    "scale_feedback": _module(ScaleFeedback, "gain mean"),
    "replanning_policy": _module(Replanning, "problem first plans method"),
    "foresight_policy": _module(Foresight, "problem fallback method"),
    "searched_policy": _module(Searched, "policy rollouts costs"),
    "threshold_policy": _module(
        ThresholdPolicy, "objective times threshold push checkpoints bounds"
    ),
    "frame": _module(Units, "times centre length speed slope control"),
    "affine_policy": _module(AffinePolicy, "shared own frame"),
    "surroundings": _module(ProblemFeatures, "problem frame network traits"),
    "neural_policy": _module(NeuralPolicy, "first second last surroundings"),
    "filter_policy": _module(FilterPolicy, "problem policy"),
    "recurrent_policy": _module(RecurrentPolicy, "gates last surroundings"),
    "warm_start": _module(Start, "policy"),
    "corrected_policy": _module(Corrected, "start correction share"),
    "controller": Kind(Controller, "fitted problem state", Controller.resume, _controller_parts),
}
