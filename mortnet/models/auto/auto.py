"""The default model: an ensemble whose members are weighted by their hindcasts."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Batch, Run
from mortnet.core.batched import BatchedModel, State, with_calendar
from mortnet.core.description import Description
from mortnet.core.gradients import solved_anew
from mortnet.core.joint import JointModel
from mortnet.core.model import Hindcasts, build_on, definer, no_gradient, within
from mortnet.core.offsets import with_offsets
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError
from mortnet.kernels.progress import Solver, reported_as
from mortnet.kernels.tracking import is_tracking, untracked
from mortnet.modelling.hindcasts import NO_ERROR
from mortnet.models.auto import saved_forecast
from mortnet.models.auto.cache import ResultCache
from mortnet.models.auto.description import AutoDescription
from mortnet.models.auto.ensemble import Combination, weigh_members
from mortnet.models.auto.member_module import Member, MemberFit
from mortnet.models.auto.member_names import USUAL_MEMBERS
from mortnet.models.auto.members import EnsembleMember, FittedMember, Status, fit_member, outcome_in_words
from mortnet.models.auto.saved_forecast import SavedForecast, with_saved_forecast
from mortnet.models.auto.settings import AutoSettings
from mortnet.notices import Notice
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.trend.age_dynamics import prior_tensor
from mortnet.trend.priors import constants

# The joint model is made of this one, so it is named by its path.
_JOINT = "mortnet.models.auto.joint:JointAuto"
_REASON_BYTES = 400

#: A member's fit, or else its status and the reason why it is left out.
_Outcome = FittedMember | tuple[Status, str]


class Auto(BatchedModel):
    """A weighted mean of the members' log rates, with weights for each cause and horizon.

        weight ∝ prior * (squared error of the hindcasts) ^ -power

    The total is forecast in the same way, and the causes are scaled to add up to it. The fitted `members` are
    submodules, so their states and the `weight` can be refined by gradient.
    """

    name = "auto"
    Settings = AutoSettings
    settings: AutoSettings
    calibrate_by_default = True
    default_shocks = "auto"
    _has_local_slope = True
    evaluates_stacks = False
    estimated = ("weight",)
    shared = ("prior",)

    #: The members that are used, by label, and the module that combines their log rates.
    members: torch.nn.ModuleDict
    combination: Combination
    #: A fit from a checkpoint of format 1 or 2 has this in place of those two.
    saved: SavedForecast
    hindcast: Tensor  # [origin, cause, age, step]
    hindcast_length: Tensor  # [origin]; zero on the padding
    #: The members' weights: [member, cause and total, step].
    weight: Tensor
    #: The mean logs of the members' squared hindcast errors, in the same shape.
    error: Tensor
    #: The mean log errors of the combination, and of rates that stay as they were at the origin.
    own_error: Tensor
    status: Tensor  # [member]
    #: Why each member was left out, in UTF-8: [member, byte].
    reason: Tensor
    #: This is false in a checkpoint of format 1, which keeps the intervals that it had.
    steady: Tensor
    #: The constants that the trends were filtered with: [all causes and by cause, constant].
    prior: Tensor

    def solve(self, batch: Batch) -> Solver[None]:
        earlier = batch.run.previous
        tables = self._tables(batch.data)
        outcomes: list[_Outcome] = []
        whole_run = batch.run.caching_in(self)
        for position, member in enumerate(self._ensemble):
            if earlier is not None and earlier.status[position] != Status.USED:
                outcomes.append((Status(int(earlier.status[position])), ""))
                continue
            run = replace(whole_run, previous=earlier and earlier._member_at(position), is_repeat=False)
            solver = fit_member(member, position, tables, batch.device, run)
            so_far = partial(self._estimate, batch, [*outcomes])
            outcome = yield from reported_as(solver, partial(replace, estimate=so_far))
            has_failed = not isinstance(outcome, FittedMember) and outcome[0] != Status.UNSUITED
            if has_failed and (earlier is not None or is_tracking()):
                raise no_gradient(self.name, f"its member {member.label} {outcome_in_words(*outcome)}")
            outcomes.append(outcome)
        if not any(isinstance(outcome, FittedMember) for outcome in outcomes):
            pairs = zip(self.settings.members, outcomes, strict=True)
            reasons = "; ".join(f"{label} {outcome_in_words(*outcome[:2])}" for label, outcome in pairs)
            raise MortnetError(f"auto has no member left for {batch.data.source}: {reasons}")
        self._combine(batch, outcomes)

    def refit(self, batch: Batch) -> Self:
        return solved_anew(self, batch)

    @torch.no_grad()
    def _updated_forecasts(self, windows: Windows, steps: int, run: Run) -> Solver[Tensor | None]:
        """Update the trends, which the other members follow. The weights stay as they were fitted."""
        if type(self) is not Auto or hasattr(self, "saved") or windows.past is None:
            return None
        trends = [member for member in self._used if member.is_trend]
        if not trends or not (self.settings.members == USUAL_MEMBERS or trends == self._used):
            return None
        made = max(steps + 1, self.weight.shape[-1])
        kinds = [*zip(*map(self._tables, windows.data), strict=True)]
        revisions = []
        for trend in trends:
            member = self._ensemble[trend.position]
            parts = []
            for tables in kinds:
                parts.append((yield from member.forecasts(tables, made - 1, windows.device, run)))
            earlier = trend(made)[..., 1:]
            revisions.append(pad(torch.cat(parts, 1).to(earlier) - earlier, (1, 0)))
        forecasts = torch.stack([member(made) for member in self._used])
        revised = self.combination.revised(forecasts, self._shares, torch.stack(revisions))
        return revised[:, : int(self.combination.causes), :, 1 : steps + 1]

    def _estimate(self, batch: Batch, outcomes: Sequence[_Outcome]) -> Self | None:
        """Return the ensemble of the members that have been fitted so far, if there are any."""
        if not any(isinstance(outcome, FittedMember) for outcome in outcomes):
            return None
        waiting = [(Status.NOT_CONVERGED, "")] * (len(self.settings.members) - len(outcomes))
        fit = self.cloned()
        fit._combine(batch, [*outcomes, *waiting])
        return fit

    @untracked()
    def _combine(self, batch: Batch, outcomes: Sequence[_Outcome]) -> None:
        """Weigh the members that were fitted, and keep them with their weights."""
        ensemble = self._ensemble
        middle = batch.windows.middle
        tables = self._tables(batch.data)
        used = {at: outcome for at, outcome in enumerate(outcomes) if isinstance(outcome, FittedMember)}
        self._keep_members([fit.module for fit in used.values()])
        self.combination = Combination.of(
            tables, [ensemble[at] for at in used], middle, constants(self.settings.prior)
        )
        hindcasts = torch.stack([fit.module.hindcast for fit in used.values()])
        prior = middle.new_tensor([ensemble[at].prior for at in used])
        state = weigh_members(self.combination, hindcasts, prior, tables)

        # Every member and the total get a row, whether they were forecast or not.
        causes = len(batch.data.axes.with_total().causes)
        state["weight"] = _padded(state["weight"], [*used], (len(ensemble), causes), 0.0)
        state["error"] = _padded(state["error"], [*used], (len(ensemble), causes), torch.nan)
        state["own_error"] = _padded(state["own_error"], [0, 1], (2, causes), torch.nan)
        statuses = [(Status.USED, "") if isinstance(each, FittedMember) else each for each in outcomes]
        state["status"] = middle.new_tensor([status for status, _ in statuses], dtype=torch.long)
        state["reason"] = middle.new_tensor([_bytes(reason) for _, reason in statuses], dtype=torch.uint8)
        priors = (constants(self.settings.prior, by_cause=kind) for kind in (False, True))
        state["prior"] = torch.stack([prior_tensor(each, middle) for each in priors])
        is_true = batch.windows.length > 0
        outcome = {"steady": is_true, "converged": is_true, "iterations": is_true.long()}
        self.keep(state | self.one_fit(with_calendar(outcome, batch.windows), 0))
        if ResultCache.is_usable():
            forecasts = torch.stack([fit.forecast for fit in used.values()])
            self._cached("projected", partial(self._combined, forecasts))

    def in_sample(self) -> Tensor:
        if hasattr(self, "saved"):
            return self.saved.filtered
        return self._cached("filtered", self._fitted).clone()

    def project(self, steps: int) -> Tensor:
        if steps > (longest := -(-LONGEST_HORIZON // int(self.year_step))):
            raise MortnetError(f"{self.name} forecasts {LONGEST_HORIZON} years at most")
        if hasattr(self, "saved"):
            return self.saved.projected[..., :steps]
        made = longest if ResultCache.is_usable() else max(steps, self.weight.shape[-1])
        return self._cached("projected", partial(self._forecast, made))[..., :steps].clone()

    @property
    def filtered(self) -> Tensor:
        """The fitted log rates [cause, age, year]."""
        return self.in_sample()

    @property
    def projected(self) -> Tensor:
        """The forecast log rates [cause, age, step], up to the longest horizon."""
        return self.project(-(-LONGEST_HORIZON // int(self.year_step)))

    @property
    def _ripple_years(self) -> float:
        return 0.0 if hasattr(self, "saved") else float(self.combination.ripple_years)

    def _fitted(self) -> Tensor:
        members = [member for member in self._used if member.is_trend] or self._used
        fitted = torch.stack([member.fitted() for member in members])
        return self.combination.fitted(fitted, self._shares)[: int(self.combination.causes)]

    def _forecast(self, steps: int) -> Tensor:
        return self._combined(torch.stack([member(steps) for member in self._used]))

    def _combined(self, forecasts: Tensor) -> Tensor:
        return self.combination(forecasts, self._shares)[: int(self.combination.causes)]

    @property
    def _shares(self) -> Tensor:
        """The weights of the members that are used, scaled to sum to one whatever training made of them."""
        rows = [member.position for member in self._used]
        weight = self.weight[rows, : len(self.combination.recent_deaths)].clamp(min=NO_ERROR)
        return weight / weight.sum(0)

    @property
    def _used(self) -> list[Member]:
        return [member for member in self.members.values() if isinstance(member, Member)]

    @property
    def _ensemble(self) -> list[EnsembleMember]:
        return [EnsembleMember.named(label, self.settings) for label in self.settings.members]

    def _cached(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        """Return a result from the cache, which the model shares with its views under other offsets."""
        cache: ResultCache = vars(self).setdefault("_results", ResultCache())
        return cache.get(with_offsets(self), name, compute)

    def _tables(self, data: MortalityData) -> list[MortalityData]:
        """Return the tables that each member is fitted to: the causes, and any total."""
        return [data, data.all_causes()] if self.settings.reconciles(data) else [data]

    def _member_at(self, position: int) -> Member | None:
        members = [] if hasattr(self, "saved") else self._used
        return next((member for member in members if member.position == position), None)

    def _keep_members(self, members: Sequence[Member]) -> None:
        self._remember_unfitted()
        keys = _module_names(self.settings.members)
        self.members = torch.nn.ModuleDict({keys[member.position]: member for member in members})

    def _migrated(self, state: State) -> State:
        return with_saved_forecast(state)

    def _make_room(self, state: State, parameters: Collection[str], batch: Batch | None) -> None:
        if hasattr(self, "length") or "length" not in state:
            return
        super()._make_room(state, parameters, batch)
        if saved := within(state, saved_forecast.PREFIX):
            self.saved = SavedForecast(**saved)
            return
        self.combination = Combination(within(state, "combination."))
        keys = _module_names(self.settings.members)
        members = []
        for position, member in enumerate(self._ensemble):
            prefixes = (f"members.{keys[position]}.fits.{table}." for table in range(2))
            fits = [
                self._empty_fit(member, table, prefix, state, parameters, batch)
                for table, prefix in enumerate(prefixes)
                if within(state, prefix)
            ]
            members += [Member(position, fits)] if fits else []
        self._keep_members(members)

    def _empty_fit(
        self,
        member: EnsembleMember,
        table: int,
        prefix: str,
        state: State,
        parameters: Collection[str],
        batch: Batch | None,
    ) -> MemberFit:
        """Return a member's fit to the causes or to the total, with room for its part of the state."""
        by_cause = table == 0 and int(self.combination.causes) > 1
        own_batch = batch and replace(batch, data=member.own_years(self._tables(batch.data)[table]))
        model = member.unfitted(by_cause if own_batch is None else own_batch.data.axes.by_cause)
        if own_batch is not None:
            build_on(model, own_batch)
        names = [*within(dict.fromkeys(parameters), f"{prefix}model.")]
        model._make_room(within(state, f"{prefix}model."), names, own_batch)
        return MemberFit(
            model, {name: part for name, part in within(state, prefix).items() if "." not in name}
        )

    def own_hindcasts(self) -> Hindcasts | None:
        # They say nothing of a subclass that forecasts in its own way.
        if definer(self, "forward") is not BatchedModel:
            return None
        made = self.hindcast_length > 0
        # A checkpoint of format 1 or 2 keeps the intervals that it had.
        each_cause = not hasattr(self, "saved")
        return Hindcasts(
            self.hindcast_length[made], self.hindcast[made], "fitted", bool(self.steady), each_cause
        )

    def jointly(self) -> JointModel | None:
        # A subclass is never replaced by what it derives from.
        return resolve_name(_JOINT)(**self.given) if self.settings.joint and type(self) is Auto else None

    def upgraded(self, state: State, data: MortalityData) -> State:
        reason = state["status"].new_zeros(*state["status"].shape, _REASON_BYTES, dtype=torch.uint8)
        return {"reason": reason, "steady": torch.zeros_like(state["converged"])} | state

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return jump_off_warnings(jump_off)

    def describe(self, data: MortalityData) -> Description:
        return AutoDescription(self, data)


def _module_names(labels: Sequence[str]) -> list[str]:
    """Return a different name for each label, without the characters that a submodule's name cannot have."""
    names = [re.sub(r"\W+", "_", label).rstrip("_") for label in labels]
    return [name if names.count(name) == 1 else f"{name}_{at}" for at, name in enumerate(names)]


def _padded(values: Tensor, rows: list[int], shape: tuple[int, int], absent: float) -> Tensor:
    """Place values [row, cause, step] in these rows and the first causes of a larger table."""
    table = values.new_full((*shape, values.shape[2]), absent)
    table[rows, : values.shape[1]] = values
    return table


def _bytes(reason: str) -> list[int]:
    """Encode a reason as a fixed number of UTF-8 bytes, since a `state_dict` holds no text."""
    return list(reason.encode(errors="replace")[:_REASON_BYTES].ljust(_REASON_BYTES, b"\0"))


def jump_off_warnings(jump_off: str) -> list[str]:
    """Warn that any jump-off but the fitted one adds noise to the forecast of `auto`."""
    if jump_off == "fitted":
        return []
    text = f"auto has smoothed its start already, so jump_off={jump_off} adds the noise of the last years"
    plain = (
        f"auto has smoothed its start already, so the {jump_off} jump-off adds the noise of the last years"
    )
    return [Notice("jump_off", text, "use jump_off=fitted", plain=plain)]
