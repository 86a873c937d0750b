"""The policies that a scenario asks for by name."""

from jaxtyping import PRNGKeyArray

from jsdectrl.control.policies.foresight import check_foreseeable, foresee
from jsdectrl.control.policies.replanning import replan
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.neural_policy import NeuralPolicy
from jsdectrl.control.training.train import train
from jsdectrl.io.scenarios.cases import Case
from jsdectrl.io.scenarios.values import at_key
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent


def check_policies(case: Case, problem: Problem) -> None:
    """Refuse, before any work, a policy that the problem cannot have."""
    if "foresight" in case.settings.run.policies:
        with at_key(f"{case.name}: run.policies"):
            check_foreseeable(problem)


def make_policies(
    case: Case, problem: Problem, key: PRNGKeyArray, progress: Progress = silent
) -> dict[str, Policy | str]:
    """What `compare` takes: the policies that it cannot build itself, and the others' names."""
    run, start = case.settings.run, None if case.settings.beyond_hjb else "hjb"

    def trained(policy: Policy) -> Policy:
        options = {"iterations": run.iterations, "steps": run.steps, "progress": progress}
        return train(problem, policy, key=key, warm_start=start, **options).policy

    makers = {
        "replan": lambda: replan(problem, run.plans),
        "foresight": lambda: foresee(problem),
        "linear": lambda: trained(AffinePolicy(problem)),
        "neural": lambda: trained(NeuralPolicy(problem, key=key)),
    }
    return {name: makers[name]() if name in makers else name for name in run.policies}
