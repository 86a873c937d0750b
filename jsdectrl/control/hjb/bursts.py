"""What the clustering of posts adds to the cost, where a post moves the state by a fixed amount.

The intensity is then its mean plus a deviation `Σ_k y_k`, and the pair (ξ, y) is jointly linear:
a post of user j moves ξ by column j of M, and y_k by column j of B_k. So the cost of a policy
`u = −g (P ξ + v)` is quadratic in the pair, with a matrix whose first block is P. The policy does
not see y, so the other blocks obey Lyapunov equations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.control.hjb.centred import Centred
from jsdectrl.control.scales import or_one
from jsdectrl.model.process import Bursts, column

Matrix = Float[Array, "joint joint"]


def burst_rates(
    problem: Centred, bursts: Bursts, t: Array, joint: Matrix, slope: Float[Array, " joint"]
) -> tuple[Matrix, Float[Array, " joint"], Float[Array, ""]]:
    """The terms that y adds to H, `−v'` and `−v₀'`, where `−joint' = H + Hᵀ`."""
    users, network = len(problem.initial), problem.network(t)
    # y_k is held in the unit that moves ξ by about 1, so that one tolerance suits all blocks.
    reach = or_one(jnp.sqrt(network.spread(jnp.ones(users)).mean()))
    units = [jax.lax.stop_gradient((w + problem.closed_loop) / reach) for w in bursts.decays]

    def per_post(rows: Array) -> Array:
        """`Jᵀ rows`, where column j of J is the jump of (ξ, y) at a post of j."""
        first, *others = jnp.split(rows, 1 + len(units))
        scales = zip(bursts.networks, others, units, strict=True)
        return network.transposed(first) + sum(B.transposed(y) / unit for B, y, unit in scales)

    def deviation_rows(rows: Array) -> Array:
        pulled, others = per_post(rows), jnp.split(rows, 1 + len(units))[1:]
        scales = zip(bursts.decays, others, units, strict=True)
        return jnp.concatenate([unit * pulled - decay * y for decay, y, unit in scales])

    P, cross = joint[:users, :users], joint[:users, users:]
    feedback = jnp.matmul(P * problem.responsive(t), cross, precision="highest")
    drift = problem.coupled_back(cross) - column(problem.decay) * cross
    state_rows = jnp.hstack([jnp.zeros_like(P), drift - feedback])
    spread = jnp.diag(per_post(per_post(joint.at[:users, :users].set(0)).T))
    return (
        jnp.vstack([state_rows, deviation_rows(joint)]),
        # y has mean 0, so its slope costs nothing. The stiff solver reads its Jacobian off it.
        jnp.concatenate([jnp.zeros(users), deviation_rows(slope)]),
        jnp.sum(bursts.intensity(t) * spread) / 2,
    )
