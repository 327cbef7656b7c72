"""The model of a reference that is a standard table: its published rates, with nothing fitted."""

from collections.abc import Iterator
from typing import Self

from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.model import Draws, Model
from mortnet.core.registry import STANDARD_TABLE
from mortnet.data.covariates import PUBLISHED_LOG_RATE
from mortnet.kernels.progress import Solver
from mortnet.notices import Notice


class StandardTable(Model):
    """Gives a table's log rates under its scale of improvements, which its data carry as a covariate."""

    name = STANDARD_TABLE
    estimation_error_only = True
    handles_missing_years = True

    def build(self, batch: Batch) -> None:
        """Make nothing, as there is nothing to estimate."""

    def forward(self, years: Tensor) -> Tensor:
        return self.covariate(PUBLISHED_LOG_RATE, years)[None]

    def solve(self, batch: Batch) -> Solver[None]:
        yield from ()

    def refit(self, batch: Batch) -> Self:
        return self

    def sample(self, draws: Draws) -> Iterator[Tensor]:
        for _ in range(draws.steps):
            yield draws.credible.new_zeros(draws.pairs, *draws.credible.shape)

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return [_NO_TREND_RISK]


_NO_TREND_RISK = Notice(
    "standard_reference",
    "the reference is a standard table, so no model is fitted, its own improvements are taken as certain, "
    "and the intervals hold only the error of the experience",
)
