"""Learns the constants of the trend filter, by gradient through the filter on its errors of forecast."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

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
from mortnet.data.log_rates import log_rates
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
from mortnet.trend.age_dynamics import Constants
from mortnet.trend.defaults import DAMPING, LONG_RUN_RATE, RISE_DAMPING
from mortnet.trend.filtering import TrendFilter
from mortnet.trend.priors import CONSTANTS, KINDS, USUAL_PRIOR, Prior, as_prior, with_fixed

# Forecasts reach this many years, from each origin that has this many periods of data: for all causes, and
# by cause, whose series are shorter.
_HORIZON = 15
_HISTORY = (15, 8)
# The loss is the log of a squared error. A constant must lower it by this much to move by a factor of e.
_PULL = 0.02
# Little is known beforehand of the improvements at young ages, so they move this much more freely.
_FREEDOM = {"improvement.child": 2.5, "improvement.young": 2.5}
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


def forecast_error(
    data: MortalityData, prior: Constants, device: torch.device, *, plain: bool = False
) -> Tensor:
    """Return the mean, over all origins and horizons, of the log of a trend's squared error of log rates."""
    windows = Windows([data], device)
    lengths = origins(data)
    deaths, exposure = (part[0] for part in weighted_counts(windows))
    damping, rise = (DAMPING, RISE_DAMPING) if plain else (prior["damping"], prior["rise_damping"])
    trend_filter = TrendFilter(
        windows.middle,
        data.year_step,
        deaths.new_ones(1),
        damping,
        None if plain else LONG_RUN_RATE,
        not plain,
        prior,
    )
    trend = finished(trend_filter.follow(deaths[..., : lengths[-1]], exposure[..., : lengths[-1]])).trend
    length = windows.length.new_tensor(lengths)
    steps = data.axes.steps(_HORIZON)
    forecast = trend.at(length - 1, 0).project(steps, data.year_step, damping, rise, trend_filter.shift)
    outcome = following(windows.stack(log_rates)[0], length, steps)
    weight = count_weights(deaths, length) * ~outcome.isnan()
    total = weight.sum((1, 2))
    squared = (weight * (forecast - outcome.nan_to_num()).square()).sum((1, 2))
    scored = total > 0
    return (squared / total.where(scored, 1.0)).clamp(min=NO_ERROR).log().where(
        scored, 0.0
    ).sum() / scored.sum()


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
        errors = [
            forecast_error(data, prior, batch.device)
            + _PLAIN_WEIGHT * forecast_error(data, prior, batch.device, plain=True)
            for data in (batch.data.members[at] for at in batch.examples[0].tolist())
        ]
        return torch.stack(errors).mean() / (1 + _PLAIN_WEIGHT) + _PULL * self.prior.change.square().sum()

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
        start: The prior from which the constants depart only as far as the data bear out.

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
                **{"epochs": epochs, "seed": seed, "mortnet_version": __version__},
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
