"""The mean opinions to come, given the mean numbers of posts in even bins of time."""

import numpy as np

from jsdectrl.learning.history import PerUser
from jsdectrl.learning.opinion.filter import constant
from jsdectrl.model.hawkes.branching import ByBin
from jsdectrl.model.hawkes.kernel import fade_integral
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.numerics.series import series_sum

_TOLERANCE = 1e-5


def mean_opinions(model: Opinion, start: PerUser, posts: ByBin, horizon: float) -> ByBin:
    """Each user's mean opinion in each bin."""
    decay, length = float(model.decay), horizon / len(posts)
    influence, base = model.influence.to_scipy(np.float64), constant("base", model.base, len(start))
    kept, mean_kept = np.exp(-decay * length), fade_integral(decay, length) / length
    x, found = start, []
    for counts in posts:

        def pull(opinions: PerUser, counts: PerUser = counts) -> PerUser:
            return influence @ (counts * opinions) / (decay * length)

        alone = base + mean_kept * (x - base)
        found.append(series_sum(lambda m: (1 - mean_kept) * pull(m), alone, _TOLERANCE))
        x = kept * x + (1 - kept) * (base + pull(found[-1]))
    return np.array(found)
