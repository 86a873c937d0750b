"""Check the arguments of a `Hawkes`, and give them their shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_array, check_per_user
from jsdectrl.model.hawkes.kernel import Kernel
from jsdectrl.model.network import Network
from jsdectrl.numerics.host import is_traced, placed, rows_of

Rows = Float[Array, "scales users"]


def as_scales(excitation: Any, decay: Numbers) -> tuple[tuple[Network, Float[Array, ""]], ...]:
    """The network and the decay of each scale."""
    decays = as_array("decay", decay, "positive")
    listed = _is_list_of_matrices(excitation)
    if decays.shape != ((len(excitation),) if listed else ()):
        matrices = f"a list of {len(excitation)}" if listed else "one matrix"
        raise InputError(
            f"decay has shape {decays.shape} and excitation is {matrices}. Give one number and one "
            "matrix, or for several time scales two lists of the same length."
        )
    matrices = excitation if listed else [excitation]
    networks = [Network(matrix).not_negative("excitation") for matrix in matrices]
    for network in networks:
        if network.users != networks[0].users:
            raise InputError(
                f"excitation has a scale of {networks[0].users} users and one of {network.users}. "
                "Build all over the same users."
            )
    return tuple(zip(networks, rows_of(decays) if listed else [decays], strict=True))


def as_initial(initial: Numbers, shape: tuple[int, int]) -> Float[Array, " #users"] | Rows:
    """The intensity at the start, or each scale's excitation."""
    values = as_array("initial", initial, "not negative")
    if values.ndim > 1:
        return _rows("initial", values, shape)
    check_per_user("initial", values.shape, shape[1])
    return values


def as_community(community: Any, shape: tuple[int, int]) -> tuple[Rows, Rows]:
    """`receive` and `send`, with one row for each scale."""
    if not isinstance(community, tuple | list) or len(community) != 2:
        raise InputError(f"community must be a pair (receive, send), not {community!r:.60}.")
    receive, send = (as_array("community", part, "not negative") for part in community)
    return _rows("community's receive", receive, shape), _rows("community's send", send, shape)


def check_stable(kernel: Kernel) -> None:
    """Refuse a branching ratio of 1 or more, unless `jit` or `vmap` hides it."""
    if (seen := kernel.visible()) is None or seen.is_below(1.0, 0.05):
        return
    if (ratio := seen.branching_ratio()) >= 1:
        raise InputError(
            f"The activity is explosive: its branching ratio, radius(excitation) / decay, is "
            f"{ratio:.3g}. Lower the excitation or raise the decay until it is below 1."
        )


def _is_list_of_matrices(excitation: Any) -> bool:
    if not isinstance(excitation, list | tuple):
        return getattr(excitation, "ndim", 0) == 3
    first = excitation[0] if excitation else None
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return isinstance(first, Network) or getattr(first, "ndim", 0) == 2


def _rows(name: str, values: Array, shape: tuple[int, int]) -> Rows:
    scales, users = shape
    # A flat list could be meant by scale or by user, unless there is one scale.
    if values.shape not in ((), (scales, 1), shape, (users,) if scales == 1 else ()):
        raise InputError(
            f"{name} has shape {values.shape}. Give one row for each of the {scales} time scales, "
            f"with one number or one for each of the {users} users."
        )
    if is_traced(values):
        return jnp.broadcast_to(values, shape)
    return placed(np.broadcast_to(np.asarray(values), shape).copy())
