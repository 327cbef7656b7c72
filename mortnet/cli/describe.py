"""What the command prints about data and a search."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mortnet.adjustments.shocks.years import ENOUGH_DEATHS, episodes
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import gathered, name_of
from mortnet.data.pooling import yearly_deaths
from mortnet.data.populations import Populations
from mortnet.errors import counted, listing, quote
from mortnet.estimation.diagnostics import suspected_breaks
from mortnet.report.words import briefly

if TYPE_CHECKING:
    from mortnet.actuarial.experience.experience import Experience
    from mortnet.evaluation.tuning import Tuning

Lines = list[tuple[str, str]]
_MOST_TABLES = 4


def describe_data(data: MortalityData | Populations) -> Lines:
    axes = data.axes
    periods = "" if data.year_step == 1 else f", in periods of {data.year_step} years"
    last = "open" if axes.open_age else "not open"
    return [
        (
            "data",
            data.source
            + (" (not real data)" if data.simulated else "")
            + (f", {data.sex}" if data.sex else ""),
        ),
        *(_describe_populations(data) if isinstance(data, Populations) else ()),
        ("years", f"{axes.years[0]} to {axes.years[-1]}{periods}"),
        ("ages", f"{axes.age_span}, in {counted(len(axes.ages), 'group')}; the last is {last}"),
        (
            "causes",
            f"{len(axes.causes)}: {', '.join(axes.causes)}" if axes.by_cause else "all causes together",
        ),
    ]


def describe_experience(experience: "Experience") -> Lines:
    about = experience.summary()
    rows = "" if about["rows"] == about["people"] else f" in {counted(about['rows'], 'row')}"
    simulated = " (simulated, not real data)" if experience.simulated else ""
    period = f", from {about['start']} to {about['end']}" if about["start"] else ""
    lines = [
        ("records", f"{experience.source}{simulated}: {counted(about['people'], 'member')}{rows}"),
        ("", f"{counted(about['deaths'], 'death')} in {about['exposure']:,.0f} person-years{period}"),
    ]
    if renamed := [f"{role} from {quote(name)}" for role, name in about["columns"].items() if role != name]:
        lines.append(("", ", ".join(renamed)))
    if about["revaluation"]:
        lines.append(
            ("", f"the amounts of those who have left are raised by {100 * about['revaluation']:g}% a year")
        )
    return lines


def _describe_populations(data: Populations) -> Lines:
    lines = [("by", f"{' and '.join(data.by)}: {counted(len(data), 'population')}")]
    for at, name in enumerate(data.by):
        lines.append(("", f"{name}: {listing([*dict.fromkeys(label[at] for label in data)])}"))
    if len({own.axes.years for own in data.members}) > 1:
        first, last = (_span([own.axes.years[end] for own in data.members]) for end in (0, -1))
        lines.append(("", f"their years differ: they begin in {first}, and end in {last}"))
    odd = ((label, [reason]) for label, own in data.items() if (reason := data._misfit(own)))
    return lines + [("", text) for text in gathered(odd)]


def _span(years: list[int]) -> str:
    return "-".join(map(str, dict.fromkeys([min(years), max(years)])))


def describe_quality(data: MortalityData | Populations) -> Lines:
    if isinstance(data, Populations):
        return _quality_of_each(data)
    cells = f"of {counted(data.rates.size, 'cell')}"
    gaps = f"{int(data.missing.sum()):,} {cells} are missing or have no exposure"
    if empty := data.years[~years_with_data(data)].tolist():
        gaps += f"; no data at all in {listing(empty)}"
    lines = [
        (
            "deaths",
            "none: the file has rates only" if data.deaths is None else f"{np.nansum(data.deaths):,.0f}",
        ),
        ("zeros", f"{int((data.rates == 0).sum()):,} {cells} have zero deaths"),
        ("gaps", gaps),
        *(("" if place else "prepared", step) for place, step in enumerate(data.preparation)),
    ]
    if data.year_step == 1 and (found := episodes(data)):
        lines.append(
            ("shocks", listing([f"{episode} ({np.expm1(episode.peak):+.0%})" for episode in found[::-1]]))
        )
    if changes := [year for year in data.icd_revisions if data.years[0] < year <= data.years[-1]]:
        lines.append(
            ("ICD", f"new revisions begin in {listing(changes)}; data.bridge=icd joins the series there")
        )
    if data.axes.by_cause:
        breaks = [f"{jump.cause} in {jump.year}: {jump.change:+.0%}" for jump in suspected_breaks(data)]
        lines.append(
            (
                "breaks",
                "suspected coding breaks, which data.bridge can close:"
                if breaks
                else "no coding break is suspected",
            )
        )
        lines += [("", line) for line in breaks]
    return lines


def _quality_of_each(data: Populations) -> Lines:
    tables = data.members
    cells = f"of {counted(sum(own.rates.size for own in tables), 'cell')}"
    lines = [
        ("zeros", f"{sum(int((own.rates == 0).sum()) for own in tables):,} {cells} have zero deaths"),
        (
            "gaps",
            f"{sum(int(own.missing.sum()) for own in tables):,} {cells} are missing or have no exposure",
        ),
        *(("" if place else "prepared", step) for place, step in enumerate(data.preparation)),
    ]
    if deaths := {label: np.nansum(own.deaths) for label, own in data.items() if own.deaths is not None}:
        fewest = min(deaths, key=lambda label: deaths[label])
        lines.insert(
            0, ("deaths", f"{sum(deaths.values()):,.0f}; fewest in {name_of(fewest)}, {deaths[fewest]:,.0f}")
        )
    large = [
        (label, own)
        for label, own in data.items()
        if own.exposure is not None and yearly_deaths(own) >= ENOUGH_DEATHS
    ]
    shocks = Counter(str(episode) for _, own in large if own.year_step == 1 for episode in episodes(own))
    if shocks:
        lines.append(("shocks", listing([f"{years} in {count}" for years, count in shocks.most_common()])))
    breaks = [
        f"{name_of(label)}: {jump.cause} in {jump.year}: {jump.change:+.0%}"
        for label, own in large
        for jump in suspected_breaks(own)
    ]
    return lines + [("" if at else "breaks", text) for at, text in enumerate(breaks)]


def describe_tables(readings: Mapping[str, Sequence[str]]) -> Lines:
    """Say how each of the user's further tables was read. Of many populations, the first few are shown."""
    lines = []
    for name, texts in readings.items():
        more = [f"and {len(texts) - _MOST_TABLES} more"] if len(texts) > _MOST_TABLES else []
        lines += [*(f"{name.replace('_', ' ')} {text}" for text in texts[:_MOST_TABLES]), *more]
    return [("" if at else "inputs", line) for at, line in enumerate(lines)]


def describe_tuning(tuning: "Tuning") -> Lines:
    chosen = " ".join(f"{key}={briefly(value)}" for key, value in tuning.best.items())
    tried = counted(len(tuning.to_frame()), "candidate")
    return [
        ("search", f"{tried} in {tuning.seconds:.0f} s; best score {tuning.score:.4g}"),
        ("best", chosen or "there was nothing to choose"),
    ]
