"""Each user's opinion, estimated from the posts.

A post shows `x_i(t) + σ ε`, plus any effects of its sitting and its addressee, and followers are
moved by what it shows. Given the posts, what is left of x_i after b_i and the influence is an
Ornstein-Uhlenbeck process, which a Kalman filter follows exactly. A post without an opinion is
taken to send its author's estimated one.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.learning.history import History, PerUser
from jsdectrl.learning.opinion.averages import Addressed
from jsdectrl.learning.opinion.influence import Regressors
from jsdectrl.learning.opinion.kalman import Belief, Pair, Values, innovations
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.schedule import Varying
from jsdectrl.numerics.chains import Recurrence, Series, differenced, recur


class Parameters(NamedTuple):
    """An opinion model and its measurement noise, in float64."""

    base: PerUser
    influence: sp.csr_array
    decay: float
    stationary: PerUser
    """θ² / 2ω₂, the variance of the Ornstein-Uhlenbeck process."""
    noise: float
    """σ², kept above 0 so that two posts of one user at one instant may differ."""
    counts: bool
    """Whether every post sends 1 to the followers, and not its opinion."""
    sitting: tuple[float, float] = (1.0, 0.0)
    """The decay and the variance of a sitting's effect."""

    @classmethod
    def of(cls, model: Opinion, measurement_noise: float) -> "Parameters":
        """Read them from a model whose base is constant."""
        if not 0 <= measurement_noise < np.inf:
            raise InputError(f"measurement_noise must be zero or more, not {measurement_noise}.")
        decay, sitting = model.one_decay("Filtering a log"), model.sitting
        stationary = constant("noise", model.noise, model.users) ** 2 / (2 * decay)
        return cls(
            constant("base", model.base, model.users),
            model.influence.to_scipy(np.float64),
            decay,
            stationary,
            max(float(measurement_noise) ** 2, 1e-12 * stationary.max(), 1e-100),
            model.content == "count",
            (1.0, 0.0) if sitting is None else (float(sitting[0]), float(sitting[1]) ** 2),
        )

    def kept(self, ages: Values) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the lasting opinion and of a sitting that are left at these ages."""
        return np.exp(-self.decay * ages), np.exp(-self.sitting[0] * ages)

    def variances(self, users: np.ndarray | slice | int) -> Pair:
        """The stationary variances of these users' lasting opinions, and of a sitting."""
        return self.stationary[users], self.sitting[1]


def constant(name: str, value: Varying, users: int) -> PerUser:
    """A parameter's value for each user, unless it varies with time."""
    if callable(value):
        raise InputError(f"Filtering needs a {name} that is constant in time. Give it as numbers.")
    return np.broadcast_to(np.asarray(value, np.float64), users).copy()


class Filtered:
    """One pass of the Kalman filter over all posts, with each user's b taken as known.

    Args:
        parameters: The model.
        posts: All posts.
        addressed: Their addressees, if those have an effect.
        learning: A time and τ. From that time on, `predicted` lets each user's b go on learning.
        regressors: Those of the posts on the model's edges, if they are known.
        near: A filter of the same posts on the same edges. It is a start, from which the hidden
            values are settled only as far as a random draw needs.

    Attributes:
        marked: The posts that show an opinion.
        predicted: For each of those, its mean given the earlier ones, but for `effects`.
        effects: The effect of its addressee.
        sent: For every post, the value that moved its followers.
    """

    def __init__(
        self,
        parameters: Parameters,
        posts: History,
        addressed: Addressed | None = None,
        learning: tuple[float, float] = (np.inf, 0.0),
        regressors: Regressors | None = None,
        near: "Filtered | None" = None,
    ) -> None:
        self.parameters, self.posts = parameters, posts
        known, counts = ~np.isnan(posts.marks), parameters.counts
        self.marked = marked = posts.only(known)
        self._kept = parameters.kept(marked.gaps)
        variances = parameters.variances(marked.users)
        self._filter = innovations(self._kept, variances, parameters.noise, near and near._filter)
        self._leverage = self._filter(1 - self._kept[0])
        regressors = (
            near._regressors
            if near
            else regressors or Regressors(posts, posts, parameters.influence)
        )
        self._regressors, tolerance = regressors, 1e-3 if near else 1e-10
        kept, fixed, level = parameters.kept(posts.gaps)[0], counts or known.all(), None
        weights, base = parameters.influence.data[regressors.edges], parameters.base[posts.users]
        self.sent: Series = np.ones(len(known)) if counts else np.where(known, posts.marks, base)
        self.effects: Series = near.effects if near else np.zeros(len(marked.marks))
        self.effect = effect = addressed and addressed.effect
        self._average = average = near._average if near else addressed and addressed.average(marked)
        # What was sent and the effects depend on earlier predictions. So each round settles at
        # least the earliest post that is open, and in practice a few rounds settle them all.
        for _ in range(len(known) + 1):
            if level is None or not fixed:
                level = base + recur(kept, regressors.matrix(parameters.decay, self.sent) @ weights)
            self._run(marked.marks - self.effects - level[known], *learning)
            earlier = np.concatenate([self.sent, self.effects])
            if average and effect:
                self.effects = average(marked.marks - self.predicted, effect)
            if not fixed:
                deviation = np.zeros(len(known))
                deviation[known] = self._updated().deviation
                self.sent = np.where(known, posts.marks, level + recur(kept * ~known, deviation))
            later = np.concatenate([self.sent, self.effects])
            if not np.abs(later - earlier).max(initial=0) > tolerance * np.abs(later).max(
                initial=0
            ):
                break

    def belief(self, t: float, base_spread: float) -> Belief:
        """Each user's law at a time t after all posts. The deviation includes the influence."""
        model, posts, marked = self.parameters, self.posts, self.marked
        last = np.roll(marked.first, -1)
        authors, kept = marked.users[last], model.kept(t - marked.times[last])
        belief = Belief(*np.zeros((len(Belief._fields), len(model.base))))
        belief = belief.predicted((0.0, 0.0), model.variances(slice(None)))
        updated = Belief(*np.broadcast_arrays(*self._updated())).of_users(last)
        belief.assign(authors, updated.predicted(kept, model.variances(authors)))
        received = model.influence @ posts.total(self.sent * fade(model.decay, t - posts.times))
        information = marked.total(self._leverage[0] ** 2 / self._filter.variance)
        return belief._replace(
            base=model.base.copy(),
            deviation=belief.deviation + received,
            base_variance=base_spread**2 / (1 + base_spread**2 * information),
        )

    def received(self) -> Float[np.ndarray, "2 users"] | None:
        """Each addressee's `MovingAverage.sums` after all posts, if addressees have an effect."""
        if self.effect is None or (average := self._average) is None:
            return None
        found = np.zeros((2, len(self.parameters.base)))
        last = np.diff(average.groups, append=-1) != 0
        sums = average.sums(self.marked.marks - self.predicted, self.effect)
        found[:, average.groups[last]] = np.array(sums)[:, last]
        return found

    def _run(self, residuals: Series, cut: float, base_spread: float) -> None:
        """Filter what is left of the marks after b, the influence and the effects."""
        self._residuals, marked = residuals, self.marked
        self._innovations = self._filter(differenced(self._kept[0], residuals))
        errors, leverage, variance = self._innovations[0], self._leverage[0], self._filter.variance
        self.predicted: Series = marked.marks - self.effects - errors
        if base_spread:
            running_sum = Recurrence(1.0 * ~marked.first)
            terms = leverage**2 / variance, (marked.times > cut) * leverage * errors / variance
            information, score = (running_sum(term) - term for term in terms)
            self.predicted += leverage * base_spread**2 * score / (1 + base_spread**2 * information)

    def _updated(self) -> Belief:
        """The author's law just after each post, without b and the influence."""
        (errors, sitting), (leverage, absorbed) = self._innovations, self._leverage
        return self._filter.predicted._replace(
            deviation=self._residuals - errors - sitting,
            leverage=leverage + absorbed,
            sitting=sitting,
            sitting_leverage=-absorbed,
        ).updated(errors, self.parameters.noise)


def run_filter(
    model: Opinion,
    measurement_noise: float,
    events: Events,
    until: float,
    addressed: Addressed | None = None,
    learning: tuple[float, float] = (np.inf, 0.0),
) -> Filtered:
    """Filter the posts up to and at a time."""
    if events.users.max(initial=0) >= model.users:
        raise InputError(
            f"The events name user {events.users.max()}, but the model has {model.users} users. "
            "Build both over the same users."
        )
    posts = (History.of if addressed is None else addressed.posts)(events, model.users, until)
    return Filtered(Parameters.of(model, measurement_noise), posts, addressed, learning)


def filter_opinions(
    model: Opinion,
    measurement_noise: float,
    events: Events,
    t: float | None = None,
    *,
    base_spread: float = 0.0,
    addressed: Addressed | None = None,
) -> tuple[PerUser, PerUser]:
    """The mean and the variance of each user's opinion at time t, given the posts up to and at t.

    Args:
        model: The model, with a constant base.
        measurement_noise: σ, the standard deviation of a mark around its author's opinion.
        events: The posts.
        t: By default, the end of the window.
        base_spread: The standard deviation of b over the population. If given, the variance
            includes what the posts leave unknown of each user's b.
        addressed: What the model makes of the events' addressees, if anything.
    """
    t = events.horizon if t is None else float(t)
    if not events.start <= t < np.inf:
        raise InputError(f"t is {t:g}. Give a time from the window's start, {events.start:g}, on.")
    belief = run_filter(model, measurement_noise, events, t, addressed).belief(t, base_spread)
    variance = belief.variance + belief.leverage**2 * belief.base_variance
    return belief.base + belief.deviation, variance
