"""The `report.html` of a forecast."""

import re
import shlex
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mortnet.data.axes import TOTAL
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import SEX, Label, gathered, name_of, of_each
from mortnet.data.log_rates import gap_notes
from mortnet.data.pooling import peer_groups
from mortnet.data.populations import Populations
from mortnet.errors import warn
from mortnet.estimation.diagnostics import coding_break_notes
from mortnet.evaluation.criterion import score_in_words
from mortnet.files import FilePath, write_atomically
from mortnet.report import plots
from mortnet.report.answers import answers
from mortnet.report.assumptions import assumptions
from mortnet.report.chart_data import charted, population_data
from mortnet.report.cohorts import cohort_expectancy
from mortnet.report.findings import Findings, leading
from mortnet.report.html import embedded, render
from mortnet.report.plain_warnings import plain_warnings, without_keys
from mortnet.report.words import (
    as_shown,
    capitalised,
    in_plain_words,
    population_words,
    round_years,
    setting_words,
    title_words,
)
from mortnet.results.fit import Fit
from mortnet.results.forecast import Forecast
from mortnet.results.populations_fit import PopulationsFit
from mortnet.results.populations_forecast import PopulationsForecast
from mortnet.settings.plain_names import plain_name
from mortnet.settings.questions import KANNISTO, checked_title
from mortnet.threads import limit_threads

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

_CANDIDATES_SHOWN = 10
# Of more populations than this, their ranking has the lowest and the highest.
_MOST_RANKED = 60
_PENSION_AGE = 65


@limit_threads
def save_report(
    forecast: Forecast | PopulationsForecast,
    path: FilePath,
    *,
    tuning: "Tuning | None" = None,
    kannisto: bool = KANNISTO,
    title: str | None = None,
) -> None:
    """Write the page that the command writes as `report.html`. Its `title` is by default the data's name."""
    plots.check_is_forecast(forecast)
    title = checked_title(title)
    own = forecast.origin or forecast
    summary: dict[str, Any] = own.fit.summary() | {"forecast": own.summary()}
    summary["warnings"] += [*(tuning.warnings if tuning else ()), *forecast.warnings]
    if isinstance(forecast, Forecast):
        findings = Findings.of(forecast, kannisto)
    else:
        each, messages = of_each(forecast.items(), lambda one: Findings.of(one, kannisto), "the report")
        warn(messages)
        summary["warnings"] += messages
        findings = Findings.among(each, forecast.gaps(kannisto=kannisto))
    page = render_report(forecast, summary, tuning, findings, None, title)
    write_atomically(path, page.encode(errors="replace"))


def render_report(
    forecast: Forecast | PopulationsForecast,
    summary: Mapping[str, Any],
    tuning: "Tuning | None",
    findings: Findings,
    words: Sequence[str] | None,
    title: str | None = None,
) -> str:
    """`words` are the command's."""
    origin = forecast.origin or forecast
    fit = origin.fit
    data = forecast.fit.data
    described = plots.descriptions(origin)
    ages = [age for age in dict.fromkeys([int(data.ages[0]), _PENSION_AGE]) if age in data.ages]
    if isinstance(forecast, Forecast):
        template = "report"
        own = _of_one(forecast, findings, ages)
        shown = [("", forecast, findings)]
    else:
        template = "populations"
        own = _of_several(forecast, findings, ages) | {"joint": summary["joint"]}
        shown = [
            (population_words(label), forecast[label], findings.each[label])
            for label in charted(forecast, findings)
        ]
    populations = [{"name": name} | population_data(one, found) for name, one, found in shown]
    names = {name for each in described for name in each.raw_names}
    plainly = partial(in_plain_words, names=names)
    search = _search(tuning)
    opening = answers(forecast, findings)
    charts = {
        "populations": populations,
        "level": f"{forecast.level:g}%",
        "age": ages[-1],
        "pastName": "Base table" if forecast.origin else "Observed",
        "scenarioIsOther": shown[0][2].scenario is not None,
        "rankings": own.get("rankings", []),
        "search": search.get("curve"),
    }
    return render(
        template,
        charts,
        title=title or title_words(fit.data.source, fit.data.sex),
        fit=fit,
        experience=_experience_words(fit) if fit.reference else None,
        data=data,
        forecast=forecast,
        findings=findings,
        answers=opening,
        assumptions=assumptions(origin),
        populations=populations,
        scenarios=summary["forecast"].get("scenarios", ()),
        warnings=plain_warnings(summary["warnings"], [*names, fit.model.name]),
        ages=ages,
        pictures=[
            (_picture_title(name), embedded(png)) for each in described for name, png in each.pictures.items()
        ],
        notes=[(label, plainly(without_keys(text))) for label, text in model_notes(origin)],
        settings={name: plainly(setting_words(value)) for name, value in fit.settings.items()},
        captions=[each.caption for each in described if each.caption],
        residual_captions=[*filter(None, (each.residual_caption for each in described))],
        estimation_error_only=fit.model.estimation_error_only and not forecast.calibrated,
        command=None if words is None else shlex.join(["mortnet", *map(as_shown, words)]),
        **own,
        **search,
    )


def _experience_words(fit: Fit | PopulationsFit) -> str:
    """Of data that are modelled against a reference."""
    assert fit.reference is not None
    tables = fit.data.members if isinstance(fit.data, Populations) else [fit.data]
    years = sorted({int(year) for table in tables for year in table.years[years_with_data(table)]})
    reference = title_words(fit.reference.source, fit.reference.sex)
    return f"The deaths of {years[0]}\N{EN DASH}{years[-1]} set the level against a reference, {reference}."


def _picture_title(title: str) -> str:
    return re.sub(r"^Factor (\w+)", lambda found: capitalised(plain_name(found[1])), title)


def _of_one(forecast: Forecast, findings: Findings, ages: list[int]) -> dict[str, Any]:
    years = round_years(forecast.years.tolist())
    rows = findings.expectancy.to_dict("records")
    return {
        "years": years,
        "expectancy": {(row["year"], row["age"]): row for row in rows if row["age"] in ages},
        "cohorts": cohort_expectancy(forecast, years, ages, findings.kannisto),
    }


def _of_several(forecast: PopulationsForecast, findings: Findings, ages: list[int]) -> dict[str, Any]:
    data = forecast.fit.data
    each = findings.each
    year = int(forecast.years[-1])
    groups = peer_groups(data)
    gaps = [] if findings.gaps is None else findings.gaps.query("year == @year").to_dict("records")
    against = {(tuple(row[name] for name in data.by), row["against"]): row for row in gaps}
    peers = {data.labels[at]: name_of(whole) for whole, group in groups.items() for at in group}

    def row(label: Label) -> dict[str, Any]:
        one = forecast[label]
        table = each[label].expectancy
        ahead = {cell["age"]: cell for cell in table[table["year"] == one.years[-1]].to_dict("records")}
        last = int(one.fit.data.years[years_with_data(one.fit.data)][-1])
        cohort = cohort_expectancy(one, [forecast.valuation_year], ages[-1:], findings.kannisto, len(each))
        return {
            "name": population_words(label),
            "last": last,
            "now": one.fit.life_table(last, kannisto=findings.kannisto, infant=one.infant)["e"].iloc[0],
            "ahead": [ahead.get(age) for age in ages],
            "cohort": next(iter(cohort.values()), None),
            "gap": against.get((label, peers.get(label))),
        }

    def ranking(whole: Label, group: Sequence[int]) -> dict[str, Any]:
        labels = [data.labels[at] for at in group if data.labels[at] in each]
        labels.sort(key=lambda label: each[label].headline["e"])
        if len(labels) > _MOST_RANKED:
            labels = labels[: _MOST_RANKED // 2] + labels[-_MOST_RANKED // 2 :]
        return {
            "title": f"{population_words(whole)}: life expectancy at {ages[0]} in {year}",
            "names": [_within(whole, label) for label in labels],
            "whole": each[whole].headline["e"] if whole in each else None,
            **{key: [each[label].headline[key] for label in labels] for key in ("e", "lower", "upper")},
        }

    first = leading(list(each))
    rest = [label for label in each if label not in first]
    women = tuple("female" if name == SEX else TOTAL for name in data.by)
    return {
        "year": year,
        "leading": [*map(row, first)],
        "rest": [*map(row, rest)],
        "between_sexes": [gap for (label, _), gap in against.items() if label == women],
        "rankings": [ranking(*pair) for pair in groups.items()] if rest else [],
    }


def _within(whole: Label, label: Label) -> str:
    """Without what the name of its group says."""
    return population_words([own for own, shared in zip(label, whole, strict=True) if shared == TOTAL])


@torch.no_grad()
def model_notes(forecast: Forecast | PopulationsForecast) -> list[tuple[str, str]]:
    """The model's own lines. A label stands once for all that follow under it."""
    notes = [note for each in plots.descriptions(forecast) for note in each.notes()]
    if isinstance(data := forecast.fit.reference or forecast.fit.data, Populations):
        notes += [
            ("note", text)
            for text in gathered(((label, _data_notes(own)) for label, own in data.items()), len(data))
        ]
    else:
        notes += [("note", text) for text in _data_notes(data)]
    return [
        ("" if at and label == notes[at - 1][0] else label, text) for at, (label, text) in enumerate(notes)
    ]


def _data_notes(data: MortalityData) -> list[str]:
    return [*gap_notes(data), *coding_break_notes(data)]


def _search(tuning: "Tuning | None") -> dict[str, Any]:
    if tuning is None:
        return {"tuning": None}
    candidates = tuning.to_frame().loc[:, :"score"]
    return {
        "tuning": tuning,
        "criterion": score_in_words(tuning.cv),
        "tried": len(candidates),
        "leaders": candidates.head(_CANDIDATES_SHOWN).to_dict("records"),
        "curve": _curve(tuning) if len(candidates) > 1 else None,
    }


def _curve(tuning: "Tuning") -> dict[str, Any]:
    setting, best = plots.best_scores(tuning, None)
    best = best[np.isfinite(best)]
    return {
        "setting": capitalised(setting.replace("_", " ")),
        "at": best.index.tolist(),
        "score": best.tolist(),
    }
