"""Everything about a backtest that can be checked before torch is imported."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mortnet.core.needs import check_needs
from mortnet.data.axes import Span, parse_span
from mortnet.data.checks import check_fittable
from mortnet.data.container import FEWEST_YEARS
from mortnet.data.labelled import attempted
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted, quote
from mortnet.estimation.panel import Panel
from mortnet.evaluation.plan import Choice, plan_tuning
from mortnet.settings.kinds import is_list
from mortnet.settings.model_spec import ModelSpec
from mortnet.settings.rules import refuse_unknown

# By default, this many origins are followed by a whole horizon.
_FULL_ORIGINS = 5


@dataclass(frozen=True)
class Entry:
    """A model in a backtest, with the settings that it was given."""

    label: str
    spec: ModelSpec
    settings: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.spec.name


@dataclass(frozen=True)
class BacktestPlan:
    origins: list[int]
    tuned: set[str]
    #: Why a model can run at no origin, by its label.
    refusals: dict[str, str]


def plan_backtest(
    entries: Sequence[Entry],
    panel: Panel,
    origins: Span,
    horizon: int,
    tuned: object,
    grid: Mapping[str, Any],
    cv: Choice,
    search: Choice,
) -> BacktestPlan:
    attempted(panel.data.items(), check_fittable)
    labels = [entry.label for entry in entries]
    if not labels:
        raise MortnetError("models is empty; name at least one")
    if repeated := [label for label, times in Counter(labels).items() if times > 1]:
        raise MortnetError(f"two models are labelled {quote(repeated[0])}; give each a label of its own")
    years = _origins(panel.data, origins, horizon)
    chosen = _tuned(tuned, labels)
    refusals = {}
    if grid and not chosen:
        raise MortnetError("a grid is searched only for the models that are tuned; set tuned to true")
    data = panel.modelled
    for entry in entries:
        try:
            check_needs(entry.spec, entry.settings, data)
            if entry.label in chosen:
                longest = data.select(years=(int(data.years[0]), years[-1]))
                plan_tuning(entry.spec, entry.settings, longest, horizon, grid, cv, search)
        except MortnetError as error:
            refusals[entry.label] = str(error)
    if len(refusals) == len(entries):
        raise MortnetError(refusals[labels[0]])
    return BacktestPlan(years, chosen, refusals)


def _origins(data: Populations, origins: Span, horizon: int) -> list[int]:
    years = data.axes.years
    possible = list(years[FEWEST_YEARS - 1 : -1])
    if not possible:
        raise MortnetError(
            f"{data.source} has {counted(len(years), 'year')}; a backtest needs {FEWEST_YEARS + 1}"
        )
    if isinstance(origins, str) and origins == "last":
        if (steps := data.axes.steps(horizon)) > len(possible):
            raise MortnetError(
                f"origins=last at horizon {horizon} leaves {data.source} "
                f"under {FEWEST_YEARS} years to train on"
            )
        return [possible[-steps]]
    if (ends := parse_span("origins", origins)) is None:
        first = max(len(years) // 2, len(years) - data.axes.steps(horizon) - _FULL_ORIGINS)
        return [year for year in possible if year >= years[first]]
    chosen = [year for year in possible if ends[0] <= year <= ends[1]]
    if not chosen or ends[0] < possible[0] or ends[1] >= years[-1]:
        raise MortnetError(
            f"origins={ends[0]}-{ends[1]} must lie within {possible[0]}-{possible[-1]} and hold a year of "
            f"{data.source}, to leave {FEWEST_YEARS} years to train on and one to score"
        )
    return chosen


def _tuned(tuned: Any, labels: list[str]) -> set[str]:
    if isinstance(tuned, bool):
        return set(labels if tuned else ())
    chosen = [str(label) for label in (tuned if is_list(tuned) else [tuned])]
    refuse_unknown("model to tune", chosen, labels)
    return set(chosen)
