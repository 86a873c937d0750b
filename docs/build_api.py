"""Write docs/api.md from the docstrings of what jsdectrl exports: `python docs/build_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import jsdectrl
from jsdectrl.control.campaigns.effort import EffortCurve
from jsdectrl.control.campaigns.sensitivity import EdgeEffect, Sensitivities, UserEffect
from jsdectrl.control.live.intake import Intake
from jsdectrl.control.solve import Solution
from jsdectrl.control.training.train import Training
from jsdectrl.experiments.comparison import Comparison
from jsdectrl.learning.activity.uncertainty import StandardErrors
from jsdectrl.learning.cascades.fit import PropagationFit
from jsdectrl.learning.fitted import Fitted
from jsdectrl.model.log import Clock, Log
from jsdectrl.simulation.result import Simulation

# Each export, and after a dot each of its methods that is public.
SECTIONS = {
    "Reading and fitting": "read_log example_log Events fit log_likelihood fit_propagation grow",
    "Models": "Network .to_scipy .with_weights Hawkes .branching_ratio Opinion Schedule "
    "Propagation .sample .infection_probability .reach .log_likelihood Growing .summary "
    "JumpDiffusion",
    "Problems": "Problem Track Maximize Cost",
    "Policies": "solve replan foresee train AffinePolicy NeuralPolicy .on "
    "Policy .begin .observe .act",
    "Simulating and comparing": "simulate estimate_cost sample_events sample_posts compare",
    "Baselines": " ".join(f"baselines.{name}" for name in jsdectrl.baselines.__all__),
    "Campaigns": "meet_budget effort_curve choose_users sensitivities",
    "Checking a value function": "generator hjb_residual",
    "Acting and saving": "Controller .observe .controls .estimate .expired .replans "
    ".failed_replans save load",
    "Errors": "InputError SolveError AccuracyWarning ReadingWarning",
}
RESULTS = (
    *(Log, Clock, Fitted, StandardErrors, PropagationFit, Solution, Simulation, Comparison),
    *(Training, EffortCurve, Sensitivities, UserEffect, EdgeEffect, Intake),
)
OPENING = """# API reference

Built from the docstrings by `python docs/build_api.py`. What is on this page keeps working in later
releases. Modules under `jsdectrl.` that it does not name are internal.
"""


def signature(name: str, thing: Any) -> str:
    """The call, without annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self"
    ]
    call = re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))
    return f"{name}{call}"


def markdown(thing: Any) -> str:
    """A docstring, with its Google-style sections as lists."""

    def as_list(section: re.Match[str]) -> str:
        entries = re.sub(r"\n    +", " ", textwrap.dedent(section[2]))
        entries = re.sub(r"^([\w*]+): ", r"- `\1`: ", entries, flags=re.MULTILINE)
        return f"**{section[1]}**\n\n{entries}"

    pattern = r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)"
    return re.sub(pattern, as_list, inspect.getdoc(thing) or "", flags=re.MULTILINE)


def member(owner: type, name: str) -> str:
    thing = inspect.getattr_static(owner, name)
    if isinstance(thing, property):
        return f"#### `.{name}`\n\n{markdown(thing)}\n"
    thing = getattr(owner, name)
    return f"#### `{signature(f'.{name}', thing)}`\n\n{markdown(thing)}\n"


def section(names: list[str]) -> Iterator[str]:
    thing: Any = None
    for name in names:
        if name.startswith("."):
            yield member(thing, name[1:])
            continue
        thing = reduce(getattr, name.split("."), jsdectrl)
        is_class = inspect.isclass(thing)
        yield f"### {name}\n"
        if not (is_class and (issubclass(thing, Exception) or inspect.isabstract(thing))):
            call = signature(name, thing.__init__ if is_class else thing)
            yield f"```text\n{textwrap.fill(call, 96, subsequent_indent='    ')}\n```\n"
        yield f"{markdown(thing)}\n"


def reference() -> str:
    """The whole page."""
    listed = {name.split(".")[0] for names in SECTIONS.values() for name in names.split()}
    if missing := set(jsdectrl.__all__) - listed:
        raise SystemExit(f"Add these exports to SECTIONS: {', '.join(sorted(missing))}")
    parts = [OPENING]
    for title, names in SECTIONS.items():
        parts += [f"## {title}\n", *section(names.split())]
    parts.append("## Results\n\nThese are returned, never constructed.\n")
    for result in RESULTS:
        parts.append(f"### {result.__name__}\n\n{markdown(result)}\n")
        for name, value in vars(result).items():
            if not name.startswith("_") and (callable(value) or isinstance(value, property)):
                parts.append(member(result, name))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
