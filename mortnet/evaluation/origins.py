"""One model at its origins. A fit and its tuning are given the years up to their origin, and nothing else."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

import pandas as pd
import torch

from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm, shock_adjusted
from mortnet.core.model import Hindcasts, Model, definer
from mortnet.core.registry import clone
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes, Floats
from mortnet.data.checks import check_fittable
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label
from mortnet.errors import FileError, MortnetError, one_line
from mortnet.estimation.offsets import with_estimated_terms
from mortnet.evaluation.choosing import Chosen
from mortnet.evaluation.metrics import Outcomes
from mortnet.forecasting.drawing import simulated_rates
from mortnet.forecasting.intervals import bands
from mortnet.forecasting.plausibility import band_warnings, few_deaths_warnings, runaway_warnings
from mortnet.forecasting.point import project_point
from mortnet.forecasting.refitting import refitted_hindcasts, usable, wants_calibration
from mortnet.kernels.batching import chunks
from mortnet.kernels.progress import LinAlgError
from mortnet.results.fit_warnings import (
    convergence_warnings,
    describe_experience,
    of_reference,
    table_warnings,
)
from mortnet.training.runner import Runner

# A window holds a few arrays of the size of the data; the solvers cut their own work to size.
_COPIES = 16


@dataclass
class Trial:
    """One model at one origin."""

    #: One population's or several.
    training: Any
    origin: int
    #: If those are a reference: the experience up to the same origin.
    experience: Any = None
    tuned: dict[str, Any] = field(default_factory=dict)
    status: str = "ok"
    messages: list[str] = field(default_factory=list)
    errors: dict[str, Floats] = field(default_factory=dict)
    #: The labels and the errors [cause, age, step] of its cells; and any terms that the model chose.
    cells: tuple[Axes, Floats] | None = None
    terms: pd.DataFrame | None = None
    #: Whether its intervals were to be calibrated, and could not be.
    uncalibrated: bool = False
    #: Which of several populations, or of their sums, it is of.
    population: Label = ()

    def fail(self, reason: object) -> None:
        self.status = "failed"
        self.messages = [one_line(reason)]


@contextmanager
def on_failure(record: Callable[[Exception], None]) -> Iterator[None]:
    """Records a refusal or a numerical breakdown. A lack of memory, time or disk must end the backtest."""
    try:
        yield
    except FileError:
        raise
    except (MortnetError, LinAlgError) as error:
        record(error)


def tune_at(windows: list[Trial], retune: bool, choice: Callable[[Any], Chosen]) -> None:
    """Choose each window's settings from its own years, or else from those of the first."""
    for window in windows if retune else windows[:1]:
        with on_failure(window.fail):
            chosen = choice(window.training)
            window.tuned = chosen.settings
            window.messages = list(chosen.warnings)
    for window in () if retune else windows[1:]:
        window.tuned = windows[0].tuned
        window.status = windows[0].status
        window.messages = [*windows[0].messages]


@dataclass(frozen=True)
class Scorer:
    outcomes: Outcomes
    horizon: int
    forecasting: dict[str, Any]
    intervals: bool
    calibrate: bool | str
    runner: Runner
    treatment: ShockOptions
    _last: dict[Hashable, tuple[Windows, list[ShockTerm | None]]] = field(default_factory=dict)
    _warned: dict[Hashable, list[str]] = field(default_factory=dict)

    def score(self, model: Model, windows: list[Trial]) -> list[Trial]:
        """Origins with the same settings are one batch."""
        self.runner.announce("backtest")
        for tuned, group in groupby(
            (window for window in windows if window.status != "failed"), lambda window: window.tuned
        ):
            alike = list(group)
            for chunk in chunks(len(alike), _COPIES * self.outcomes.data.rates.nbytes, self.runner.device):
                self._score_batch(clone(model, **tuned), alike[chunk])
        return windows

    def _batch(self, model: Model, windows: list[Trial]) -> tuple[Windows, list[ShockTerm | None]]:
        """Without their excess, and their shock terms. The last are kept, for the next model to share."""
        treatment = self.treatment.by_default(model.default_shocks)
        masks = definer(model, "masked") is not Model and treatment.shocks != "none"
        key = tuple(window.origin for window in windows), treatment, model if masks else None
        if key not in self._last:
            self._last.clear()
            wanted: Literal["intervals", "points"] = "intervals" if self.intervals else "points"
            terms = [treatment.term(model.masked(window.training)) for window in windows]
            calm = [
                shock_adjusted(window.training, term) for window, term in zip(windows, terms, strict=True)
            ]
            self._last[key] = Windows(calm, self.runner.device, wanted), terms
        return self._last[key]

    def _score_batch(self, model: Model, windows: list[Trial]) -> None:
        def one_by_one(_: Exception) -> None:
            for window in windows:
                self._score_batch(model, [window])

        with on_failure(one_by_one if len(windows) > 1 else windows[0].fail):
            for window in windows:
                check_fittable(window.training)
            batch, terms = self._batch(model, windows)
            fits = self.runner.train(model, batch, seed := self.forecasting["seed"])
            ahead = self.runner.forecaster(fits, batch, batch.axes.steps(self.horizon), seed)
            for at, window in enumerate(windows):
                with on_failure(window.fail):
                    fit = fits[at]
                    forecaster = with_estimated_terms(
                        fit if ahead is fits else ahead[at], terms[at], window.training, window.experience
                    )
                    self._score_one(fit, forecaster, window, batch.data[at], terms[at])

    def _hindcasts(self, model: Model, window: Trial, training: MortalityData) -> Hindcasts | None:
        if not wants_calibration(model, self.calibrate):
            return None
        options = self.forecasting["jump_off"], self.forecasting["seed"], self.runner
        made, messages = usable(
            model.own_hindcasts() or refitted_hindcasts(model, training, *options), model.name
        )
        window.messages = window.messages + messages
        window.uncalibrated = made is None
        return made

    def _table_warnings(self, model: Model, window: Trial, term: ShockTerm | None) -> list[str]:
        """Return the warnings of an origin's data, which most models share."""
        if (seen := model.masked(window.training)) is not window.training:
            return table_warnings(seen, term)
        key = window.origin, term and tuple(term.shock_years.tolist())
        if key not in self._warned:
            self._warned[key] = table_warnings(seen, term)
        return self._warned[key]

    def _score_one(
        self, model: Model, ahead: Model, window: Trial, training: MortalityData, term: ShockTerm | None
    ) -> None:
        """`training` is without any excess."""
        data = self.outcomes.data
        outcomes = self.outcomes
        years = slice(
            len(training.years), min(len(training.years) + data.axes.steps(self.horizon), len(data.years))
        )
        steps = years.stop - years.start
        errors = {}
        rates, expectancy = project_point(ahead, training, steps, self.forecasting["jump_off"])
        with torch.no_grad():
            description = model.describe(training)
            window.terms = description.chosen_terms(steps)
            messages = [*description.warnings(), *self._table_warnings(model, window, term)]
        if window.experience is not None:
            own = describe_experience(ahead, window.training, window.experience).warnings()
            messages = [*of_reference(messages), *own]
        window.messages = [*window.messages, *messages, *convergence_warnings(model, model.name)]
        hindcasts = self._hindcasts(model, window, training) if self.intervals else None
        axes = training.axes.future(steps * training.year_step).with_total()
        window.messages += runaway_warnings(window.training, axes, rates)
        window.messages += model.forecast_warnings(steps * training.year_step, self.forecasting["jump_off"])
        if self.intervals:
            drawing: dict[str, Any] = self.forecasting | {"hindcasts": hindcasts}
            level = drawing.pop("level")
            point = torch.from_numpy(rates[: len(data.causes)])
            paths = simulated_rates(
                ahead, training, rates, device=self.runner.device, experience=window.experience, **drawing
            )
            found = bands(training, point, paths, level, slice(1))
            errors = outcomes.interval_errors(years, *found, level)
            window.messages += few_deaths_warnings(training) if hindcasts is None else []
            window.messages += band_warnings(training, axes, *found, drawing["interval"])
        window.cells = data.axes, outcomes.log_errors(years, rates)
        window.errors = outcomes.point_errors(years, rates, expectancy[0]) | errors
        window.status = "ok" if model.converged and ahead.converged else "not converged"
