"""The forecast and the drawn models of a command, found on a second core."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from jaxtyping import PRNGKeyArray

from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.forecasting.backtest import STAGE, Backtest, untested
from jsdectrl.learning.forecasting.earlier_fits import Recipe
from jsdectrl.learning.forecasting.prediction import Prediction, Widening, predict
from jsdectrl.learning.posterior.draws import Posterior, draw_posterior
from jsdectrl.model.log import Log
from jsdectrl.numerics.threads import Workers, workers
from jsdectrl.progress import Progress
from jsdectrl.workflows.backtest_process import Child, backtest_in, started
from jsdectrl.workflows.fit import fit_arguments
from jsdectrl.workflows.forecast import Forecast


class Outlook:
    """Starts each part as soon as what it needs is known. The backtest needs no fit."""

    def __init__(self, pool: Workers, child: Child, tested: bool) -> None:
        self._pool, self._child, self._tested = pool, child, tested
        self._backtest: Future[tuple[Backtest, Widening]] | None = None

    def start_backtest(self, log: Log | Fitted, fitting: Mapping[str, Any], horizon: float) -> None:
        """Unless it has been started, or is not wanted."""
        if self._backtest is None and self._tested:
            fitted = isinstance(log, Fitted)
            recipe = (
                Recipe.of(log) if fitted else Recipe.before_fit(log, fit_arguments(log, fitting))
            )
            self._backtest = self._pool.submit(
                backtest_in, self._child, recipe, horizon, self._pool.checkpoint
            )

    def start_forecast(self, fitted: Fitted, horizon: float) -> None:
        """The backtest too, if it has not been started."""
        self.start_backtest(fitted, {}, horizon)
        self._fitted, self._horizon = fitted, horizon
        self._prediction = self._pool.submit(predict, fitted, horizon)

    def start_draws(self, count: int, key: PRNGKeyArray, opinions: bool) -> None:
        """After `start_forecast`. Most of the work is done before the backtest is asked for."""

        def drawn() -> Posterior:
            self._prediction.result()  # The fit's caches serve one thread at a time.
            stop = self._pool.checkpoint
            return draw_posterior(
                self._fitted, lambda: self._widened()[1], count, key, opinions, stop
            )

        self._draws = self._pool.submit(drawn)

    def forecast(self, progress: Progress) -> Forecast:
        """Wait for it."""
        if self._tested:
            progress(STAGE, 0, 0)
        return Forecast(self._fitted, self._horizon, *self._widened())

    def draws(self, progress: Progress) -> Posterior:
        """Wait for them."""
        progress("Drawing models", 0, 0)
        return self._draws.result()

    def _widened(self) -> tuple[Backtest, Prediction]:
        record, widening = untested(self._horizon), Widening()
        if self._backtest is not None:
            record, widening = self._backtest.result()
        return record, self._prediction.result().widened(widening)


@contextmanager
def outlook(*, backtest: bool) -> Iterator[Outlook]:
    """One whose work ends with the block."""
    with workers(2) as pool, started(backtest) as child:
        try:
            yield Outlook(pool, child, backtest)
        finally:
            pool.stopped.set()
