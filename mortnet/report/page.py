"""The `report.html` of a forecast."""

import shlex
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch

from mortnet.data.axes import TOTAL
from mortnet.data.container import largest_first, years_with_data
from mortnet.data.labelled import SEX, Label, attempted, gathered, name_of
from mortnet.data.log_rates import gap_notes
from mortnet.data.pooling import peer_groups
from mortnet.data.populations import Populations
from mortnet.files import FilePath, write_atomically
from mortnet.report import plots
from mortnet.report.comparisons import ranking
from mortnet.report.findings import Findings, leading
from mortnet.report.html import embedded, render
from mortnet.report.words import shown_horizons
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast
from mortnet.settings.questions import KANNISTO

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

_CANDIDATES_SHOWN = 10
_CAUSES_SHOWN, _CAUSES_COMPARED = 24, 8
_PENSION_AGE = 65


def save_report(
    forecast: Forecast | PopulationsForecast,
    path: FilePath,
    *,
    tuning: "Tuning | None" = None,
    kannisto: bool = KANNISTO,
) -> None:
    """Write the page that the command writes as `report.html`."""
    summary: dict[str, Any] = forecast.fit.summary() | {"forecast": forecast.summary()}
    summary["warnings"] += [*(tuning.warnings if tuning else ()), *forecast.warnings]
    if isinstance(forecast, Forecast):
        findings = Findings.of(forecast, kannisto)
    else:
        each = attempted(forecast.items(), lambda one: Findings.of(one, kannisto))[0]
        findings = Findings.among(each, forecast.gaps(kannisto=kannisto))
    page = render_report(forecast, summary, tuning, findings, None)
    write_atomically(path, page.encode(errors="replace"))


def render_report(
    forecast: Forecast | PopulationsForecast,
    summary: Mapping[str, Any],
    tuning: "Tuning | None",
    findings: Findings,
    words: Sequence[str] | None,
) -> str:
    """`words` are the command's."""
    fit, data, described = forecast.fit, forecast.fit.data, plots.descriptions(forecast)
    ages = [age for age in dict.fromkeys([int(data.ages[0]), _PENSION_AGE]) if age in data.ages]
    if isinstance(forecast, Forecast):
        template, own = "report", _of_one(forecast, findings, ages)
    else:
        template, own = "populations", _of_several(forecast, findings, ages) | {"joint": summary["joint"]}
    return render(
        template,
        fit=fit,
        data=data,
        forecast=forecast,
        findings=findings,
        scenarios=summary["forecast"].get("scenarios", ()),
        warnings=summary["warnings"],
        ages=ages,
        fan=embedded(plots.life_expectancy(forecast, kannisto=findings.kannisto)),
        pictures=[(title, embedded(png)) for each in described for title, png in each.pictures.items()],
        notes=model_notes(forecast),
        captions=[each.caption for each in described if each.caption],
        estimation_error_only=fit.model.estimation_error_only and not forecast.calibrated,
        command=None if words is None else shlex.join(["mortnet", *words]),
        **own,
        **_search(tuning),
    )


def _of_one(forecast: Forecast, findings: Findings, ages: list[int]) -> dict[str, Any]:
    data = forecast.fit.data
    causes, rows = (
        largest_first(data)[:_CAUSES_SHOWN] if data.axes.by_cause else [],
        findings.expectancy.to_dict("records"),
    )
    return {
        "years": shown_horizons(forecast.years.tolist(), 4),
        "expectancy": {(row["year"], row["age"]): row for row in rows if row["age"] in ages},
        "split": embedded(plots.decomposition(findings.decomposition)),
        "total": [embedded(plots.rates(forecast)), embedded(plots.age_profile(forecast))],
        "fans": [(cause, embedded(plots.rates(forecast, cause))) for cause in causes],
        "maps": [(cause, embedded(plots.residuals(forecast.fit, cause))) for cause in (TOTAL, *causes)],
    }


def _of_several(forecast: PopulationsForecast, findings: Findings, ages: list[int]) -> dict[str, Any]:
    data, each, year = forecast.fit.data, findings.each, int(forecast.years[-1])
    groups, gaps = (
        peer_groups(data),
        [] if findings.gaps is None else findings.gaps.query("year == @year").to_dict("records"),
    )
    against = {(tuple(row[name] for name in data.by), row["against"]): row for row in gaps}
    peers = {data.labels[at]: name_of(whole) for whole, group in groups.items() for at in group}

    def row(label: Label) -> dict[str, Any]:
        one, table = forecast[label], each[label].expectancy
        ahead = {cell["age"]: cell for cell in table[table["year"] == one.years[-1]].to_dict("records")}
        last = int(one.fit.data.years[years_with_data(one.fit.data)][-1])
        return {
            "name": name_of(label),
            "last": last,
            "now": one.fit.life_table(last, kannisto=findings.kannisto)["e"].iloc[0],
            "ahead": [ahead.get(age) for age in ages],
            "gap": against.get((label, peers.get(label))),
        }

    first, causes = (
        leading(list(each)),
        largest_first(data.fullest)[:_CAUSES_COMPARED] if data.axes.by_cause else [],
    )
    rest = [label for label in each if label not in first]
    ranked = {
        whole: {
            label: each[label].headline
            for label in (*(data.labels[at] for at in group), whole)
            if label in each
        }
        for whole, group in (groups if rest else {}).items()
    }
    women = tuple("female" if name == SEX else TOTAL for name in data.by)
    return {
        "year": year,
        "leading": [*map(row, first)],
        "rest": [*map(row, rest)],
        "between_sexes": [gap for (label, _), gap in against.items() if label == women],
        "rankings": [
            (
                f"{next((value for value in whole if value != TOTAL), TOTAL)} in {year}".capitalize(),
                embedded(ranking(rows, f"Life expectancy at {ages[0]}")),
            )
            for whole, rows in ranked.items()
        ],
        "fans": [
            (TOTAL, embedded(plots.rates(forecast))),
            ("All causes, by age", embedded(plots.age_profile(forecast))),
            *((cause, embedded(plots.rates(forecast, cause))) for cause in causes),
        ],
        "residuals": embedded(plots.residuals(forecast.fit)),
    }


@torch.no_grad()
def model_notes(forecast: Forecast | PopulationsForecast) -> list[tuple[str, str]]:
    """The model's own lines. A label stands once for all that follow under it."""
    notes = [note for each in plots.descriptions(forecast) for note in each.notes()]
    if isinstance(data := forecast.fit.reference or forecast.fit.data, Populations):
        notes += [
            ("note", text)
            for text in gathered(((label, gap_notes(own)) for label, own in data.items()), len(data))
        ]
    else:
        notes += [("note", text) for text in gap_notes(data)]
    return [
        ("" if at and label == notes[at - 1][0] else label, text) for at, (label, text) in enumerate(notes)
    ]


def _search(tuning: "Tuning | None") -> dict[str, Any]:
    if tuning is None:
        return {"tuning": None}
    candidates = tuning.to_frame().loc[:, :"score"]
    return {
        "tuning": tuning,
        "tried": len(candidates),
        "leaders": candidates.head(_CANDIDATES_SHOWN).to_dict("records"),
        "curve": embedded(plots.cross_validation(tuning)) if len(candidates) > 1 else None,
    }
