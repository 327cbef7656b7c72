"""Learns the constants of the trend filter, by gradient through the filter on its errors of forecast."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from mortnet._version import __version__
from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.adjustments.shocks.years import ShockYears
from mortnet.core.batch import Batch
from mortnet.core.model import Model
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import name_of
from mortnet.data.log_rates import HALF_A_DEATH, log_rates
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, listing, warn
from mortnet.estimation.estimate import remove_shocks
from mortnet.estimation.runners import open_runner
from mortnet.files import FilePath
from mortnet.kernels.progress import finished
from mortnet.modelling.hindcasts import NO_ERROR, count_weights, following
from mortnet.settings import options
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions
from mortnet.trend.age_dynamics import Constants, Number
from mortnet.trend.defaults import DAMPING, RISE_DAMPING
from mortnet.trend.filtering import TrendFilter
from mortnet.trend.priors import CHOSEN, CONSTANTS, KINDS, USUAL_PRIOR, Prior, as_prior, with_fixed

# Forecasts reach this many years, from each origin that has this many periods of data: for all causes, and
# by cause, whose series are shorter.
_HORIZON = 30
_HISTORY = (15, 8)
# An origin this many years before the last counts half as much.
_HALF_LIFE = 15.0
# The error at these ages has this share of the loss, and the error at all ages has the rest.
_PENSION_AGES = (50, 96)
_PENSION_SHARE = 0.4
# The log of the error at fewer ages is too noisy to learn from.
_FEWEST_PENSION_AGES = 5
# The forecast must respond to its data. If all past rates had fallen faster by `_TILT` a year, the forecast
# of the next `_TILT_YEARS` must take up the share `_LEAST_FOLLOWED` of that. If the data are too few for this
# share, the share at the start of training is required. Without this constraint, training learns that slow
# decades are followed by fast ones, as they were in the training data.
_TILT = 0.015
_TILT_YEARS = 5
_LEAST_FOLLOWED = 0.55
# The penalty for moving a constant by a factor of e. The loss is the log of a squared error.
_RIDGE = 0.008
# The scale of each constant's change in training, where it is not 1. The factors by age are the least known.
_FREEDOM = {
    "improvement.child": 2.5,
    "improvement.young": 2.5,
    "fading.old": 2.0,
    "taper.end": 0.05,
    **dict.fromkeys(CHOSEN, 0.0),
}
# Two trends are scored: the default model's main member, and with this weight the plain trend.
_PLAIN_WEIGHT = 0.25
_EPOCHS = 8
_BATCH_SIZE = 2
_LEARNING_RATE = 0.03
# The loss is about -4, so this share of it is under half a per cent of the error.
_TOLERANCE = 0.001


class PriorModule(nn.Module):
    """Holds the filter's constants, as factors on the constants that training starts from."""

    start: Tensor
    freedom: Tensor
    limits: Tensor

    def __init__(self, start: Mapping[str, float]) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros(len(CONSTANTS), dtype=torch.float64))
        self.register_buffer("start", self.change.new_tensor([start[name] for name in CONSTANTS]))
        self.register_buffer(
            "freedom", self.change.new_tensor([_FREEDOM.get(name, 1.0) for name in CONSTANTS])
        )
        self.register_buffer("limits", self.change.new_tensor([*CONSTANTS.values()]).T.contiguous())

    def forward(self) -> dict[str, Tensor]:
        values = (self.start * (self.freedom * self.change).exp()).clamp(*self.limits)
        return dict(zip(CONSTANTS, values, strict=True))


def _forecasts(
    windows: Windows, deaths: Tensor, exposure: Tensor, prior: Constants, steps: int, *, plain: bool
) -> Tensor:
    """Return a trend's log rates [origin, cause, age, step] from all the `origins`."""
    data = windows.data[0]
    lengths = origins(data)
    damping, rise = (DAMPING, RISE_DAMPING) if plain else (prior["damping"], prior["rise_damping"])
    long_run: Number | Literal["own"] = "own" if plain else prior["long_run"]
    trend_filter = TrendFilter.tending_to(long_run, windows, deaths.new_ones(1), damping, not plain, prior)
    trend = finished(trend_filter.follow(deaths[..., : lengths[-1]], exposure[..., : lengths[-1]])).trend
    at_origins = trend.at(windows.length.new_tensor(lengths) - 1, 0)
    return at_origins.project(steps, data.year_step, damping, rise, trend_filter.cohort_course)


def forecast_error(
    data: MortalityData, prior: Constants, device: torch.device, *, plain: bool = False
) -> Tensor:
    """Return a weighted mean, over all origins and horizons, of the log of a trend's squared error.

    Later origins and shorter horizons count more, and so do the pension ages.
    """
    windows = Windows([data], device)
    deaths, exposure = (part[0] for part in weighted_counts(windows))
    length = windows.length.new_tensor(origins(data))
    steps = data.axes.steps(_HORIZON)
    outcome = following(windows.stack(log_rates)[0], length, steps)
    squared = (
        _forecasts(windows, deaths, exposure, prior, steps, plain=plain) - outcome.nan_to_num()
    ).square()
    weight = count_weights(deaths, length) * ~outcome.isnan()
    recency = 0.5 ** (data.year_step * (length[-1] - length).to(deaths) / _HALF_LIFE)
    importance = recency[:, None] * deaths.new_ones(steps).cumsum(0).rsqrt()
    at_all_ages = _mean_log(squared, weight, importance)
    is_pensioner = (windows.middle > _PENSION_AGES[0]) & (windows.middle < _PENSION_AGES[1])
    weight = weight * is_pensioner[:, None]
    if weight.any(-1).any(0).any(0).sum() < _FEWEST_PENSION_AGES:
        return at_all_ages
    return at_all_ages.lerp(_mean_log(squared, weight, importance), _PENSION_SHARE)


def _mean_log(squared: Tensor, weight: Tensor, importance: Tensor) -> Tensor:
    """Average squared errors [origin, cause, age, step] over the cells, and then their logs over the rest."""
    total = weight.sum((1, 2))
    mean = (weight * squared).sum((1, 2)) / total.where(total > 0, 1.0)
    importance = importance * (total > 0)
    return (importance * mean.clamp(min=NO_ERROR).log()).sum() / importance.sum()


def followed_share(data: MortalityData, prior: Constants, device: torch.device) -> Tensor:
    """Return the share of a faster improvement throughout the past that the next years' forecast takes up."""
    windows = Windows([data], device)
    deaths, exposure = (part[0] for part in weighted_counts(windows))
    years = data.year_step * torch.ones_like(deaths[0, 0]).cumsum(0)
    steps = data.axes.steps(_TILT_YEARS) + 1
    usual, faster = (
        _forecasts(windows, deaths, each_exposure, prior, steps, plain=False)[-1]
        for each_exposure in (exposure, exposure * (_TILT * years).exp())
    )
    followed = (usual - faster).diff().mean(-1) / (data.year_step * _TILT)
    recent = deaths[..., origins(data)[-1] - 1] + HALF_A_DEATH
    return (recent * followed).sum() / recent.sum()


def origins(data: MortalityData) -> list[int]:
    """Return the lengths of the windows that end in a year with data, and have another after them."""
    return (np.flatnonzero(years_with_data(data))[_HISTORY[data.axes.by_cause] - 1 : -1] + 1).tolist()


class _Learner(Model):
    """A model whose parameters are the prior's constants. Each training example is one population."""

    name = "the prior"

    def __init__(self, start: Mapping[str, float], epochs: int) -> None:
        super().__init__()
        self.prior = PriorModule(start)
        self._epochs = epochs
        self._start = with_fixed(start)
        self._followed_at_start: dict[int, float] = {}

    @property
    def trainer_defaults(self) -> Mapping[str, Any]:
        return {
            "max_epochs": _EPOCHS,
            "batch_size": _BATCH_SIZE,
            "gradient_clip_val": 1.0,
            "tolerance": _TOLERANCE,
        }

    @property
    def setting_values(self) -> dict[str, Any]:
        """The values that tell this training's saved state from another's."""
        return {"start": self.prior.start.tolist(), "epochs": self._epochs}

    def build(self, batch: Batch) -> None:
        """Do nothing, since the parameters do not depend on the data."""

    def examples(self, batch: Batch) -> Sequence[Tensor]:
        return [torch.arange(len(batch.data), device=batch.device)]

    def loss(self, batch: Batch) -> Tensor:
        prior = with_fixed(self.prior())
        positions = batch.examples[0].tolist()
        tables = [batch.data.members[at] for at in positions]
        errors = [
            forecast_error(data, prior, batch.device)
            + _PLAIN_WEIGHT * forecast_error(data, prior, batch.device, plain=True)
            for data in tables
        ]
        followed = torch.stack([followed_share(data, prior, batch.device) for data in tables])
        least = followed.new_tensor([self._least_followed(batch, at) for at in positions])
        shortfall = (least - followed).clamp(min=0)
        penalty = shortfall.square().mean() + _RIDGE * self.prior.change.square().sum()
        return torch.stack(errors).mean() / (1 + _PLAIN_WEIGHT) + penalty

    def _least_followed(self, batch: Batch, position: int) -> float:
        """Return the `followed_share` that the population at this position must keep."""
        if position not in self._followed_at_start:
            share = followed_share(batch.data.members[position], self._start, batch.device)
            self._followed_at_start[position] = float(share)
        return min(_LEAST_FOLLOWED, self._followed_at_start[position])

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.parameters(), _LEARNING_RATE)
        return [adam], [torch.optim.lr_scheduler.CosineAnnealingLR(adam, self._epochs)]


@limit_threads
def train_prior(
    data: MortalityData | Populations | Sequence[MortalityData],
    start: Prior | FilePath = USUAL_PRIOR,
    *,
    seed: int = options.SEED,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
    resume_dir: FilePath | None = None,
    trainer: Mapping[str, Any] | None = None,
    shocks: ShockYears = None,
) -> Prior:
    """Learn the constants of `auto` and `local_trend` from how well they forecast within these data.

    Tables by cause and tables of all causes each have constants of their own. Those of a kind that is not
    among the data stay as they were. The other arguments are those of `mortnet.fit`.

    Args:
        data: Populations, which may differ in their ages, causes and years.
        start: The prior to start from. The constants depart from it only as far as the data support.

    Example:
        >>> prior = mortnet.train_prior(mortnet.simulate(), trainer={"max_epochs": 5})
        >>> mortnet.fit(mortnet.models.Auto(prior=prior), mortnet.simulate(seed=1))
    """
    prior = as_prior("start", start)
    seed = options.option("seed", seed)
    given = dict(trainer or {})
    whole = _as_populations(data)
    shock_options = ShockOptions.of(shocks, None).by_default("auto")
    shock_options.check(whole)
    epochs = given.get("max_epochs", _EPOCHS)
    if given.get("validation_years") or not (isinstance(epochs, int) and epochs > 0):
        raise MortnetError("a prior needs trainer.max_epochs of 1 or more, and takes no validation_years")
    if not str(given.get("precision", 64)).startswith("64"):
        raise MortnetError("the filter needs float64; leave out trainer.precision")
    short = [name_of(label) for label, table in whole.items() if not origins(table)]
    needed = f"over {_HISTORY[0]} periods with data, or {_HISTORY[1]} by cause"
    if len(short) == len(whole):
        raise MortnetError(f"a prior needs {needed}, and {whole.source} has fewer")
    messages = [f"left out, as a prior needs {needed}: {listing(short)}"] if short else []
    with open_runner(TrainerOptions(accelerator, log_dir, progress, resume_dir, trainer)) as runner:
        for by_cause, kind in enumerate(KINDS):
            own = {
                label: table
                for label, table in whole.items()
                if table.axes.by_cause == by_cause and origins(table)
            }
            if not own:
                continue
            learner = _Learner(prior.constants[kind], epochs)
            adjusted = tuple(remove_shocks(learner, table, shock_options)[0] for table in own.values())
            runner.announce("prior")
            runner.train_on(learner, Populations(whole.by, tuple(own), adjusted, whole.source), seed)
            if not learner.converged:
                messages.append(f"the loss for {kind} had not levelled off; raise trainer.max_epochs")
            with torch.no_grad():
                values = {name: float(f"{value:.4g}") for name, value in learner.prior().items()}
            years = [year for table in adjusted for year in table.axes.years]
            provenance = {
                "data": f"{whole.source}{' (simulated)' if whole.simulated else ''}",
                "populations": "; ".join(map(name_of, own)),
                "years": f"{min(years)}-{max(years)}",
                "start": "a Prior" if isinstance(start, Prior) else Path(start).name,
                "epochs": epochs,
                "seed": seed,
                "mortnet_version": __version__,
            }
            prior = prior._with_kind(kind, values, provenance)
    warn([*messages, *runner.warnings])
    return prior


def _as_populations(data: object) -> Populations:
    if isinstance(data, Populations):
        return data
    tables = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not tables or not all(isinstance(table, MortalityData) for table in tables):
        raise MortnetError("a prior is learnt from what mortnet.read gives, or from a list of single tables")
    labels = tuple((str(at + 1),) for at in range(len(tables)))
    return Populations(
        ("table",), labels, tables, listing([*dict.fromkeys(table.source for table in tables)])
    )
