"""Several models, combined by how well they forecast within the training years."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description
from mortnet.core.joint import JointModel
from mortnet.core.model import Hindcasts, definer
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.log_rates import log_rates
from mortnet.errors import MortnetError
from mortnet.kernels.age_correlation import positions
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.progress import Solver
from mortnet.modelling.hindcasts import MOST_ORIGINS, following, inner_lengths, mean_log_error, squared_errors
from mortnet.models.auto.combination import combination_weights, combined, shrink_to_trend, trend_weights
from mortnet.models.auto.description import RECENT, AutoDescription
from mortnet.models.auto.members import EnsembleMember, MemberForecasts, run_members
from mortnet.models.auto.old_ages import graduated, is_all_cause
from mortnet.models.auto.settings import AutoSettings
from mortnet.notices import Notice
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.trend.age_dynamics import prior_tensor
from mortnet.trend.priors import constants

_REASON_BYTES = 400


class Auto(BatchedModel):
    """A weighted mean of the members' log rates, with weights for each cause and horizon.

        weight ∝ prior * (squared error of the hindcasts) ^ -power

    The total is forecast in the same way, and the causes are scaled to add up to it.
    """

    name = "auto"
    Settings = AutoSettings
    settings: AutoSettings
    calibrate_by_default = True
    default_shocks = "auto"
    estimated = ("filtered", "projected")
    shared = ("prior",)

    projected: Tensor  # [..., cause, age, step], up to the longest horizon
    filtered: Tensor  # [..., cause, age, year]
    hindcast: Tensor  # [..., origin, cause, age, step]
    hindcast_length: Tensor  # [..., origin]; zero on the padding
    #: The members' weights, [..., member, cause and total, step].
    weight: Tensor
    #: The mean logs of the members' squared hindcast errors, in the same shape.
    error: Tensor
    #: The mean log errors of the combination, and of rates that stay as they were at the origin.
    own_error: Tensor
    status: Tensor  # [..., member]
    #: Why each member was left out, in UTF-8: [..., member, byte].
    reason: Tensor
    #: This is false in a checkpoint of format 1, which keeps the intervals that it had.
    steady: Tensor
    #: The constants that the trends were filtered with: [all causes and by cause, constant].
    prior: Tensor

    def solve_batch(self, windows: Windows, variants: Sequence[AutoSettings], run: Run) -> Solver[State]:
        members = [EnsembleMember.named(label, self.settings) for label in self.settings.members]
        fits = []
        for data in windows.data:
            parts = [data, data.all_causes()] if self.settings.reconciles(data) else [data]
            used, status = yield from run_members(members, parts, windows.device, run)
            fit = _combination(members, used, parts, windows.middle) | {
                "status": windows.length.new_tensor([code for code, _ in status]),
                "reason": windows.length.new_tensor([_bytes(text) for _, text in status], dtype=torch.uint8),
            }
            fits.append(
                fit | {"filtered": pad(fit["filtered"], (0, len(windows.axes.years) - len(data.years)))}
            )
        state = {name: torch.stack([fit[name] for fit in fits]) for name in fits[0]}
        priors = (constants(self.settings.prior, by_cause=kind) for kind in (False, True))
        return state | {
            "prior": torch.stack([prior_tensor(prior, windows.middle) for prior in priors]),
            "steady": windows.length > 0,
            "converged": windows.length > 0,
            "iterations": torch.ones_like(windows.length),
        }

    def in_sample(self) -> Tensor:
        return self.filtered

    def project(self, steps: int) -> Tensor:
        if steps > self.projected.shape[-1]:
            raise MortnetError(f"{self.name} forecasts {LONGEST_HORIZON} years at most")
        return self.projected[..., :steps]

    def own_hindcasts(self) -> Hindcasts | None:
        # They say nothing of a subclass that forecasts in its own way.
        if definer(self, "forward") is not BatchedModel:
            return None
        made = self.hindcast_length > 0
        return Hindcasts(self.hindcast_length[made], self.hindcast[made], "fitted", bool(self.steady))

    def jointly(self) -> JointModel | None:
        from mortnet.models.auto.joint import JointAuto

        # A subclass is never replaced by what it derives from.
        return JointAuto(**self.given) if self.settings.joint and type(self) is Auto else None

    def upgraded(self, state: State, data: MortalityData) -> State:
        reason = state["status"].new_zeros(*state["status"].shape, _REASON_BYTES, dtype=torch.uint8)
        return {"reason": reason, "steady": torch.zeros_like(state["converged"])} | state

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return _jump_off_warnings(jump_off)

    def describe(self, data: MortalityData) -> Description:
        return AutoDescription(self, data)


def _combination(
    members: list[EnsembleMember],
    used: dict[int, MemberForecasts],
    parts: list[MortalityData],
    middle: Tensor,
) -> dict[str, Tensor]:
    """Combine the members' forecasts for one window, and return its buffers.

    `used` holds the forecasts by their member's position. `parts` are the table of the causes, and the total
    if that is forecast too.
    """
    data = parts[0]
    forecasts = MemberForecasts.stacked([*used.values()])
    lengths = inner_lengths(parts[0])
    length = forecasts.fitted.new_tensor(lengths, dtype=torch.long)
    is_trend = length.new_tensor([members[i].is_trend for i in used], dtype=torch.bool)
    observed = forecasts.fitted.new_tensor(np.concatenate([log_rates(part) for part in parts]))
    counts = np.concatenate([np.asarray(with_counts(part).deaths) for part in parts])
    recent = observed.new_tensor(
        np.nansum(counts[..., years_with_data(data)][..., -RECENT:], 2, keepdims=True)
    )
    deaths = observed.new_tensor(counts)
    position = positions(middle)

    hindcasts = shrink_to_trend(forecasts.hindcast, is_trend, recent, position)
    errors = squared_errors(hindcasts, length, observed, deaths)
    prior = observed.new_tensor([members[i].prior for i in used])
    weight = combination_weights(errors, prior, len(data.years) - min(lengths, default=len(data.years)))
    forecast = combined(shrink_to_trend(forecasts.forecast, is_trend, recent, position), weight, is_trend)
    hindcast = (hindcasts * weight[:, None, :, None]).sum(0)
    # Only a trend's fitted rates are the start of its forecast, so only the trends count here.
    share = trend_weights(weight[..., :1], is_trend, 0.0)[:, :, None] * ~forecasts.fitted.isnan()
    filtered = (forecasts.fitted.nan_to_num() * share).sum(0) / share.sum(0)
    # The first years have gaps if the trend that covers all the years was left out.
    filtered = interpolate(filtered, share.sum(0) > 0)
    if len(parts) > 1:
        forecast, hindcast, filtered = map(_reconciled, (forecast, hindcast, filtered))
    if is_all_cause(with_counts(data)):
        each_year = deaths[: len(data.causes)].nansum(0) / data.year_step
        recent_deaths = recent[: len(data.causes)].sum(0) / (RECENT * data.year_step)
        pairs = (forecast, recent_deaths), (hindcast, recent_deaths), (filtered, each_year)
        forecast, hindcast, filtered = (_graduated(*pair, data, middle) for pair in pairs)
    unchanged = following(interpolate(observed, ~observed.isnan()), length - 1, 1).expand_as(hindcast)
    own_errors = squared_errors(torch.stack([hindcast, unchanged]), length, observed, deaths)

    def padded(values: Tensor, rows: list[int], size: int, absent: float) -> Tensor:
        """Add rows for the members left out and for a total not forecast, so that windows can be stacked."""
        table = values.new_full((size, len(data.axes.with_total().causes), values.shape[2]), absent)
        table[rows, : values.shape[1]] = values
        return table

    causes = len(data.causes)
    spare = MOST_ORIGINS - len(lengths)
    return {
        "projected": forecast[:causes],
        "filtered": filtered[:causes],
        "hindcast": pad(hindcast[:, :causes], (0, 0, 0, 0, 0, 0, 0, spare)),
        "hindcast_length": pad(length, (0, spare)),
        "weight": padded(weight, [*used], len(members), 0.0),
        "error": padded(mean_log_error(errors), [*used], len(members), torch.nan),
        "own_error": padded(mean_log_error(own_errors), [0, 1], 2, torch.nan),
    }


def _graduated(log_rate: Tensor, deaths: Tensor, data: MortalityData, middle: Tensor) -> Tensor:
    """Graduate the old ages of log rates [..., cause and any total, age, time]."""
    parts = log_rate.split(len(data.causes), -3)
    return torch.cat([graduated(part, deaths, data, middle) for part in parts], -3)


def _bytes(reason: str) -> list[int]:
    """Encode a reason as a fixed number of UTF-8 bytes, since a `state_dict` holds no text."""
    return list(reason.encode(errors="replace")[:_REASON_BYTES].ljust(_REASON_BYTES, b"\0"))


def _reconciled(log_rate: Tensor) -> Tensor:
    """Scale the causes of log rates [..., cause and total, age, time] to add up to the total."""
    causes = log_rate[..., :-1, :, :]
    total = log_rate[..., -1:, :, :]
    return torch.cat([causes.log_softmax(-3) + total, total], -3)


def _jump_off_warnings(jump_off: str) -> list[str]:
    """Warn that any jump-off but the fitted one adds noise to the forecast of `auto`."""
    if jump_off == "fitted":
        return []
    text = f"auto has smoothed its start already, so jump_off={jump_off} adds the noise of the last years"
    plain = (
        f"auto has smoothed its start already, so the {jump_off} jump-off adds the noise of the last years"
    )
    return [Notice("jump_off", text, "use jump_off=fitted", plain=plain)]
