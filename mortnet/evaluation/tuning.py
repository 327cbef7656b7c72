"""`mortnet.tune` and its result."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mortnet.actuarial.experience.experience import Experience, Names
from mortnet.actuarial.experience.panels import modelled_panel_of
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.adjustments.shocks.years import ShockYears
from mortnet.core.model import Model
from mortnet.core.registry import clone, saved_name
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource
from mortnet.data.populations import Populations
from mortnet.errors import counted, warn
from mortnet.estimation.batches import Context
from mortnet.estimation.estimate import suited_to
from mortnet.estimation.runners import open_runner
from mortnet.evaluation.best_file import read_best, write_best
from mortnet.evaluation.choosing import choose
from mortnet.evaluation.plan import Choice, plan_tuning
from mortnet.files import FilePath
from mortnet.forecasting.estimation_error import check_suits
from mortnet.notices import Notice, as_strings
from mortnet.results.fitting import fit_panel
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.settings.uncertainty import Uncertainty
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The outcome of a search. Made by `mortnet.tune`.

    Attributes:
        fit: The best settings fitted to all the years, as a `Fit` or a `PopulationsFit`.
        best: The values chosen for the settings that were searched.
        score: The chosen settings' mean error over the folds, by `cv.metric`. Under `cv=block` it is the mean
            square.
        seconds: The time that it took.
        notices: The warnings, as `Notice` objects.
        cv: How the score was measured, as `best.yaml` records it.
    """

    fit: Any
    best: dict[str, Any]
    score: float
    seconds: float
    notices: tuple[Notice, ...]
    _table: pd.DataFrame
    cv: dict[str, Any]
    _model: Model

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `notices`."""
        return as_strings(self.notices)

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `cv.csv`, best first."""
        return self._table.copy()

    def save_settings(self, path: FilePath) -> None:
        """Write `best.yaml`, which `mortnet.load_settings` and the command's `settings=` read."""
        write_best(path, saved_name(self._model), self.fit.settings, self.cv)

    def __repr__(self) -> str:
        return f"Tuning({self.fit.model.name}, score {self.score:.4g}, best {self.best})"


@limit_threads
def tune(
    model: str | Model,
    data: MortalityData | Populations | Experience,
    horizon: int = options.HORIZON,
    *,
    grid: Mapping[str, Any] | None = None,
    cv: Choice = None,
    search: Choice = None,
    jump_off: str = options.JUMP_OFF,
    seed: int = options.SEED,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
    resume_dir: FilePath | None = None,
    trainer: Mapping[str, Any] | None = None,
    shocks: ShockYears = None,
    shock: FadingOptions = None,
    reference: MortalityData | Populations | None = None,
    uncertainty: str | None = None,
    replicates: int = options.REPLICATES,
    covariates: CovariateSource | None = None,
    rating: Names = None,
) -> Tuning:
    """Cross-validate a model's grid, and fit the best settings to all the years.

    Args:
        model: A name or an instance. Settings that an instance was given are held fixed.
        horizon: The years that each fold is validated on.
        grid: Lists of values, which replace or add to the axes of the model's own grid.
        cv: A config of `conf/cv`, by name or as changes such as `{"folds": 3}` to the
            model's default, which for most is `rolling_origin`.
        search: A config of `conf/search`: `coarse_to_fine`, or `published` for the whole grid.
        jump_off: The jump-off with which candidates are scored.

    The other arguments are those of `mortnet.fit`. With a `reference`, the reference is scored.
    Several populations get the same settings, by the mean of their scores.
    """
    model = clone(model)
    jump_off = option("jump_off", jump_off)
    seed = option("seed", seed)
    panel = modelled_panel_of(data, reference, rating, covariates)
    plan = plan_tuning(
        model.spec, model.given, panel.modelled, horizon, {} if grid is None else grid, cv, search
    )
    shock_options = ShockOptions.of(shocks, shock)
    error_options = Uncertainty.of(uncertainty, replicates)
    shock_options.check(panel.modelled)
    check_suits(error_options, model, panel.modelled)
    warn(panel.notices)
    started = time.perf_counter()
    with open_runner(TrainerOptions(accelerator, log_dir, progress, resume_dir, trainer)) as runner:
        context = Context(runner, seed, shock_options, error_options)
        chosen = choose(model, panel.modelled, plan, jump_off, context)
        runner.log_series("cv/log_mse_by_horizon", chosen.by_horizon)
        runner.announce("best settings")
        best = clone(model, **chosen.settings)
        fit = fit_panel(best, suited_to(best, panel), context)
    messages = (*chosen.warnings, *_assumption_warnings(model, chosen.settings, horizon))
    warn([*fit.notices, *messages])
    record = plan.cv | {"horizon": int(horizon), "jump_off": jump_off, "seed": seed, "score": chosen.score}
    record |= {"search": plan.search["name"], "candidates": len(chosen.table)}
    seconds = time.perf_counter() - started
    return Tuning(fit, chosen.settings, chosen.score, seconds, messages, chosen.table, record, model)


def _assumption_warnings(model: Model, chosen: Mapping[str, Any], horizon: int) -> list[Notice]:
    """Warn if a search has changed an assumption about the long run."""
    usual = model.spec.defaults
    basis = f"on forecasts of {counted(horizon, 'year')}, which say little about the long run"
    return [
        Notice(
            "assumption",
            f"the search chose model.{key}={chosen[key]} {basis}",
            f"for a long forecast or an annuity, compare it with {usual[key]}",
            plain=f"the search chose {chosen[key]} for the setting {key.replace('_', ' ')} {basis}",
        )
        for key in model.spec.having("assumption")
        if chosen.get(key, usual[key]) != usual[key]
    ]


def load_settings(path: FilePath) -> Model:
    """Return the unfitted model that a `best.yaml` describes."""
    name, settings = read_best(path)
    return clone(name, **settings)
