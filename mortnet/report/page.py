"""The `report.html` of a forecast."""

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mortnet.actuarial.period_tables import period_expectancies
from mortnet.charts import canvas
from mortnet.data.axes import TOTAL
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import SEX, Label, gathered, name_of
from mortnet.data.log_rates import gap_notes
from mortnet.data.pooling import peer_groups
from mortnet.errors import collected_warnings, warn
from mortnet.estimation.diagnostics import coding_break_notes
from mortnet.estimation.panel import as_populations
from mortnet.evaluation.criterion import score_in_words
from mortnet.files import FilePath, write_atomically
from mortnet.notices import as_notice
from mortnet.report import plots, population_plots
from mortnet.report.answers import answers
from mortnet.report.assumptions import assumptions
from mortnet.report.chart_data import charted, influence_data, population_data
from mortnet.report.cohorts import cohort_expectancy
from mortnet.report.findings import Findings, PopulationFindings, leading
from mortnet.report.health_words import projection_lines
from mortnet.report.html import embedded, render
from mortnet.report.influence import explanations, usual_quantity, whose_deaths
from mortnet.report.plain_warnings import plain_warnings
from mortnet.report.words import (
    as_shown,
    capitalised,
    in_plain_words,
    population_words,
    round_years,
    setting_words,
    title_words,
)
from mortnet.results.fit_questions import FitQuestions
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.gaps import Gaps
from mortnet.results.influence import influences
from mortnet.results.population_projection import PopulationProjection
from mortnet.settings.plain_names import plain_name
from mortnet.settings.questions import FLAG, KANNISTO, checked_title
from mortnet.threads import limit_threads

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

_CANDIDATES_SHOWN = 10
# The most populations in a ranking, and in the table. Of more, those are the lowest and the highest.
_MOST_RANKED, _MOST_LISTED = 60, 200
_PENSION_AGE = 65


@limit_threads
def save_report(
    forecast: ForecastQuestions,
    path: FilePath,
    *,
    tuning: "Tuning | None" = None,
    kannisto: bool = KANNISTO,
    title: str | None = None,
    influence: bool = False,
    projection: PopulationProjection | None = None,
) -> None:
    """Write the page that the command writes as `report.html`.

    Its `title` is by default the data's name. `influence` adds the data that life expectancy rests on,
    and a `projection` of this forecast adds its people and its deaths.
    """
    plots.check_is_forecast(forecast)
    title = checked_title(title)
    fit = forecast._own.fit
    gaps = Gaps(forecast, None, kannisto)

    def findings_of(label: Label) -> PopulationFindings:
        gaps.add(label)
        return PopulationFindings.of(forecast._populations[label], kannisto)

    with collected_warnings() as of_findings:
        findings = Findings(forecast._for_each(findings_of, "the report"), gaps.table())
        if FLAG.check("influence", influence):
            quantity = usual_quantity(forecast, None, kannisto)
            found = (influences(quantity, forecast._populations, of) for of in whose_deaths(forecast))
            findings = replace(findings, explanations=[each for one in found for each in explanations(one)])
    warn(of_findings)
    if projection is not None:
        population_plots.check_is_projection(projection)
        lines = [("" if at else "people", line) for at, line in enumerate(projection_lines(projection))]
        findings = replace(findings, shared=lines, projection=projection)
        of_findings += projection.notices
    of_tuning = tuning.notices if tuning else ()
    notices = [*fit.data.notes, *fit.notices, *of_tuning, *forecast.notices, *of_findings]
    page = render_report(forecast, notices, tuning, findings, None, title)
    write_atomically(path, page.encode(errors="replace"))


def render_report(
    forecast: ForecastQuestions,
    notices: Sequence[str],
    tuning: "Tuning | None",
    findings: Findings,
    words: Sequence[str] | None,
    title: str | None = None,
) -> str:
    """Return the page. `words` are those of the command that made the forecast."""
    origin = forecast._own
    fit = origin.fit
    data = forecast.fit.data
    described = origin._descriptions
    # A base table has ages of its own.
    known = forecast._first.axes.ages if forecast._is_rebased else data.axes.ages
    ages = [age for age in dict.fromkeys([known[0], _PENSION_AGE]) if age in known]
    # The tables of one population run over the years, and those of several over the populations.
    template, tables = ("populations", _by_population) if forecast._by else ("report", _by_year)
    own = tables(forecast, findings, ages)
    shown = [
        (population_words(label) if label else "", forecast._populations[label], findings.each[label])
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
        "pastName": "Base table" if forecast._is_rebased else "Observed",
        "scenarioIsOther": shown[0][2].scenario is not None,
        "rankings": own.get("rankings", []),
        "search": search.get("curve"),
        "influences": [*map(influence_data, findings.explanations)],
    }
    return render(
        template,
        charts,
        title=title or title_words(fit.data.source, fit.data.sex),
        fit=fit,
        experience=_experience_words(fit) if fit.reference else None,
        data=data,
        forecast=forecast,
        is_rebased=forecast._is_rebased,
        is_closed=forecast._is_closed,
        findings=findings,
        answers=opening,
        assumptions=assumptions(origin),
        populations=populations,
        scenarios=forecast._first.scenario_names,
        warnings=plain_warnings(notices, [*names, fit.model.name]),
        ages=ages,
        pictures=[
            (_picture_title(name), embedded(png)) for each in described for name, png in each.pictures.items()
        ],
        of_people=_pictures_of_people(findings.projection),
        notes=[(label, plainly(as_notice(text).plain)) for label, text in model_notes(origin)],
        settings={name: plainly(setting_words(value)) for name, value in fit.settings.items()},
        captions=[each.caption for each in described if each.caption],
        residual_captions=[*filter(None, (each.residual_caption for each in described))],
        estimation_error_only=fit.model.estimation_error_only and not forecast.calibrated,
        command=None if words is None else shlex.join(["mortnet", *map(as_shown, words)]),
        **own,
        **search,
    )


def _pictures_of_people(projection: PopulationProjection | None) -> list[tuple[str, str]]:
    if projection is None:
        return []
    figures = {
        "People by age": population_plots.pyramid(projection),
        "Deaths": population_plots.deaths(projection),
    }
    return [(title, embedded(canvas.png(figure))) for title, figure in figures.items()]


def _experience_words(fit: FitQuestions) -> str:
    """Return the sentence on data that are modelled against a reference."""
    assert fit.reference is not None
    tables = as_populations(fit.data).members
    years = sorted({int(year) for table in tables for year in table.years[years_with_data(table)]})
    reference = title_words(fit.reference.source, fit.reference.sex)
    return f"The deaths of {years[0]}\N{EN DASH}{years[-1]} set the level against a reference, {reference}."


def _picture_title(title: str) -> str:
    return re.sub(r"^Factor (\w+)", lambda found: capitalised(plain_name(found[1])), title)


def _by_year(forecast: ForecastQuestions, findings: Findings, ages: list[int]) -> dict[str, Any]:
    years = round_years(forecast.axes.years)
    return {
        "years": years,
        "expectancy": {(year, age): findings.last.expectancy_at(year, age) for year in years for age in ages},
        "cohorts": cohort_expectancy(forecast._first, years, ages, findings.last.kannisto),
    }


def _by_population(forecast: ForecastQuestions, findings: Findings, ages: list[int]) -> dict[str, Any]:
    data = forecast.fit.data
    each = findings.each
    kannisto = findings.last.kannisto
    first_year, year = forecast.axes.years[0], forecast.axes.years[-1]
    groups = peer_groups(data)
    gaps = findings.gaps[findings.gaps["year"] == year].to_dict("records")
    against = {(tuple(row[name] for name in data.by), row["against"]): row for row in gaps}
    peers = {data.labels[at]: name_of(whole) for whole, group in groups.items() for at in group}

    def row(label: Label) -> dict[str, Any]:
        one = forecast._populations[label]
        last = int(one.fitted.data.years[years_with_data(one.fitted.data)][-1])
        fitted = replace(one.fitted.surface, infant=forecast.infant)
        cohort = cohort_expectancy(one, [first_year], ages[-1:], kannisto, len(each))
        return {
            "name": population_words(label),
            "last": last,
            "now": float(next(period_expectancies(fitted, [last], fitted.grid(kannisto)))[0, 0]),
            "ahead": [each[label].expectancy_at(one.axes.years[-1], age) for age in ages],
            "cohort": next(iter(cohort.values()), None),
            "gap": against.get((label, peers.get(label))),
        }

    def extremes(labels: Iterable[Label], most: int) -> list[Label]:
        """Return the labels by rising life expectancy. If they are too many, keep the lowest and highest."""
        ranked = sorted(labels, key=lambda label: each[label].headline["e"])
        return ranked if len(ranked) <= most else ranked[: most // 2] + ranked[-most // 2 :]

    def ranking(whole: Label, group: Sequence[int]) -> dict[str, Any]:
        peers = [data.labels[at] for at in group if data.labels[at] in each]
        labels = extremes(peers, _MOST_RANKED)
        return {
            "is_cut": len(labels) < len(peers),
            "title": f"{population_words(whole)}: life expectancy at {ages[0]} in {year}",
            "names": [_within(whole, label) for label in labels],
            "whole": each[whole].headline["e"] if whole in each else None,
            **{key: [each[label].headline[key] for label in labels] for key in ("e", "lower", "upper")},
        }

    first = leading(list(each))
    rest = [label for label in each if label not in first]
    listed = set(extremes(rest, _MOST_LISTED))
    women = tuple("female" if name == SEX else TOTAL for name in data.by)
    return {
        "year": year,
        "leading": [*map(row, first)],
        "rest": [row(label) for label in rest if label in listed],
        "unlisted": len(rest) - len(listed),
        "first_year": first_year,
        "joint": forecast._fit._joint_description is not None,
        "between_sexes": [gap for (label, _), gap in against.items() if label == women],
        "rankings": [ranking(*pair) for pair in groups.items()] if rest else [],
    }


def _within(whole: Label, label: Label) -> str:
    """Return a population's name without what the name of its group says."""
    return population_words([own for own, shared in zip(label, whole, strict=True) if shared == TOTAL])


@torch.no_grad()
def model_notes(forecast: ForecastQuestions) -> list[tuple[str, str]]:
    """Return the model's own lines. A label stands once for all that follow under it."""
    notes = [note for each in forecast._descriptions for note in each.notes()]
    data = as_populations(forecast.fit.reference or forecast.fit.data)
    of_data = gathered(((label, _data_notes(table)) for label, table in data.items()), len(data))
    notes += [("note", text) for text in of_data]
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
