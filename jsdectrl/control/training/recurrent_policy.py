"""One small recurrent network that all users share, which sees only posts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jsdectrl.control.training.neural_policy import ProblemFeatures, problem_features, soft_sign
from jsdectrl.model.checks import as_count, as_key
from jsdectrl.model.policy import PostsPolicy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Posts, Vector
from jsdectrl.model.schedule import Time

Hidden = Float[Array, "users width"]

_POST_FEATURES = 5
# A gate starts this far closed, so that a memory lasts many steps.
_GATE_BIAS = 2.0


class RecurrentPolicy(PostsPolicy):
    """A gated memory for each user, for `train`. It starts at u = 0.

    A user's memory takes in its own posts and what they showed, those of its sources, its last
    control, the time, and how strongly it is connected. The cell is a minimal gated unit (Zhou and
    others, 2016), and steps with the simulation: use it with the `steps` that it was trained with.

    Args:
        problem: The problem that it is for.
        key: For the first weights.
        width: The size of each user's memory.
    """

    gates: Float[Array, "2 inputs width"]
    last: Float[Array, " outputs"]
    surroundings: ProblemFeatures

    def __init__(self, problem: Problem, *, key: PRNGKeyArray, width: int = 8) -> None:
        self.surroundings = problem_features(problem, None)
        width = as_count("width", width)
        outputs = width + len(self.surroundings.at(0.0))
        inputs = outputs + _POST_FEATURES
        self.gates = jax.random.normal(as_key(key), (2, inputs, width)) / inputs**0.5
        self.last = jnp.zeros(outputs)

    def start(self) -> Hidden:
        return jnp.zeros((self.surroundings.problem.users, self.gates.shape[2]))

    def update(self, memory: Hidden, t: Time, posts: Posts) -> Hidden:
        frame, network = self.surroundings.frame, self.surroundings.network
        shown = (posts.shown - posts.counts * frame.centre) / frame.length
        own = [soft_sign(posts.counts), shown / jnp.maximum(posts.counts, 1)]
        heard = [0 * part if network is None else soft_sign(network @ part) for part in own]
        news = jnp.stack([*own, *heard, self.control(memory, t) / frame.control])
        seen = jnp.concatenate([news, self.surroundings.at(t)]).T
        gate = jax.nn.sigmoid(jnp.hstack([memory, seen]) @ self.gates[0] - _GATE_BIAS)
        fresh = soft_sign(jnp.hstack([gate * memory, seen]) @ self.gates[1])
        return memory + gate * (fresh - memory)

    def control(self, memory: Hidden, t: Time) -> Vector:
        seen = jnp.hstack([memory, self.surroundings.at(t).T])
        return self.surroundings.frame.control * (seen @ self.last) / 2
