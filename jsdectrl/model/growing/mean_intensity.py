"""The mean intensity of a Hawkes process whose users and links are still arriving."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.hawkes.activity import MeanIntensity
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.process import Operator, PerUser, Vector
from jsdectrl.model.schedule import Time, at
from jsdectrl.numerics.curves import Curve, graded_grid
from jsdectrl.numerics.fixed_point import fixed_point
from jsdectrl.numerics.relaxation import relaxation_matrix

Table = Float[Array, "nodes users"]


class GrowingIntensity(eqx.Module):
    """Stands in for an opinion model's activity while its coefficients are computed."""

    activity: Hawkes
    network: Callable[[Time], Operator]
    presence: Callable[[Time], PerUser]

    def mean_intensity(self, start: Time, end: Time, nodes: int) -> MeanIntensity:
        """Each user's, given that it has been born."""
        activity, decay = self.activity, self.activity.decay
        times = graded_grid(jnp.asarray(start), jnp.asarray(end), decay / 2, 0.0, nodes)
        kernel, own = relaxation_matrix(times, decay), activity.excitation.diagonal()

        def table(values: Callable[[Time], PerUser]) -> Table:
            return jax.vmap(lambda t: jnp.broadcast_to(values(t), activity.users))(times)

        def base(t: Time) -> Vector:
            return at(activity.base, t)

        def caused(rates: Table) -> Table:
            heard = jax.vmap(lambda t, row: self.network(t) @ row)(times, rates)
            # Whoever has posted has been born, and so hears itself for certain.
            heard = share * heard + (1 - share) * own * rates
            return jnp.matmul(kernel, heard, precision="highest")

        share = table(self.presence)
        fading = jnp.outer(jnp.exp(-decay * (times - start)), activity.initial_excess(start))
        unexcited = share * table(base)
        rates, converged = fixed_point(caused, unexcited + share[0] * fading)
        excess = Curve(times, (rates - unexcited) / jnp.where(share > 0, share, 1))
        return MeanIntensity(lambda t: base(t) + excess(t), decay / 2, converged)
