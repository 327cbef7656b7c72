"""How the default model weighed its members, and how well each forecast."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from mortnet.core.description import Description, Factor, LongRun
from mortnet.core.pools import pooled
from mortnet.data.axes import TOTAL
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import gathered, labelled_table
from mortnet.data.pooling import group_numbers, peer_groups
from mortnet.modelling.counts import count_warnings
from mortnet.modelling.hindcasts import HINDCAST_HORIZON
from mortnet.models.auto.member_names import TREND_VARIANTS, USUAL_MEMBERS, parsed
from mortnet.models.auto.members import Status, outcome_in_words
from mortnet.models.auto.old_ages import is_all_cause
from mortnet.notices import Notice
from mortnet.trend.long_run import assumed_long_run, long_run_table
from mortnet.trend.priors import constants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Data that go beyond this age show the law of old ages in their residuals.
_LAW_SHOWS = 95


class AutoDescription(Description):
    """Describes the members' weights and skills in one population's fit of `auto`."""

    caption = (
        "Weights and skills are means over causes and horizons, from forecasts within the training years. "
        "Skill is the share of the squared error that is saved, beside rates that stay as they are."
    )

    @property
    def _statuses(self) -> dict[str, Status]:
        return dict(zip(self.model.settings.members, map(Status, self.model.status.tolist()), strict=True))

    @property
    def raw_names(self) -> tuple[str, ...]:
        return self.model.settings.members

    @property
    def residual_caption(self) -> str:
        if self.data.ages[-1] <= _LAW_SHOWS or not is_all_cause(with_counts(self.data)):
            return ""
        return (
            "From about age 90 the fit is drawn towards Kannisto's law, a smooth curve over age. "
            "Level bands there show where the data depart from that curve."
        )

    @cached_property
    def long_run(self) -> LongRun | None:
        rate = self.model.settings.long_run
        used = [parsed(label)[0] for label, status in self._statuses.items() if status == Status.USED]
        if isinstance(rate, str) or not any(name in TREND_VARIANTS for name in used):
            return None
        return assumed_long_run(rate, constants(self.model.settings.prior))

    def factors(self) -> list[Factor]:
        first, second = self.model.projected[..., :2].unbind(-1)
        return [
            Factor("level", ("cause", "age"), self.model.filtered[..., -1]),
            Factor("first_change", ("cause", "age"), second - first),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"members": self._members()}
        settings = self.model.settings
        # No one table holds the assumption if a member states a rate of its own.
        if self.long_run is not None and not any(
            "long_run" in parsed(label)[1] for label in settings.members
        ):
            # Causes that are scaled to a forecast of their total follow the total's shape over age.
            by_cause = self.data.axes.by_cause and not settings.reconciles(self.data)
            prior = constants(settings.prior, by_cause=by_cause)
            tables["long_run"] = long_run_table(settings.long_run, self.data.axes, prior)
        return tables

    def _members(self) -> pd.DataFrame:
        model = self.model
        data = self.data
        causes = data.axes.with_total().causes[: len(data.causes) + model.settings.reconciles(data)]
        statuses = {
            label: str(status) for label, status in (self._statuses | {model.name: Status.USED}).items()
        }
        horizons = data.year_step * np.arange(1, data.axes.steps(HINDCAST_HORIZON) + 1)
        index = pd.MultiIndex.from_product(
            [[*statuses], causes, horizons], names=["member", "cause", "horizon"]
        )
        weight = torch.cat([model.weight, model.weight.sum(0, keepdim=True)])[:, : len(causes)]
        error = torch.cat([model.error, model.own_error[:1]])[:, : len(causes)]
        skill = 1 - (error - model.own_error[1, : len(causes)]).exp()
        columns = {"weight": weight, "log_mse": error.exp(), "skill": skill}
        table = pd.DataFrame(
            {name: part.flatten().numpy() for name, part in columns.items()}, index
        ).reset_index()
        return table.assign(status=table["member"].map(statuses))

    def summary(self) -> dict[str, Any]:
        table = self._members()
        weight = table.groupby("member")["weight"].mean()
        # Where a cause has hardly any deaths, the half deaths that stand for them are no test of a forecast.
        rare = np.array(self.data.causes)[(self.data.rates == 0).mean((1, 2)) > 0.5]
        scored = table if table["cause"].isin(rare).all() else table[~table["cause"].isin(rare)]
        skill = 1 - np.exp(np.log(1 - scored["skill"]).groupby(scored["member"]).mean())
        about = {
            label: {
                "status": str(status),
                "weight": float(weight[label]),
                "skill": _finite_or_none(skill[label]),
            }
            for label, status in self._statuses.items()
        }
        lengths = self.model.hindcast_length.flip(0).tolist()
        return {
            "members": about,
            "skill": _finite_or_none(skill[self.model.name]),
            "hindcast_origins": [int(self.data.years[length - 1]) for length in lengths if length],
            "reconciled": self.model.settings.reconciles(self.data),
        }

    def notes(self) -> list[tuple[str, str]]:
        lines: list[tuple[str, str]] = []
        for name, about in self.summary()["members"].items():
            skill = "unknown" if about["skill"] is None else f"{about['skill']:.2f}"
            used = f"{name}: {about['weight']:.0%} of the weight, skill {skill}"
            text = used if about["status"] == "used" else f"{name} {about['status']}"
            lines.append(("ensemble", Notice("member", text, topic=f"member:{name}:{about['status']}")))
        return lines

    def plots(self) -> dict[str, "Figure"]:
        return {"Weights of the members": self.weight_chart()} | super().plots()

    def weight_chart(self) -> "Figure":
        from mortnet.models.auto.plots import weight_bars

        table = self._members()
        used = table[(table["status"] == "used") & (table["member"] != self.model.name)]
        return weight_bars(used)

    def warnings(self) -> list[str]:
        return [*count_warnings(self.data), *self.member_warnings()]

    def member_warnings(self) -> list[Notice]:
        """Warn of the members that were left out, and of a total that could not be forecast."""
        data = self.data
        settings = self.model.settings
        messages = []
        quiet = (Status.USED, Status.UNSUITED) if settings.members == USUAL_MEMBERS else (Status.USED,)
        for (label, status), text in zip(self._statuses.items(), self.model.reason, strict=True):
            if status not in quiet:
                reason = bytes(text.tolist()).rstrip(b"\0").decode(errors="ignore")
                messages.append(_left_out_notice(label, status, reason))
        if settings.asks_to_reconcile(data) and not settings.reconciles(data):
            text = (
                "some cells lack some of the causes, so the total is their sum and has no forecast of its own"
            )
            messages.append(Notice("gaps", text, topic="not_reconciled"))
        return messages


class JointAutoDescription(Description):
    """Describes what each population borrows, and the members' weights in the forecast of the whole pool."""

    caption = (
        "Each population is forecast as a ratio to the pool of its peers, and a large one from its own data "
        "too. The weights are those for the pool of all the populations."
    )

    @cached_property
    def _pool(self) -> AutoDescription:
        return AutoDescription(self.model.pool, pooled(self.data.members, self.data.axes, self.data.source))

    @property
    def raw_names(self) -> tuple[str, ...]:
        return self._pool.raw_names

    @property
    def residual_caption(self) -> str:
        return self._pool.residual_caption

    @property
    def long_run(self) -> LongRun | None:
        return self._pool.long_run

    def factors(self) -> list[Factor]:
        filtered = self.model.filtered[..., -1]
        size = len(self.data)
        peers = [size + number for number in group_numbers(self.data)]
        return [
            Factor("level", ("group", "cause", "age"), filtered[size:]),
            Factor("log_ratio", ("population", "cause", "age"), filtered[:size] - filtered[peers]),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        borrowing = pd.DataFrame(self.data.labels, columns=self.data.by).assign(
            own_weight=self.model.own_weight.numpy(), activity=self.model.activity.numpy()
        )
        whole = (TOTAL,) * len(self.data.by)
        of_pool = {
            name: labelled_table(self.data.by, [(whole, table)])
            for name, table in self._pool.tables().items()
        }
        return of_pool | {"borrowing": borrowing}

    def summary(self) -> dict[str, Any]:
        return self._pool.summary()

    def notes(self) -> list[tuple[str, str]]:
        low, high = (f"{float(share):.0%}" for share in self.model.own_weight.aminmax())
        own = " to ".join(dict.fromkeys([low, high]))
        text = f"a population's own forecast has {own} of the weight, and its ratio to the pool the rest"
        return [*self._pool.notes(), ("borrowing", Notice("borrowing", text))]

    def plots(self) -> dict[str, "Figure"]:
        return {"Weights of the members": self._pool.weight_chart()} | super().plots()

    def warnings(self) -> list[str]:
        model = self.model
        labels = [*self.data.labels, *peer_groups(self.data)]
        failures = (
            (
                label,
                [
                    _left_out_notice(member, Status(status))
                    for member, status in zip(model.settings.members, model.status[at].tolist(), strict=True)
                    if status > Status.UNSUITED
                ],
            )
            for label, at in zip(labels, model.own.tolist(), strict=True)
            if at >= 0
        )
        return [*gathered(failures), *self._pool.member_warnings()]


def _left_out_notice(label: str, status: Status, reason: str = "") -> Notice:
    """Say that a member is left out. The report omits the reason, an error message that may name keys."""
    return Notice(
        "member_left_out",
        f"auto's member {label} {outcome_in_words(status, reason)}, and is left out",
        plain=f"one of the combined models, {label}, {status!s}, and is left out",
        topic=f"member_left_out:{label}:{status.name}",
    )


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
