"""What `solve` returns, and the words for its status."""

import warnings

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.errors import INVALID_INPUT, AccuracyWarning, SolveError, Status
from jsdectrl.model.checks import concrete

_FAILURES = {
    Status.INVALID_INPUT: INVALID_INPUT,
    Status.DIVERGED: "The cost is not finite: the state grows faster than the controlled users can "
    "hold it. Shorten the horizon, control more users, or weaken the network.",
    Status.OUT_OF_STEPS: "The dense solver ran out of steps before it reached time 0: the cost "
    'diverges, or the rates are too fast for the horizon. Use method="sparse", or shorten it.',
    Status.NO_FIXED_POINT: "The sparse solver did not converge: the mean state is unstable or "
    'nearly so. Use method="dense", control more users, lower rho, or shorten the horizon.',
    Status.NO_MEAN_INTENSITY: "The mean intensity did not converge: the activity is explosive or "
    "nearly so. Lower its excitation, or shorten the horizon.",
    Status.WRONG_DECAY: "The model's drift is not c(t) − decay × x, with the decay that its "
    "linear_dynamics gives. Correct that decay, or use jsdectrl.train if the drift is not linear.",
}
_OMISSIONS = {
    Status.OMITS_BURSTS: "that posts come in bursts",
    Status.OMITS_COVARIANCE: 'the covariance between users, which method="dense" includes',
    Status.OMITS_FLOOR: "that an intensity stops at 0",
    Status.OMITS_BOUNDS: "part of the effect of the bounds",
    Status.OMITS_GROWTH: "that births and links are random",
    Status.OMITS_VARIATION: "a rhythm, or corners of a schedule, for which it needs more nodes",
}


class Solution(eqx.Module):
    """The result of `solve`.

    Attributes:
        value: The expected total cost of the policy from x0, within about `value_error`.
        policy: `policy(t, x)` is the control for all users.
        status: A `Status`, as an integer array, which `check` explains. Under `jit` and `vmap` a
            failure cannot raise an error, and makes the value and the controls NaN. A value that
            may be off by 2% sets it too, and is NaN from about 10% on; its policy is sound.
        method: "dense" or "sparse".
        value_error: An estimate of the size of what the value leaves out. It is 0 where the
            moments close, and NaN where it is not known.
    """

    value: Float[Array, ""]
    policy: LinearPolicy
    status: Int[Array, ""]
    method: str = eqx.field(static=True)
    value_error: Float[ArrayLike, ""] = np.nan

    def check(self) -> None:
        """Explain the status of a solve, or of a batch of them.

        Raises:
            SolveError: If one failed.

        Warns:
            AccuracyWarning: If a value may be over 2% from the cost of its policy.
        """
        status, error = concrete(self.status), concrete(self.value_error)
        if status is None or error is None or not status.any():
            return
        if (failed := status[np.isin(status, list(_FAILURES))]).size:
            raise SolveError(_FAILURES[Status(int(failed.max()))])
        first = np.flatnonzero(status)[0]
        error = np.broadcast_to(error, status.shape).flat[first]
        amount = f"about {error:.2g}" if np.isfinite(error) else "an unknown amount"
        warnings.warn(
            f"The solver's value leaves out {_OMISSIONS[Status(int(status.flat[first]))]}, and may "
            f"be off by {amount}. The policy can be used. For its cost, call "
            "jsdectrl.estimate_cost(problem, solution.policy, key=key).",
            AccuracyWarning,
            stacklevel=3,
        )
