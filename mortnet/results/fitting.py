"""`mortnet.fit` and `mortnet.load`."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

from mortnet.actuarial.experience.experience import Experience, Names
from mortnet.actuarial.experience.panels import is_standard_table, panel_of
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.adjustments.shocks.years import ShockYears
from mortnet.core.model import Model
from mortnet.core.registry import STANDARD_TABLE, clone
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource
from mortnet.data.populations import Populations
from mortnet.errors import warn
from mortnet.estimation.batches import Context
from mortnet.estimation.checkpoint import read_checkpoint
from mortnet.estimation.estimate import estimate, suited_to
from mortnet.estimation.panel import Panel
from mortnet.estimation.runners import open_runner
from mortnet.files import FilePath
from mortnet.forecasting.estimation_error import check_suits
from mortnet.forecasting.forecaster import Forecaster
from mortnet.results.fit import Fit, PopulationsFit, public_fit
from mortnet.results.fitted_panel import FittedPanel
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.settings.uncertainty import Uncertainty
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions


@overload
def fit(model: str | Model, data: MortalityData, **options: Any) -> Fit: ...
@overload
def fit(model: str | Model, data: Populations, **options: Any) -> PopulationsFit: ...
@overload
def fit(model: str | Model, data: Experience, **options: Any) -> Any: ...
@limit_threads  # type: ignore[misc]
def fit(
    model: str | Model,
    data: MortalityData | Populations | Experience,
    *,
    seed: int = options.SEED,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
    resume_dir: FilePath | None = None,
    trainer: Mapping[str, Any] | None = None,
    shocks: ShockYears = None,
    shock: FadingOptions = None,
    reference: Any = None,
    uncertainty: str | None = None,
    replicates: int = options.REPLICATES,
    covariates: CovariateSource | None = None,
    rating: Names = None,
) -> Fit | PopulationsFit:
    """Fit a model to one or several populations.

    Args:
        model: A model's name, or an instance, which is left unchanged.
        data: One population, several populations, or a scheme's experience.
        seed: The seed of the random starts, and by default of the forecast's paths.
        accelerator: `cpu`, `gpu` or `auto`.
        log_dir: A folder for TensorBoard's curves and pictures; without it nothing is written.
        progress: Show a progress bar on standard error.
        resume_dir: A folder in which a model that is trained by epochs keeps its state until it is done.
            If the process is killed, the same call resumes from that state.
        trainer: Arguments of Lightning's Trainer, such as `callbacks`, `logger`, `devices`, `precision` and
            `max_epochs`; and `validation_years` and `patience`, for early stopping on the last years.
        shocks: Years of temporary excess, to be kept out of the trend: a list or "2020-2022", `auto` to find
            them, or `none`. The default is `auto` for `auto`, `local_trend` and `apci`, and otherwise `none`.
        shock: How the last year's excess fades: a preset's name, or a mapping with any of `preset`,
            `half_life` and `lasting`. Its keys `frequency` and `size` put future shocks into the paths.
        reference: A large population. The model is fitted to that, and the `data` are a smooth ratio to it.
            It may be a standard table from `mortnet.basis`, whose own rates then take the model's place.
        uncertainty: `laplace` or `bootstrap`, for paths that include the error of the estimated parameters.
            That error is computed at the first forecast.
        replicates: The number of refits in that bootstrap.
        covariates: A file or a DataFrame of drivers in past and future years, for `Model.covariate`. It has
            `year`, perhaps `age` and the populations' names, and a column for each covariate.
        rating: The rating factors of an `Experience` against its reference: `amount`, and any columns of
            categories. The default is any `amount`, and `[]` is none.

    Example:
        >>> fit = mortnet.fit("lc", mortnet.simulate())
        >>> fit.forecast(horizon=20).life_expectancy(age=65)
    """
    model = clone(model)
    if is_standard_table(reference):
        model = clone(STANDARD_TABLE)
    seed = option("seed", seed)
    shock_options = ShockOptions.of(shocks, shock)
    error_options = Uncertainty.of(uncertainty, replicates)
    panel = suited_to(model, panel_of(data, reference, rating, covariates))
    shock_options.check(panel.modelled)
    check_suits(error_options, model, panel.modelled)
    warn(panel.notices)
    with open_runner(TrainerOptions(accelerator, log_dir, progress, resume_dir, trainer)) as runner:
        result = fit_panel(model, panel, Context(runner, seed, shock_options, error_options))
    warn(result.notices)
    return result


def fit_panel(model: Model, panel: Panel, context: Context) -> Fit | PopulationsFit:
    """Fit a model to a panel that `suited_to` has checked, and log the model's pictures."""
    runner = context.runner
    started = time.perf_counter()
    fitted = replace(estimate(model, [panel], context)[0], seconds=time.perf_counter() - started)
    result = public_fit(FittedPanel(Forecaster(fitted, runner.options), runner.warnings))
    for description in result._descriptions:
        runner.log_pictures(description)
    return result


@limit_threads
def load(
    path: FilePath,
    *,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
    trainer: Mapping[str, Any] | None = None,
) -> Any:
    """Return the `Fit` or `PopulationsFit` that was saved. No code in the file is run.

    The other arguments are those of `mortnet.fit`, for the paths and for any refits that a forecast needs.
    """
    saved = read_checkpoint(path)
    trainer_options = TrainerOptions(accelerator, log_dir, progress, trainer=trainer)
    result = public_fit(FittedPanel(Forecaster(saved, trainer_options)))
    warn(result.notices)
    return result
