"""`mortnet.fit` and `mortnet.load`."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, overload

from mortnet.adjustments.reference.alignment import aligned
from mortnet.adjustments.reference.matching import to_be_modelled
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.adjustments.shocks.term import ShockOptions, shock_adjusted
from mortnet.adjustments.shocks.years import ShockYears
from mortnet.core.model import Model
from mortnet.core.needs import check_needs
from mortnet.core.registry import clone
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import warn
from mortnet.estimation.checkpoint import Checkpoint, read_checkpoint
from mortnet.estimation.offsets import with_estimated_terms
from mortnet.estimation.populations import Fitted, fit_populations
from mortnet.estimation.runners import open_runner
from mortnet.files import FilePath
from mortnet.results.fit import Fit
from mortnet.results.populations_fit import PopulationsFit
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions

if TYPE_CHECKING:
    from mortnet.training.runner import Runner


@overload
def fit(model: str | Model, data: MortalityData, **options: Any) -> Fit: ...
@overload
def fit(model: str | Model, data: Populations, **options: Any) -> PopulationsFit: ...
@limit_threads  # type: ignore[misc]
def fit(
    model: str | Model,
    data: MortalityData | Populations,
    *,
    seed: int = options.SEED,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
    resume_dir: FilePath | None = None,
    trainer: Mapping[str, Any] | None = None,
    shocks: ShockYears = None,
    shock: FadingOptions = None,
    reference: MortalityData | Populations | None = None,
) -> Fit | PopulationsFit:
    """Fit a model to one or several populations. It is a name, or an instance, which is left unchanged.

    Args:
        seed: Of the random starts, and by default of the forecast's paths.
        accelerator: `cpu`, `gpu` or `auto`.
        log_dir: A folder for TensorBoard's curves and pictures; without it nothing is written.
        progress: Show a progress bar on standard error.
        resume_dir: A folder in which a model that is trained by epochs keeps its state until it is done, and
            from which the same call goes on after being killed.
        trainer: Arguments of Lightning's Trainer, such as `callbacks`, `logger`, `devices`, `precision` and
            `max_epochs`; and `validation_years` and `patience`, for early stopping on the last years.
        shocks: Years of passing excess, to be kept out of the trend: a list or "2020-2022", `auto` to find
            them, or `none`. By default `auto` for the default model and its trend, and else `none`.
        shock: How the last year's excess fades: a preset's name, or a mapping with any of `preset`,
            `half_life` and `lasting`. Its keys `frequency` and `size` put future shocks into the paths.
        reference: A large population. The model is fitted to that, and the `data` are a smooth ratio to it.

    Example:
        >>> fit = mortnet.fit("lc", mortnet.simulate())
        >>> fit.forecast(horizon=20).life_expectancy(age=65)
    """
    model = clone(model)
    seed = option("seed", seed)
    treatment = ShockOptions.of(shocks, shock)
    modelled = to_be_modelled(data, reference)
    check_needs(model.spec, model.given, modelled)
    treatment.check(modelled)
    with open_runner(TrainerOptions(accelerator, log_dir, progress, resume_dir, trainer)) as runner:
        result = fit_with(runner, model, data, seed, treatment, reference)
    warn(result.warnings)
    return result


def fit_with(
    runner: "Runner",
    model: Model,
    data: MortalityData | Populations,
    seed: int,
    treatment: ShockOptions,
    reference: MortalityData | Populations | None,
) -> Fit | PopulationsFit:
    """Fit an unfitted model to all the years."""
    if isinstance(data, Populations):
        fitted_all = fit_populations(runner, model, data, seed, treatment, reference)
        several = PopulationsFit(fitted_all, runner.options, runner.warnings)
        for description in several.descriptions:
            runner.log_pictures(description)
        return several
    started = time.perf_counter()
    experience = None
    if isinstance(reference, MortalityData):
        experience, data = aligned(data, reference)
    term = treatment.by_default(model.default_shocks).term(model.masked(data))
    windows = Windows([shock_adjusted(data, term)], runner.device)
    fitted = with_estimated_terms(runner.train(model, windows, seed)[0], term, data, experience)
    result = Fit(
        Checkpoint(fitted, data, seed, time.perf_counter() - started, experience),
        runner.options,
        runner.warnings,
    )
    for description in result.descriptions:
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
    """The `Fit` or `PopulationsFit` that was saved. No code in the file is run.

    The other arguments are those of `mortnet.fit`, for the paths and for any refits that a forecast needs.
    """
    saved = read_checkpoint(path)
    running = TrainerOptions(accelerator, log_dir, progress, trainer=trainer)
    result = PopulationsFit(saved, running) if isinstance(saved, Fitted) else Fit(saved, running)
    warn(result.warnings)
    return result
