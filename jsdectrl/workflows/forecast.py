"""Forecast the posts and opinions to come, after testing the method on the log's own past."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxtyping import PRNGKeyArray

from jsdectrl.errors import InputError
from jsdectrl.io.durations import parse_duration
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.forecasting.backtest import Backtest, run_backtest, untested
from jsdectrl.learning.forecasting.earlier_fits import Recipe
from jsdectrl.learning.forecasting.prediction import Prediction, Widening, between, predict
from jsdectrl.learning.posterior.draws import Intervals, Posterior, draw_posterior
from jsdectrl.learning.trials.estimates import Interval
from jsdectrl.progress import Progress, silent
from jsdectrl.report import track_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns. It prints its verdict and its figures. Intervals are 90%.

    Attributes:
        fitted: The fit that it continues.
        horizon: In model time.
        backtest: The verdict, the earlier forecasts and their scores, as plain values.
    """

    fitted: Fitted
    horizon: float
    backtest: Backtest
    _prediction: Prediction = field(repr=False)

    @property
    def posts(self) -> Interval:
        """The `mean`, `low` and `high` of all posts, the newcomers' too."""
        return self._prediction.posts_interval()

    @property
    def opinion(self) -> Interval | None:
        """The same for the mean opinion that those posts show, if the log has opinions."""
        return self._prediction.opinion_interval()

    @property
    def users(self) -> Intervals:
        """The posts of each of `fitted.ids`."""
        return Intervals(self._prediction.users, *self._prediction.user_intervals())

    @property
    def newcomers(self) -> float:
        """The mean number of posts by users whom the log does not name."""
        return self._prediction.newcomers * self._prediction.total.mean

    def draw(
        self,
        count: int = 99,
        *,
        key: PRNGKeyArray,
        opinions: bool = True,
        progress: Progress = silent,
    ) -> Posterior:
        """Draw models from the fit's posterior, with the present state and this forecast's drift.

        Args:
            count: How many, 19 or more.
            key: The same key gives the same draws.
            opinions: Whether to draw the opinion model too, which takes most of the time.
            progress: Called as the work goes on.
        """
        return draw_posterior(self.fitted, lambda: self._prediction, count, key, opinions, progress)

    def summary(self) -> dict[str, Any]:
        """The forecast in plain values, fit for JSON."""
        events, clock = self.fitted.events, self.fitted.clock
        last = between(events, events.horizon - self.horizon, events.horizon)
        whole = self.horizon <= events.horizon - events.start
        return {
            "start": clock.label(events.horizon),
            "horizon": self.horizon,
            "time_unit": clock.unit,
            "posts": self.posts,
            "newcomers": self.newcomers,
            "last_period": int(last.stop - last.start) if whole else None,
            "opinion": self.opinion,
            "backtest": self.backtest,
        }

    def plot(self) -> "Figure":
        """A matplotlib figure of the forecast and the earlier ones, over what happened."""
        from jsdectrl.report.forecast_plots import plot_forecast

        return plot_forecast(self.summary(), self.fitted.events)

    def __repr__(self) -> str:
        summary = self.summary()
        facts = (f"{name}: {value}" for name, value in track_record.of_forecast(summary))
        return "\n".join([" ".join(track_record.verdict(summary)), *facts])


def forecast(
    fitted: Fitted, horizon: str | float, *, backtest: bool = True, progress: Progress = silent
) -> Forecast:
    """Forecast the posts after the log's end, in all and for each user, and their mean opinion.

    Args:
        fitted: What `fit` returns.
        horizon: How far ahead, such as "30d", or in model time.
        backtest: Also forecast from up to eight earlier dates, each with nothing from after it.
            That gives the verdict, and widens the intervals by what it shows.
        progress: Called as the work goes on.
    """
    if not isinstance(fitted, Fitted):
        raise InputError(
            f"forecast takes a fit, not {type(fitted).__name__}. Call "
            'forecast(fit(log, model="auto"), horizon).'
        )
    length = parse_duration(horizon, fitted.clock)
    prediction, record, widening = predict(fitted, length), untested(length), Widening()
    if backtest:
        record, widening = run_backtest(Recipe.of(fitted), length, progress)
    return Forecast(fitted, length, record, prediction.widened(widening))
