"""The fit of several populations that users hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from mortnet.actuarial.answers import save_q_of
from mortnet.adjustments.shocks.fading import FadingOptions
from mortnet.core.description import Description
from mortnet.core.joint import IndependentFits
from mortnet.core.model import Model
from mortnet.core.offsets import offsets_of, with_offsets
from mortnet.data.axes import Span
from mortnet.data.labelled import Label, gathered, joined_tables, left_out_warnings, name_of
from mortnet.data.pooling import peer_groups, reported_sums, unaddable
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, warn
from mortnet.estimation.checkpoint import Checkpoint, write_checkpoint
from mortnet.estimation.populations import Fitted
from mortnet.files import FilePath
from mortnet.forecasting.future import KEPT_BYTES
from mortnet.results.company import Company, Place
from mortnet.results.descriptions import EachDescription
from mortnet.results.each import EachAnswers, for_each
from mortnet.results.fit import Fit
from mortnet.results.fit_warnings import untreated_shock_warnings
from mortnet.results.populations_forecast import PopulationsForecast
from mortnet.results.request import Request
from mortnet.results.sums import SumFit
from mortnet.settings import options
from mortnet.settings.options import option
from mortnet.settings.questions import INFANT, KANNISTO
from mortnet.threads import limit_threads_of_methods
from mortnet.training.options import TrainerOptions


@limit_threads_of_methods
class PopulationsFit(EachAnswers[Fit]):
    """A model fitted to several `Populations`. It answers as a `Fit` does, with a column for each name.

    `fit["Tasmania", "female"]` is one population's `Fit`. After the populations, the `labels` have their
    sums, with `all` in place of a name. `fit.model(years)` gives log rates [population, cause, age, year].
    """

    @torch.no_grad()
    def __init__(self, fitted: Fitted, running: TrainerOptions, remarks: Sequence[str] = ()) -> None:
        #: Internal: all that is saved.
        self.checkpoint = fitted
        self.running = running
        self._company = Company(fitted, running)
        self.data = fitted.experience or fitted.data
        self.reference = fitted.experience and fitted.data
        self.by = self.data.by
        self.seed = fitted.seed
        self.seconds = fitted.seconds
        self._fits: dict[Label, Fit] = {label: self._member(at) for at, label in enumerate(self.data.labels)}
        self.model: Model = fitted.model
        if fitted.experience:
            self.model = IndependentFits({label: fit.model for label, fit in self._fits.items()})
        self.converged = bool(fitted.model.converged)
        self.iterations = int(fitted.model.iterations)
        self._sums, lacking = reported_sums(self.data)
        self.labels = (*self.data.labels, *self._sums)
        #: Internal: what a joint model says of itself.
        self.description: Description | None = None
        messages = []
        if self._company.joint:
            self.description = self._company.description
            messages += [*self.description.warnings(), *self._untreated()]
        self._each = EachDescription(
            {label: fit.descriptions for label, fit in self._fits.items()}, self.data
        )
        self.descriptions = [*filter(None, [self.description]), self._each]
        messages += gathered(((label, fit.warnings) for label, fit in self._fits.items()), len(self.data))
        left_out = [*(fitted.data.left_out if fitted.experience else ()), *self.data.left_out]
        self.warnings = (*left_out_warnings(left_out), *messages, *lacking, *remarks)

    def _member(self, position: int) -> Fit:
        fitted = self.checkpoint
        experience = self.checkpoint.experience
        source = fitted.sources[position] if experience else position
        model = fitted.member(source)
        if experience:
            model = with_offsets(model, **offsets_of(model), reference_ratio=fitted.ratios[position])
        own = experience.members[position] if experience else None
        checkpoint = Checkpoint(model, fitted.data.members[source], fitted.seed, fitted.seconds, own)
        return Fit(
            checkpoint,
            self.running,
            place=Place(self._company, source, position, KEPT_BYTES // len(self.data)),
        )

    def _untreated(self) -> Sequence[str]:
        """Warn of a shock that is left in the trend of a pool."""
        fitted = self.checkpoint
        pools = self._company.pools
        said = [
            untreated_shock_warnings(pool, fitted.term(len(fitted.data) + at))
            for at, pool in enumerate(pools)
        ]
        return gathered(zip(peer_groups(fitted.data), said, strict=True))

    def _item(self, position: int) -> Fit:
        if (label := self.labels[position]) not in self._fits:
            inner = (
                []
                if len(self._sums[label]) < len(self.data)
                else [self[each] for each in self._sums if each != label]
            )
            self._fits[label] = self._added(self._sums[label], name_of(label), inner)
        return self._fits[label]

    def parts(self, label: Label) -> tuple[Label, ...]:
        """Internal: the populations in a sum, or else that one."""
        return tuple(self.labels[at] for at in self._sums[label]) if label in self._sums else (label,)

    def sum(self, **labels: Any) -> Fit:
        """The `Fit` of some of the populations as one, such as `fit.sum(region=["NT", "WA"], sex="male")`."""
        if reason := unaddable(self.data, positions := self.data._matching(labels)):
            raise MortnetError(f"these populations cannot be added up, since {reason}")
        return self._added(positions, f"{len(positions)} populations", [])

    def _added(self, positions: Sequence[int], name: str, inner: Sequence[Any]) -> Fit:
        parts = [self._item(at) for at in positions]
        return SumFit(parts, self.data.axes, f"{self.data.source} ({name})", self.running, inner)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting of the model, defaults included."""
        return self.checkpoint.given.setting_values

    @property
    def valuation_year(self) -> int:
        return min(data.axes.years[-1] for data in self.data.members)

    def forecast(
        self,
        horizon: int = options.HORIZON,
        *,
        level: float = options.LEVEL,
        jump_off: str = options.JUMP_OFF,
        interval: str = options.INTERVAL,
        paths: int = options.PATHS,
        calibrate: bool | str = options.CALIBRATE,
        seed: int | None = None,
        shock: FadingOptions = None,
        infant: str = INFANT,
    ) -> PopulationsForecast:
        """As `Fit.forecast`. The horizon counts from the last year of any population."""
        request = Request.of(
            horizon, level, jump_off, interval, paths, calibrate, seed, shock, self.seed, infant
        )
        result = PopulationsForecast.of(self, request)
        warn(result.warnings)
        return result

    def refit_description(self, request: Request) -> Description | None:
        """Internal: what a joint model whose forecast is a fit says of that."""
        refit = self._company.refit(self.data.axes.steps(request.horizon)) if self._company.joint else None
        return None if refit is None else refit.describe(self.checkpoint.calm)  # type: ignore[arg-type]

    fitted = for_each(Fit.fitted)

    def factors(self) -> pd.DataFrame:
        """The table of `factors.csv`. What the populations share has `all` for their names."""
        return (self.description or self._each).factor_table()

    @torch.no_grad()
    def tables(self) -> dict[str, pd.DataFrame]:
        """As `Fit.tables`."""
        own = {label: self[label].tables() for label in self.data}
        return (self.description.tables() if self.description else {}) | joined_tables(self.by, own)

    def simulate(
        self, horizon: int = 100, *, population: float | None = None, seed: int | None = None
    ) -> Populations:
        """As `Fit.simulate`, for each population independently. `population` is the size of each."""
        seed = self.seed if seed is None else option("seed", seed)
        seeds = np.random.SeedSequence(seed).generate_state(len(self.data)) // 2
        members = (
            self[label].simulate(horizon, population=population, seed=int(own))
            for label, own in zip(self.data, seeds, strict=True)
        )
        source = f"populations simulated from {self.model.name} on {self.data.source}"
        return Populations(self.by, self.data.labels, tuple(members), source)

    @property
    def own_data(self) -> Populations:
        """Internal: as `Fit.own_data`."""
        return replace(self.data, members=tuple(self[label].own_data for label in self.data))

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """What `summary.json` says of the fit. `populations` has what is each one's own."""
        data = self.own_data
        each = [self[label].summary() for label in self.data]
        shared = ("model", "seconds", "settings", "seed", "warnings")
        return {
            "model": self.model.name,
            "converged": self.converged,
            "iterations": self.iterations,
            "seconds": self.seconds,
            **(self.description.summary() if self.description else {}),
            "log_mse": sum(own["log_mse"] for own in each) / len(each),
            "settings": self.settings,
            "seed": self.seed,
            "by": list(self.by),
            "joint": self._company.joint,
            "data": each[0]["data"]
            | {
                "source": data.source,
                "simulated": data.simulated,
                "sex": data.sex,
                **{key: _span([own["data"][key] for own in each]) for key in ("ages", "years")},
                "preparation": list(data.preparation),
                **{key: sum(own["data"][key] for own in each) for key in ("zero_cells", "missing_cells")},
            },
            "populations": [
                {"label": list(label)} | {key: value for key, value in own.items() if key not in shared}
                for label, own in zip(data.labels, each, strict=True)
            ],
            "left_out": [{"label": list(label), "reason": reason} for label, reason in data.left_out],
            "warnings": [*data.notes, *self.warnings],
            "notes": gathered(
                ((label, own["notes"]) for label, own in zip(data.labels, each, strict=True)), len(data)
            ),
        }

    def save(self, path: FilePath) -> None:
        """Write a checkpoint, from which `mortnet.load` restores the fit without the data files."""
        write_checkpoint(path, self.checkpoint)

    def save_q(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """As `Fit.save_q`, by default for the years that all have. Each sheet begins with their names."""
        ends = max(data.axes.years[0] for data in self.data.members), self.valuation_year
        save_q_of(path, self.by, dict(self.items()), years or ends, kannisto)

    def __repr__(self) -> str:
        return f"PopulationsFit({self.model.name} on {self.data!r}, converged={self.converged})"


def _span(spans: Sequence[Sequence[int]]) -> list[int]:
    return [min(first for first, _ in spans), max(last for _, last in spans)]
