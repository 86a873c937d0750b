"""The forecast and the drawn models of a command, found on a second core."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from jaxtyping import PRNGKeyArray

from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.forecasting.backtest import STAGE, Backtest, run_backtest, untested
from jsdectrl.learning.forecasting.earlier_fits import Recipe
from jsdectrl.learning.forecasting.prediction import Widening, predict
from jsdectrl.learning.posterior.draws import Posterior
from jsdectrl.model.log import Log
from jsdectrl.numerics.threads import Workers, workers
from jsdectrl.progress import Progress
from jsdectrl.workflows.fit import fit_arguments
from jsdectrl.workflows.forecast import Forecast


class Outlook:
    """Starts each part as soon as what it needs is known. The backtest needs no fit."""

    def __init__(self, pool: Workers, tested: bool) -> None:
        self._pool, self._tested = pool, tested
        self._backtest: Future[tuple[Backtest, Widening]] | None = None

    def start_backtest(self, log: Log | Fitted, fitting: Mapping[str, Any], horizon: float) -> None:
        """Unless it has been started, or is not wanted."""
        if self._backtest is None and self._tested:
            fitted = isinstance(log, Fitted)
            recipe = (
                Recipe.of(log) if fitted else Recipe.before_fit(log, fit_arguments(log, fitting))
            )
            self._backtest = self._pool.submit(run_backtest, recipe, horizon, self._pool.checkpoint)

    def start_forecast(self, fitted: Fitted, horizon: float) -> None:
        """The backtest too, if it has not been started."""

        def widened() -> Forecast:
            tested = self._backtest.result() if self._backtest else (untested(horizon), Widening())
            return Forecast(fitted, horizon, tested[0], prediction.widened(tested[1]))

        self.start_backtest(fitted, {}, horizon)
        prediction = predict(fitted, horizon)
        self._forecast = self._pool.submit(widened)

    def start_draws(self, count: int, key: PRNGKeyArray, opinions: bool) -> None:
        """After `start_forecast`."""
        options: Any = {"key": key, "opinions": opinions, "progress": self._pool.checkpoint}
        self._draws = self._pool.submit(lambda: self._forecast.result().draw(count, **options))

    def forecast(self, progress: Progress) -> Forecast:
        """Wait for it."""
        if self._tested:
            progress(STAGE, 0, 0)
        return self._forecast.result()

    def draws(self, progress: Progress) -> Posterior:
        """Wait for them."""
        progress("Drawing models", 0, 0)
        return self._draws.result()


@contextmanager
def outlook(*, backtest: bool) -> Iterator[Outlook]:
    """One whose work ends with the block."""
    with workers() as pool:
        yield Outlook(pool, backtest)
