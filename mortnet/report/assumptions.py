"""The assumptions that move a forecast, in words, each with some other values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from mortnet.adjustments.shocks.term import ShockTerm, shock_term
from mortnet.data.axes import TOTAL
from mortnet.data.labelled import Label
from mortnet.errors import counted
from mortnet.forecasting.shifts import Shift, improving_faster, other_fading
from mortnet.report.answers import Answer
from mortnet.report.words import population_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation, Variation

# Half a percentage point a year.
_STEP = 0.005
# Up to this many populations are named; more are counted.
_MOST_NAMED = 3
_FADINGS = {
    "The excess ends at once": {"half_life": 0.0, "lasting": 0.0},
    "It halves in 5 years, and 25% stays": {"half_life": 5.0, "lasting": 0.25},
    "All of it stays": {"lasting": 1.0},
}


@dataclass(frozen=True)
class Assumption:
    #: Its name in `assumptions.csv`, and its heading on the page.
    name: str
    title: str
    words: str
    #: Other values by their names. The one that is assumed has no variation.
    cases: Mapping[str, Variation | None] = field(default_factory=dict)
    footnote: str = ""


def assumptions(forecast: ForecastQuestions) -> list[Assumption]:
    return [_improvement([*forecast._parts.values()]), _shocks(forecast._parts)]


def assumption_table(
    assumed: Sequence[Assumption], answers: Sequence[Answer], by: Sequence[str]
) -> pd.DataFrame:
    """Return the table of `assumptions.csv`: each answer under each case of each assumption.

    The `value` is empty where the rates of a case give no answer. `relative` is its change as a share.
    """
    rows = []
    for assumption in assumed:
        for case, variation in assumption.cases.items():
            for answer in (answer for answer in answers if answer.again is not None):
                value = answer.under(variation)
                relative = value / answer.value - 1 if value is not None and answer.value else None
                label = answer.label or (TOTAL,) * len(by)
                rows.append((*label, assumption.name, case, answer.name, value, relative))
    table = pd.DataFrame(rows, columns=[*by, "assumption", "case", "answer", "value", "relative"])
    return table.astype({"value": float, "relative": float})


def _improvement(parts: list[ProjectedPopulation]) -> Assumption:
    title = "Long-run improvement"
    own = [one.fitted.long_run for one in parts]
    if (stated := own[0]) is None or None in own:
        words = "No long-run rate is assumed: the model carries on the trends that it finds in the data."
        cases = {
            f"{100 * _STEP:g}% a year slower": _shifted(partial(improving_faster, -_STEP)),
            "As forecast": None,
            f"{100 * _STEP:g}% a year faster": _shifted(partial(improving_faster, _STEP)),
        }
        return Assumption(
            "improvement", title, words, cases, "The change holds at every age, from the first year ahead."
        )
    rates = (round(stated.rate + step, 10) for step in (-_STEP, 0, _STEP))
    variations = {stated.named(rate): _tending_to(stated.setting_at(rate)) for rate in rates}
    assumed = stated.named(round(stated.rate, 10))
    return Assumption(
        "long_run",
        title,
        stated.words,
        variations | {assumed: None},
        "Each figure is from a fit at that rate.",
    )


def _shifted(shift: Shift) -> Variation:
    return partial(ProjectedPopulation.point, shift=shift)


def _tending_to(setting: Hashable) -> Variation:
    return partial(ProjectedPopulation.with_long_run, setting=setting)


def _shocks(parts: Mapping[Label, ProjectedPopulation]) -> Assumption:
    title = "Pandemics and other shocks"
    spans = {}
    lingers = False
    fading = None
    for label, one in parts.items():
        if (term := shock_term(one.projection.model)) is not None:
            first, step, last = term.calendar.tolist()
            spans[label] = _spans(term)
            lingers = lingers or bool(term.at((first + step * last,)).any())
            fading = term.fading
    words = ["No year is set aside as a shock, so every year that was fitted counts in the trend."]
    if any(spans.values()):
        words = [_kept_out({label: spans.get(label, ()) for label in parts})]
        if lingers and fading:
            words.append(
                f"Of the excess left in the last year, {fading.lasting:.0%} stays, and the rest "
                + (f"halves every {fading.half_life:.3g} years." if fading.half_life else "ends at once.")
            )
        else:
            words.append("None of that excess is left, so how it fades does not move the answer.")
    if fading and fading.frequency:
        words.append(f"The intervals allow for a new shock with a chance of {fading.frequency:.1%} a year.")
    else:
        words.append("No future shock is added.")
    cases = {name: _shifted(partial(other_fading, options)) for name, options in _FADINGS.items()}
    return Assumption("shock", title, " ".join(words), {"As forecast": None, **cases} if lingers else {})


def _spans(term: ShockTerm) -> tuple[str, ...]:
    """Return the runs of shock years, the latest first."""
    first, step, _ = term.calendar.tolist()
    years = first + step * np.flatnonzero(term.shock_years.numpy())
    runs = np.split(years, np.flatnonzero(np.diff(years) > step) + 1) if len(years) else []
    return tuple("\N{EN DASH}".join(map(str, dict.fromkeys([run[0], run[-1]]))) for run in runs[::-1])


def _kept_out(spans: Mapping[Label, tuple[str, ...]]) -> str:
    """Say which years are shocks. Where populations differ, name each one's latest, the commonest first."""
    groups: dict[str, list[Label]] = {}
    for label, own in spans.items():
        groups.setdefault(own[0] if own else "none", []).append(label)
    earlier = " So are some earlier ones." if any(len(own) > 1 for own in spans.values()) else ""
    if len(groups) == 1:
        return f"The excess deaths of {next(iter(groups))} are kept out of the trend.{earlier}"

    def who(labels: list[Label]) -> str:
        if len(spans) > _MOST_NAMED:
            return counted(len(labels), "population")
        return " and ".join(population_words(label, capital=False) for label in labels)

    each = [f"{span} for {who(own)}" for span, own in sorted(groups.items(), key=lambda pair: -len(pair[1]))]
    return f"The excess deaths of these years are kept out of the trend: {'; '.join(each)}.{earlier}"
