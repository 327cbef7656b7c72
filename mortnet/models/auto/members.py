"""The members of `auto`: which suit the data, and their fits to the whole table and to inner origins."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.fits import Fits, Separate, Stack, solved, solves_batches
from mortnet.core.gradients import fitted_again
from mortnet.core.model import Model
from mortnet.core.needs import check_needs
from mortnet.core.refit_cache import past_of
from mortnet.core.registry import clone, model_spec
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.errors import MortnetError, one_line
from mortnet.kernels.progress import LinAlgError, Solver
from mortnet.kernels.tracking import is_tracking
from mortnet.modelling.hindcasts import HINDCAST_HORIZON, first_periods, inner_lengths
from mortnet.modelling.jump_off import Observed, jump_off_shifts, projected
from mortnet.models.auto.member_module import Member, MemberFit
from mortnet.models.auto.member_names import TREND_VARIANTS, parsed
from mortnet.models.auto.settings import AutoSettings
from mortnet.settings.common import Drifting
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.trend.long_run import stated_slopes
from mortnet.trend.priors import constants

# A model that weighs all years alike is given this many periods.
_HISTORY = 50
# Such a model takes its drift from this many years.
_LOOKBACK = 20
# A trend has forgotten what came before this many periods. So only the first goes through all the years, for
# the sake of the fitted rates.
_TREND_HISTORY = 75
_TRENDS = (*TREND_VARIANTS, "local_trend")
_TREND_CHOICES = ("agility", "rise_damping")
# Before any hindcast this member has the prior's `main_weight`, and the others have 1.
_MAIN = "cohort_trend"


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


class FittedMember(NamedTuple):
    """A member that was fitted."""

    module: Member
    #: Its forecast [cause and any total, age, step] up to the longest horizon, without gradients.
    forecast: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, module: Member, axes: Axes) -> "FittedMember":
        return cls(module, module(axes.steps(LONGEST_HORIZON)))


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
        name, own = parsed(label)
        trend: dict[str, Any] = {"prior": settings.prior}
        if name in TREND_VARIANTS:
            trend |= {"follow_cohorts": True, "long_run": settings.long_run, "agility": TREND_VARIANTS[name]}
        if name in _TRENDS:
            first = next(each for each in settings.members if parsed(each)[0] in _TRENDS)
            return cls(label, "local_trend", trend | own, None if label == first else _TREND_HISTORY)
        drifts = issubclass(model_spec(name).settings_type, Drifting)
        return cls(label, name, ({"lookback": _LOOKBACK} if drifts else {}) | own, _HISTORY)

    def settings_for(self, by_cause: bool) -> dict[str, Any]:
        """Return the settings. A variant has the prior's dampings, which differ for causes and totals."""
        if not self.is_variant:
            return self.settings
        learnt = constants(self.settings["prior"], by_cause=by_cause)
        return {key: learnt[key] for key in ("damping", "rise_damping")} | self.settings

    @property
    def is_variant(self) -> bool:
        """Whether it is one of the trends that tend to the ensemble's long-run rate."""
        return parsed(self.label)[0] in TREND_VARIANTS

    @property
    def is_trend(self) -> bool:
        return self.name == "local_trend"

    @property
    def has_assumed_rate(self) -> bool:
        """Whether it is a trend that tends to a stated rate, and not to the data's own."""
        return self.is_trend and not isinstance(self.settings.get("long_run", "own"), str)

    @property
    def prior(self) -> float:
        """The member's weight before any hindcast."""
        return constants(self.settings["prior"])["main_weight"] if parsed(self.label)[0] == _MAIN else 1.0

    def unfitted(self, by_cause: bool) -> Model:
        """Return its model for a table of causes, or for one of all causes together."""
        return clone(self.name, **self.settings_for(by_cause))

    def own_years(self, data: MortalityData) -> MortalityData:
        """Return the years of a table that it is given."""
        return _from_period(data, self._skipped(data))

    def fitted(
        self, position: int, tables: Sequence[MortalityData], device: torch.device, run: Run
    ) -> Solver[FittedMember]:
        """Fit the member to each table, or raise `_MemberError` if that fails.

        `run.previous` is any earlier fit of this member.
        """
        # The long-run rate is the one continuous setting of `auto`, and only the variants have it.
        if run.previous and run.has_same_data and not self.is_variant:
            return FittedMember.of(deepcopy(run.previous).requires_grad_(False), tables[0].axes)
        try:
            for table in tables:
                check_needs(model_spec(self.name), self.settings_for(table.axes.by_cause), table)
        except MortnetError as error:
            raise _MemberError(Status.UNSUITED, error) from error
        lengths = inner_lengths(tables[0])
        fits = []
        try:
            for at, table in enumerate(tables):
                own_run = replace(run, previous=run.previous and run.previous.tables[at])
                fits.append((yield from self._run_once(table, lengths, device, own_run)))
            fitted = FittedMember.of(Member(position, fits), tables[0].axes)
        # Any other error, such as a lack of memory or time, would make the forecast depend on the machine.
        except (MortnetError, LinAlgError) as error:
            raise _MemberError(Status.BROKE_DOWN, error) from error
        if not (fitted.forecast.isfinite().all() and fitted.module.hindcast.isfinite().all()):
            raise _MemberError(Status.BROKE_DOWN, "its forecast is not finite")
        return fitted

    def forecasts(
        self, tables: Sequence[MortalityData], steps: int, device: torch.device, run: Run
    ) -> Solver[Tensor]:
        """Return a trend's log rates [table, cause, age, step] for tables that differ in their last year."""
        skipped = self._skipped(tables[0])
        own = [_from_period(table, skipped) for table in tables]
        # A common past is recognised by the one array of exposures.
        windows = Windows([replace(table, exposure=own[0].exposure) for table in own], device, "points")
        fits = yield from _fit(self.unfitted(windows.axes.by_cause), windows, run)
        return projected(fits, steps)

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
    ) -> Solver[MemberFit]:
        """Run the member, and reuse the hindcasts of any table that differs only in its last year."""
        if run.refit_cache is None or (past := past_of(data)) is None:
            return (yield from self._run(data, lengths, device, run))
        key = self.label, self.history, repr(self.settings), *lengths, past
        first = yield from run.refit_cache.once(key, lambda: self._run(data, lengths, device, run))
        fit = yield from self._run(data, [], device, run)
        fit.hindcast = first.hindcast
        return fit

    def _run(
        self, data: MortalityData, lengths: list[int], device: torch.device, run: Run
    ) -> Solver[MemberFit]:
        """Fit the member to the whole table, and for its hindcasts to the first `lengths` periods."""
        # With the same implied counts in every window, one pass of the filter serves them all.
        whole = with_counts(data) if self.is_trend else data
        skipped = self._skipped(data)
        parts = [whole, *(first_periods(whole, length) for length in lengths)]
        parts = [_from_period(part, skipped) for part in parts]
        windows = Windows(parts, device, "points")
        model = self.unfitted(data.axes.by_cause)
        steps = data.axes.steps(HINDCAST_HORIZON)
        earlier = run.previous.model.view(run.previous.choices) if run.previous and self.is_trend else None
        fits = yield from _fit(model, windows, replace(run, previous=earlier))
        shift = windows.middle.new_zeros(len(parts), *data.axes.shape[:2], 0)
        choices = {}
        if self.is_trend and isinstance(fits, Stack):
            choices = {name: fits.model.get_buffer(name) for name in _TREND_CHOICES}
        else:
            fits = yield from _forecaster(fits, windows, 2 * steps, run)
            shift = jump_off_shifts(fits, Observed.by(model, parts, device), 2 * steps, "smoothed")[0]
        hindcast = shift.new_zeros(0, *shift.shape[1:3], steps)
        if lengths:
            hindcast = projected(self._for_hindcasts(fits, windows), steps)[1:] + (
                0.0 if self.is_trend else shift[1:, ..., :steps]
            )
        return MemberFit.of(fits[0], data.axes, skipped, shift[0], hindcast, choices)

    def _for_hindcasts(self, fits: Fits, windows: Windows) -> Fits:
        """Return a variant's fits with the prior's long-run rate in place of the one that the user assumes.

        An assumption about the future must not change how well a member forecast the past. If it did, a
        higher rate could shift the weight to the other members, and so lower a life expectancy.
        """
        if not (self.is_variant and self.has_assumed_rate and isinstance(fits, Stack)):
            return fits
        prior = constants(self.settings["prior"], by_cause=windows.axes.by_cause)
        if not prior["long_run.exact"] or "long_run" in parsed(self.label)[1]:
            return fits
        usual_rate = constants(self.settings["prior"])["long_run"]
        slopes = stated_slopes(usual_rate, windows.axes, windows.middle, prior)
        usual = slopes.expand_as(fits.model.tensors["long_run_slope"])
        return replace(fits, model=fits.model.view({"long_run_slope": usual}))


def fit_member(
    member: EnsembleMember, position: int, tables: Sequence[MortalityData], device: torch.device, run: Run
) -> Solver[FittedMember | tuple[Status, str]]:
    """Return the member's fit to the tables, or else its status and the reason why it is left out."""
    try:
        return (yield from member.fitted(position, tables, device, run))
    except _MemberError as error:
        return error.status, error.reason


def _from_period(data: MortalityData, period: int) -> MortalityData:
    return data.select(years=(int(data.years[period]), int(data.years[-1]))) if period else data


def _fit(model: Model, windows: Windows, run: Run) -> Solver[Fits]:
    """Fit a member. A solver runs as part of `auto` itself, and any other model has a Lightning fit."""
    fits: Fits
    if solves_batches(model):
        own_run = Run(run.seed, refit_cache=run.refit_cache, previous=run.previous, data_cache=run.data_cache)
        fits = yield from solved(model, windows, [{}], own_run)
    elif is_tracking():
        batches = (Batch(data, windows.device, Run(run.seed, runner=run.runner)) for data in windows.data)
        fits = Separate([fitted_again(model, batch) for batch in batches], windows.data, windows.device)
    else:
        assert run.runner is not None
        fits = run.runner.train(model, windows, run.seed).to(windows.device)
    if not fits.converged[0]:
        raise _MemberError(Status.NOT_CONVERGED)
    return fits


def _forecaster(fits: Fits, windows: Windows, steps: int, run: Run) -> Solver[Fits]:
    """Return the fits that forecast that many periods, which some models must fit anew."""
    if isinstance(fits, Separate):
        assert run.runner is not None
        return run.runner.forecaster(fits, windows, steps, run.seed).to(windows.device)
    if (refit := fits.model.for_horizon(steps)) is None:
        return fits
    return (yield from _fit(refit, windows, replace(run, previous=None)))
