"""The members of `auto`: which suit the data, and their forecasts from the end and from inner origins."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Run
from mortnet.core.fits import Fits, Separate, as_fits, solved, solves_batches
from mortnet.core.model import Model
from mortnet.core.needs import check_needs
from mortnet.core.refit_cache import past_of
from mortnet.core.registry import clone, model_spec
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.errors import MortnetError, one_line
from mortnet.kernels.progress import LinAlgError, Solver
from mortnet.modelling.hindcasts import HINDCAST_HORIZON, first_periods, inner_lengths
from mortnet.modelling.jump_off import Observed, point_forecast
from mortnet.models.auto.settings import TREND_VARIANTS, AutoSettings
from mortnet.settings.common import Drifting
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.trend.priors import constants

# A model that weighs all years alike is given this many periods.
_HISTORY = 50
# Such a model takes its drift from this many years.
_LOOKBACK = 20
# A trend has forgotten what came before this many periods. So only the first goes through all the years, for
# the sake of the fitted rates.
_TREND_HISTORY = 75
_TRENDS = (*TREND_VARIANTS, "local_trend")
# The weight of a member before any hindcast; the others have 1.
_PRIOR = {"cohort_trend": 10.0}


class Status(IntEnum):
    """How a member's fit ended. Checkpoints hold these numbers."""

    USED = 0
    UNSUITED = 1
    BROKE_DOWN = 2
    NOT_CONVERGED = 3

    def __str__(self) -> str:
        return ("used", "does not suit the data", "broke down", "did not converge")[self]


class _MemberError(Exception):
    def __init__(self, status: Status, reason: object = "") -> None:
        super().__init__(str(status))
        self.status = status
        self.reason = one_line(reason)


def outcome_in_words(status: Status, reason: str) -> str:
    """Describe a member's status, with the reason in brackets if there is one."""
    return f"{status!s} ({reason})" if reason else str(status)


@dataclass(frozen=True)
class MemberForecasts:
    """One member's forecast, hindcasts and fitted values, all as log rates."""

    forecast: Tensor  # [cause, age, step], up to the longest horizon
    hindcast: Tensor  # [origin, cause, age, step]
    fitted: Tensor  # [cause, age, year]; a trend's is NaN before the years that it was given

    @classmethod
    def joined(cls, parts: list["MemberForecasts"]) -> "MemberForecasts":
        """Join the parts along the axis of the causes."""
        return cls(*(torch.cat([getattr(part, field.name) for part in parts], -3) for field in fields(cls)))

    @classmethod
    def stacked(cls, parts: list["MemberForecasts"]) -> "MemberForecasts":
        """Stack the parts along a new first axis."""
        return cls(*(torch.stack([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class EnsembleMember:
    """One model of the ensemble, with the settings and the years that it is given."""

    label: str
    name: str
    settings: dict[str, Any]
    #: The number of last periods with data that it is given, or None for all of them.
    history: int | None

    @classmethod
    def named(cls, label: str, settings: AutoSettings) -> "EnsembleMember":
        """Return the member that a label in the setting `members` stands for."""
        trend: dict[str, Any] = {"prior": settings.prior}
        if label in TREND_VARIANTS:
            trend |= {"follow_cohorts": True, "long_run": settings.long_run, "agility": TREND_VARIANTS[label]}
        if label in _TRENDS:
            first = next(each for each in settings.members if each in _TRENDS)
            return cls(label, "local_trend", trend, None if label == first else _TREND_HISTORY)
        drifts = issubclass(model_spec(label).settings_type, Drifting)
        return cls(label, label, {"lookback": _LOOKBACK} if drifts else {}, _HISTORY)

    def for_table(self, data: MortalityData) -> "EnsembleMember":
        """Give a trend variant the prior's dampings, which differ between the causes and their total."""
        if self.label not in TREND_VARIANTS:
            return self
        learnt = constants(self.settings["prior"], by_cause=data.axes.by_cause)
        return replace(
            self, settings=self.settings | {key: learnt[key] for key in ("damping", "rise_damping")}
        )

    @property
    def is_trend(self) -> bool:
        """Whether the member's slopes are damped and smooth over age, so that it can be trusted far ahead."""
        return self.name == "local_trend"

    @property
    def prior(self) -> float:
        return _PRIOR.get(self.label, 1.0)

    def forecasts(
        self, data: MortalityData, lengths: list[int], device: torch.device, run: Run
    ) -> Solver[MemberForecasts]:
        """Fit the member and return its forecasts, or raise `_MemberError` if that fails."""
        try:
            check_needs(model_spec(self.name), self.settings, data)
        except MortnetError as error:
            raise _MemberError(Status.UNSUITED, error) from error
        try:
            forecasts = yield from self._run_once(data, lengths, device, run)
        # Any other error, such as a lack of memory or time, would make the forecast depend on the machine.
        except (MortnetError, LinAlgError) as error:
            raise _MemberError(Status.BROKE_DOWN, error) from error
        if not (forecasts.forecast.isfinite().all() and forecasts.hindcast.isfinite().all()):
            raise _MemberError(Status.BROKE_DOWN, "its forecast is not finite")
        return forecasts

    def _skipped(self, data: MortalityData) -> int:
        """Return the number of periods at the start that the member is not given."""
        if self.history is None:
            return 0
        if not self.is_trend:
            return int(np.flatnonzero(years_with_data(data))[-self.history :][0])
        with_every_cause = np.flatnonzero(~data.missing.all(1).any(0))
        return int(with_every_cause[-self.history]) if len(with_every_cause) > self.history else 0

    def _run_once(
        self, data: MortalityData, lengths: list[int], device: torch.device, run: Run
    ) -> Solver[MemberForecasts]:
        """Run the member, and reuse the hindcasts of any table that differs only in its last year."""
        if run.refit_cache is None or (past := past_of(data)) is None:
            return (yield from self._run(data, lengths, device, run))
        key = self.name, self.history, *self.settings.items(), *lengths, past
        first = yield from run.refit_cache.once(key, lambda: self._run(data, lengths, device, run))
        return replace((yield from self._run(data, [], device, run)), hindcast=first.hindcast)

    def _run(
        self, data: MortalityData, lengths: list[int], device: torch.device, run: Run
    ) -> Solver[MemberForecasts]:
        """Fit the member to the whole table and to its first `lengths` periods, and forecast from each."""
        # With the same implied counts in every window, one pass of the filter serves them all.
        whole = with_counts(data) if self.is_trend else data
        parts = [whole, *(first_periods(whole, length) for length in lengths)]
        if skipped := self._skipped(data):
            parts = [part.select(years=(int(data.years[skipped]), int(part.years[-1]))) for part in parts]
        windows = Windows(parts, device, "points")
        model = clone(self.name, **self.settings)
        hindcast_steps = data.axes.steps(HINDCAST_HORIZON)
        longest = data.axes.steps(LONGEST_HORIZON)
        fits = yield from _fit(model, windows, run)
        if self.is_trend:
            first_fit = as_fits(fits[0].requires_grad_(False), parts[0]) if lengths else fits
            fitted = pad(fits.in_sample()[0], (skipped, 0), value=torch.nan)
            return MemberForecasts(first_fit.project(longest)[0], fits.project(hindcast_steps)[1:], fitted)
        ahead = fits
        if isinstance(fits, Separate):
            assert run.runner is not None
            ahead = run.runner.forecaster(fits, windows, 2 * hindcast_steps, run.seed).to(device)
        elif (refit := fits.model.for_horizon(2 * hindcast_steps)) is not None:
            ahead = yield from _fit(refit, windows, run)
        near = point_forecast(ahead, Observed.by(model, parts, device), 2 * hindcast_steps, "smoothed")[0]
        beyond = torch.arange(1, max(0, longest - 2 * hindcast_steps) + 1, device=device)
        straight = near[0, ..., -1:] + near[0, ..., -2:].diff() * beyond
        # The years before those that the member was given repeat its first fitted year.
        fitted = pad(fits.in_sample()[0], (skipped, 0), "replicate")
        return MemberForecasts(
            torch.cat([near[0], straight], -1)[..., :longest], near[1:, ..., :hindcast_steps], fitted
        )


def run_members(
    members: list[EnsembleMember], parts: list[MortalityData], device: torch.device, run: Run
) -> Solver[tuple[dict[int, MemberForecasts], list[tuple[Status, str]]]]:
    """Run every member on all the `parts`.

    Return the forecasts of the members that succeeded, by their positions, and each member's status and
    reason.
    """
    used = {}
    status = []
    lengths = inner_lengths(parts[0])
    for position, member in enumerate(members):
        try:
            forecasts = []
            for part in parts:
                forecasts.append((yield from member.for_table(part).forecasts(part, lengths, device, run)))
            used[position] = MemberForecasts.joined(forecasts)
            status.append((Status.USED, ""))
        except _MemberError as error:
            status.append((error.status, error.reason))
    if not used:
        reasons = (f"{one.label} {outcome_in_words(*how)}" for one, how in zip(members, status, strict=True))
        raise MortnetError(f"auto has no member left for {parts[0].source}: {'; '.join(reasons)}")
    return used, status


def _fit(model: Model, windows: Windows, run: Run) -> Solver[Fits]:
    """Fit a member. A solver runs as part of `auto` itself, and any other model has a Lightning fit."""
    if solves_batches(model):
        fits = yield from solved(model, windows, [{}], Run(run.seed, refit_cache=run.refit_cache))
    else:
        assert run.runner is not None
        fits = run.runner.train(model, windows, run.seed).to(windows.device)
    if not fits.converged[0]:
        raise _MemberError(Status.NOT_CONVERGED)
    return fits
