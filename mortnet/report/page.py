"""The `report.html` of a forecast. Its sections are those that the run asked for, and then the usual ones."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mortnet.adjustments.reference.rating_description import USUAL_AGE
from mortnet.data.labelled import SEX, Label
from mortnet.errors import MortnetError, collected_warnings, warn
from mortnet.estimation.panel import as_populations
from mortnet.files import FilePath, write_atomically
from mortnet.notices import as_notice
from mortnet.report import plots, population_plots, text_tables
from mortnet.report.answers import CONTRACT_FORMS, Answer, answers
from mortnet.report.assumptions import assumptions
from mortnet.report.book import book_tables, book_value
from mortnet.report.chart_data import chart_data
from mortnet.report.expectancy_section import expectancy_section
from mortnet.report.experience import experience_words, rating_charts, ratio_charts
from mortnet.report.findings import Findings, PopulationFindings, leading, shown_ages
from mortnet.report.html import render
from mortnet.report.influence import explanations, usual_quantity, whose_deaths
from mortnet.report.model_section import model_notes, model_section, raw_names
from mortnet.report.numbers import amount
from mortnet.report.plain_warnings import plain_warnings
from mortnet.report.scenario import Gain, averted_tables
from mortnet.report.summaries import with_summaries
from mortnet.report.words import as_shown, observed_years, title_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.gaps import Gaps
from mortnet.results.influence import influences
from mortnet.results.population_projection import PopulationProjection
from mortnet.results.valuation import Valuation
from mortnet.settings.questions import FLAG, KANNISTO, checked_title
from mortnet.threads import limit_threads

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

#: The terminal's lines that the page has as they are, with a heading for each label.
_HEADINGS = {
    "premature": "Premature mortality",
    "excess": "Excess deaths",
    "smr": "Standardised mortality ratio",
}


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
    valuation: Valuation | None = None,
) -> None:
    """Write the page that the command writes as `report.html`.

    The page of a forecast under a scenario leads with the scenario's gain and the deaths that it averts.

    Args:
        tuning: The search that chose the model's settings.
        title: By default the name of the data.
        influence: Whether to add the ages and years that life expectancy rests on.
        projection: A projection of this forecast, whose people and deaths then lead the page.
        valuation: A book of lives valued on this forecast, whose value and cash flows then lead the page.

    Example:
        >>> mortnet.save_report(forecast, "report.html", valuation=forecast.valuation("members.csv", 0.03))
    """
    plots.check_is_forecast(forecast)
    title = checked_title(title)
    influence = FLAG.check("influence", influence)
    if projection is not None:
        population_plots.check_is_projection(projection)
    if valuation is not None and not (isinstance(valuation, Valuation) and valuation._rates is forecast):
        raise MortnetError("valuation must be that of this forecast, as forecast.valuation(...) gives")
    fit = forecast._own.fit
    with collected_warnings() as of_findings:
        findings = _findings(forecast, kannisto, projection, valuation)
        if influence:
            quantity = usual_quantity(forecast, None, kannisto)
            found = (influences(quantity, forecast._populations, of) for of in whose_deaths(forecast))
            findings = replace(findings, explanations=[each for one in found for each in explanations(one)])
    warn(of_findings)
    findings = with_summaries(forecast, findings, fit.tables() if fit.reference else {})
    notices = [
        *fit.data.notes,
        *fit.notices,
        *(tuning.notices if tuning else ()),
        *forecast.notices,
        *of_findings,
        *(projection.notices if projection else ()),
    ]
    page = render_report(forecast, notices, tuning, findings, None, title)
    write_atomically(path, page.encode(errors="replace"))


def _findings(
    forecast: ForecastQuestions,
    kannisto: bool,
    projection: PopulationProjection | None,
    valuation: Valuation | None,
) -> Findings:
    gaps = Gaps(forecast, None, kannisto)
    has_scenario = bool(forecast._first.case.scenarios)

    def findings_of(label: Label) -> PopulationFindings:
        gaps.add(label)
        population = forecast._populations[label]
        gain = Gain.of(population, None, kannisto) if has_scenario else None
        return replace(PopulationFindings.of(population, kannisto), gain=gain)

    each = forecast._for_each(findings_of, "the report")
    tables = averted_tables(forecast, projection, kannisto) if has_scenario else {}
    if valuation is not None:
        tables |= {"portfolio_risks": valuation.risks(), **book_tables(valuation, lambda _: True)}
    return Findings(
        each,
        gaps.table(),
        shown_ages(forecast, has_book=valuation is not None),
        values=[book_value(valuation)] if valuation else [],
        projection=projection,
        tables=tables,
    )


def render_report(
    forecast: ForecastQuestions,
    notices: Sequence[str],
    tuning: "Tuning | None",
    findings: Findings,
    words: Sequence[str] | None,
    title: str | None = None,
) -> str:
    """Return the page of findings that have their summaries. `words` are those of the command."""
    origin = forecast._own
    fit = origin.fit
    opening = answers(forecast, findings)
    expectancy = expectancy_section(forecast, findings)
    model = model_section(origin, tuning)
    experience = _experience(origin, findings)
    charts = chart_data(forecast, findings) | {
        "rankings": expectancy["rankings"],
        "search": model["search"] and model["search"]["curve"],
        "ratios": experience and experience["ratios"],
        "ratings": experience and experience["ratings"],
    }
    return render(
        "forecast",
        charts,
        title=title or title_words(fit.data.source, fit.data.sex),
        sections=_sections(forecast, findings),
        fit=fit,
        data=forecast.fit.data,
        forecast=forecast,
        findings=findings,
        drawn=charts,
        is_joint=forecast._fit._joint_description is not None,
        is_rebased=forecast._is_rebased,
        is_closed=forecast._is_closed or findings.last.kannisto,
        covariates=forecast._first.projector.forecaster.scenario,
        is_under_scenario=bool(forecast._first.case.scenarios),
        answers=opening,
        assumptions=_assumptions(origin, findings, opening),
        estimation_error_only=fit.model.estimation_error_only and not forecast.calibrated,
        warnings=plain_warnings(notices, [*raw_names(origin._descriptions), fit.model.name]),
        book=_book(findings, forecast.level),
        fitted_years=observed_years(as_populations(fit.reference or fit.data).members),
        reference=fit.reference and experience_words(fit),
        experience=experience,
        scenario=_scenario(forecast, findings),
        further=_further_results(forecast, findings),
        expectancy=expectancy,
        residual_captions=[*filter(None, (each.residual_caption for each in origin._descriptions))],
        model=model,
        command=None if words is None else shlex.join(["mortnet", *map(as_shown, words)]),
    )


def _sections(forecast: ForecastQuestions, findings: Findings) -> list[str]:
    """Return the names of the templates in their order. One that has nothing to show leaves no trace."""
    of_values = ["assumptions", "experience", "cash_flows"]
    has_regions = bool(set(forecast._by) - {SEX})
    of_people = ["scenario", "projection", *["regions"] * has_regions]
    has_values = findings.values or findings.last.values
    asked = [*of_values, *of_people] if has_values or forecast._fit.reference else [*of_people, *of_values]
    return [*asked, "further", "expectancy", "charts", "model"]


def _assumptions(
    forecast: ForecastQuestions, findings: Findings, opening: Sequence[Answer]
) -> list[dict[str, Any]]:
    table = findings.tables["assumptions"]
    varied = [answer for answer in opening if answer.again is not None]
    shown = []
    for each in assumptions(forecast):
        cases = None
        if each.cases:
            assumed = [*each.cases.values()].index(None)
            cases = text_tables.assumption_cases(table[table["assumption"] == each.name], varied, assumed)
        shown.append({"title": each.title, "words": each.words, "footnote": each.footnote, "cases": cases})
    return shown


def _book(findings: Findings, level: float) -> dict[str, Any] | None:
    tables = findings.tables
    if "cash_flows" not in tables:
        return None
    (book,) = findings.values
    value = book.table["value"].iloc[0]
    stresses, analysis = (tables.get(name) for name in ("portfolio_stresses", "analysis_of_change"))
    return {
        "duration": book.duration,
        "under_scenario": None if book.scenario is None else amount(book.scenario["value"].iloc[0], value),
        "stresses": None if stresses is None else text_tables.stresses(stresses, value),
        "risks": text_tables.risks(tables["portfolio_risks"], value, level),
        "remarks": [as_notice(text).plain for text in book.remarks],
        "cash_flows": text_tables.cash_flows(tables["cash_flows"]),
        "analysis": None if analysis is None else text_tables.analysis_of_change(analysis),
    }


def _experience(forecast: ForecastQuestions, findings: Findings) -> dict[str, Any] | None:
    fit = forecast.fit
    if "actual_expected_by_age" not in findings.tables:
        return None
    return {
        "totals": text_tables.actual_expected(findings.tables["actual_expected_by_age"], forecast._by),
        "ratios": ratio_charts(fit, findings.tables),
        "ratings": rating_charts(fit, findings.tables),
        "rating_age": USUAL_AGE,
        "rating_notes": [as_notice(text).plain for label, text in model_notes(forecast) if label == "rating"],
    }


def _scenario(forecast: ForecastQuestions, findings: Findings) -> dict[str, Any] | None:
    gain = next((each.gain for each in findings.each.values() if each.gain), None)
    if gain is None:
        return None
    averted = findings.tables.get("deaths_averted_cumulative")
    has_causes = averted is not None and averted["cause"].nunique() > 1
    return {
        "words": gain.words,
        "by_cause": text_tables.averted_by_cause(averted, forecast._by)
        if averted is not None and has_causes
        else None,
    }


def _further_results(forecast: ForecastQuestions, findings: Findings) -> list[dict[str, Any]]:
    """Return the other results that were asked for, each with a heading, lines, and perhaps a table."""
    by = forecast._by
    tables = findings.tables
    lines: dict[str, list[str]] = {}
    label = ""
    for word, text in findings.shared:
        label = word or label
        lines.setdefault(label, []).append(as_notice(text).plain)

    def part(
        heading: str, texts: Sequence[str], table: text_tables.TextTable | None = None
    ) -> dict[str, Any]:
        return {"heading": heading, "lines": texts, "table": table}

    parts = []
    own = findings.each[leading([*findings.each])[0]].values
    # The opening has a contract's first age, and of several populations only the first contract.
    if sum(len(value.table) for value in own) > (1 if by else len(own)) or findings.last.gain:
        parts += [
            part(
                f"{value.kind.capitalize()} values",
                [value.terms],
                text_tables.contracts(findings, value.kind, by),
            )
            for value in own
            if value.kind in CONTRACT_FORMS
        ]
    if "scale" in lines:
        parts.append(
            part("Under a published scale", lines["scale"][:1], text_tables.under_a_scale(findings, by))
        )
    if "capital" in tables:
        parts.append(part("Capital", _capital_words(forecast), text_tables.capital(tables["capital"], by)))
    if "changes" in tables:
        parts.append(part("Changes since the earlier fit", [], text_tables.changes(tables["changes"], by)))
    return parts + [part(heading, lines[word]) for word, heading in _HEADINGS.items() if word in lines]


def _capital_words(forecast: ForecastQuestions) -> list[str]:
    words = [
        "each figure is a share of the value. The first two are 99.5% values at risk, and the standard "
        "stress is 20% lower mortality, or 15% higher for an insurance"
    ]
    if forecast._fit.reference:
        words.append("one year's risk is that of the reference's trend, with the experience's ratio held")
    return words
