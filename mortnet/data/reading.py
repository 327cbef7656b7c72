"""`mortnet.read`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

from mortnet.data.age_groups import AgeGroups
from mortnet.data.axes import TOTAL, Axes, Span, parse_span
from mortnet.data.bridging import Breaks
from mortnet.data.cause_groups import Causes
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.data.preparation import adjusted, regrouped
from mortnet.data.readers.files import Files
from mortnet.data.readers.grids.alignment import on_shared_ages, on_shared_years
from mortnet.data.readers.grids.combine import combine
from mortnet.data.readers.grids.exposure import with_exposure
from mortnet.data.readers.grids.grid import Grid
from mortnet.data.readers.grids.plausibility import check_rates
from mortnet.data.readers.grids.unknown_ages import with_unknown_ages
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.layouts.publishers import LAYOUTS
from mortnet.data.readers.options import as_text, dialect_of
from mortnet.data.readers.several import checked_by, read_populations
from mortnet.data.readers.sources import Source
from mortnet.data.readers.words.moments import MOMENTS
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, warn
from mortnet.notices import Notice
from mortnet.settings import options
from mortnet.settings.rules import Rule, check_flag


@overload
def read(
    source: Source | Sequence[Source], exposure: Source | None = None, *, by: str | Sequence[str], **keys: Any
) -> Populations: ...
@overload
def read(
    source: Source | Sequence[Source], exposure: Source | None = None, *, by: None = None, **keys: Any
) -> MortalityData: ...
def read(  # type: ignore[misc]
    source: Source | Sequence[Source],
    exposure: Source | None = None,
    *,
    sex: str | None = None,
    ages: Span = None,
    years: Span = None,
    country: str | int | None = None,
    causes: Causes | None = None,
    age_groups: AgeGroups | None = None,
    close_age: int | None = None,
    ignore_years: int | str | Sequence[int | str] | None = None,
    bridge: Breaks | None = None,
    unknown_ages: str = options.UNKNOWN_AGES,
    open_age: bool | None = None,
    format: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    exposure_sheet: str | None = None,
    measure: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    per: float | None = None,
    by: str | Sequence[str] | None = None,
    files: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[str, Mapping[Any, Any]] | None = None,
    population_at: str | None = None,
    table: str | int | None = None,
) -> MortalityData | Populations:
    """Read deaths or rates by age and year from a table, as a statistical office publishes it.

    `causes`, `age_groups`, `close_age`, `ignore_years` and `bridge` are as in `mortnet.prepare`.

    Args:
        source: A file (text, a workbook, Parquet, Stata, R or XTbML, perhaps compressed), a DataFrame,
            or a list of them.
        exposure: The exposures, if `source` lacks them. Those beside a file of HMD, HCD or WHO, or on a
            matching sheet, are found automatically.
        sex: `male`, `female` or `total`. Needed if the file holds more than one.
        ages: (first, last), both included, by the lower bounds of the groups once they are regrouped.
        years: (first, last), both included. A single year is also that of a table that states none.
        country: Its code or name. Needed if the file holds more than one.
        unknown_ages: `spread` in proportion, or `drop`.
        open_age: Whether the file's last age group is open, whatever its label suggests.
        format: `tidy`, `wide` or a publisher's layout, such as `hmd` or `eurostat`; by default recognised.
        columns: Headers for any of year, age, cause, sex, deaths, exposure, rate and qx.
        sheet: The sheet of a workbook, file of an archive or object of R, if there are several tables.
        exposure_sheet: The sheet of its exposures.
        measure: What a wide table, or one column of values, holds: `deaths`, `rate` or `qx`.
        encoding: The encoding of a text file.
        decimal: `point` or `comma`.
        per: The unit of the file's rates or probabilities, such as 1000; by default as it says, or else 1.
        by: `sex`, a column, or a list of them, to read several `Populations`. For a folder or a list of
            files, one name that is no column stands for the files, as in `["country", "sex"]`.
        files: Patterns for the files of a folder, such as `*.csv`.
        where: The rows to keep, by column, as in `{"Race": "White"}`. A value may be a list.
        labels: What labels stand for, by column, as in `{"age": {"infants": 0}}`. None leaves out its rows.
        population_at: When in the year the population was counted: `start`, `middle` or `end`; by default
            as the file says, or else `middle`. Exposure is the mean of the counts at the start and the end.
        table: The name or the number of one table, in a sheet or a file of XTbML that holds several.
    """
    age_span = parse_span("data.ages", ages)
    year_span = parse_span("data.years", years)
    notes = _sex_notes(sex)
    sex = _checked_sex(sex)
    open_age = check_flag("data.open_age", open_age)
    spread = Rule(words=("spread", "drop")).check("data.unknown_ages", unknown_ages) == "spread"
    own = {"sheet": sheet, "table": table, "columns": columns, "where": where, "labels": labels}
    dialect = replace(
        dialect_of({**own, "per": per, "decimal": decimal, "encoding": encoding}),
        layout=_one_of("format", format, list(LAYOUTS)),
        exposure_sheet=as_text(exposure_sheet),
        measure=_one_of("measure", measure, ("deaths", "rate", "qx")),
        country=as_text(country),
        population_at=_one_of("population_at", population_at, MOMENTS),
        year=year_span[0] if year_span and year_span[0] == year_span[1] else None,
    )
    sources: list[Any] = list(source) if isinstance(source, list | tuple) and source else [source]

    def opened(sources: Sequence[Source], sex: str | None) -> Files:
        return Files(sources, exposure, replace(dialect, sex=sex))

    def assembled(tables: Files) -> MortalityData:
        main, second = tables.bulk(year_span, causes) if tables.is_bulk else tables.grids(open_age, year_span)
        if population_at and "exposure" not in (second or main).measures:
            raise MortnetError(
                f"data.population_at is for a population, and {(second or main).source} has none"
            )
        assumed_open_age = main.axes.ages[-1] if main.open_age_assumed and close_age is None else None
        # Unknown ages are spread over all ages, and groups are made of them, before any are cut.
        early = None if age_groups is not None or close_age is not None else age_span
        main, second = _on_one_grid(main, second, year_span, early, spread)
        data = combine(
            main.select(early, None),
            second and second.select(early, None),
            all_causes_kept=causes in (None, TOTAL),
        )
        # On all ages, since a wrong scale may not show at those that are kept.
        implausible = check_rates(main, second, data.axes, trusted=dialect.per == 1)
        data = regrouped(data, None if tables.is_bulk else causes, age_groups, close_age)
        data = adjusted(data.select(ages=age_span), ignore_years, bridge)
        data = replace(
            data,
            notes=(*data.notes, *notes, *implausible, *_span_notes(data.axes, age_span, year_span)),
            assumed_open_age=assumed_open_age,
        )
        if place := tables.place:
            data = replace(data, source=f"{data.source} ({place})")
        return data

    if by is None:
        data = assembled(opened(sources, sex))
        warn(data.notes)
        return data
    several = read_populations(sources, checked_by(by), sex, files or options.FILES, opened, assembled)
    warn(several.warnings)
    return several


def _checked_sex(sex: object) -> str | None:
    try:
        return None if sex is None else parse_sex(str(sex))
    except ValueError as error:
        raise MortnetError(f"data.sex: {error}") from error


def _sex_notes(sex: object) -> list[Notice]:
    """Return a notice if the sex was given in a word that could be taken to ask for each sex in turn."""
    if plain(sex) not in ("both", "all"):
        return []
    return [
        Notice(
            "sex_total",
            f"data.sex={sex} means the total of the sexes",
            "for each on its own, use male and then female",
            plain="the data are the total of the sexes",
        )
    ]


def _one_of(key: str, value: object, words: Sequence[str]) -> str | None:
    return None if value is None else str(Rule(words=words).check(f"data.{key}", value))


def _on_one_grid(
    main: Grid, second: Grid | None, years: tuple[int, int] | None, ages: tuple[int, int] | None, spread: bool
) -> tuple[Grid, Grid | None]:
    """Bring both grids to these years, and to ages that agree at least within `ages`.

    Populations become exposures, and counts of unknown age are spread or dropped.
    """
    wanted = main.select(None, years).axes.years
    main = with_exposure(main, wanted, main.in_periods).select(None, years)
    if second is None:
        return with_unknown_ages(main, spread), None
    second = with_exposure(second, wanted, main.in_periods)
    main, second = (with_unknown_ages(grid, spread) for grid in on_shared_years(main, second))
    return on_shared_ages(main, second, ages)


def _span_notes(axes: Axes, ages: tuple[int, int] | None, years: tuple[int, int] | None) -> list[Notice]:
    """Return a notice for each span that was asked for and is not the one that was kept."""
    notes = []
    last_age = axes.ages[-1] + axes.age_widths[-1] - 1
    if ages and (ages[0] != axes.ages[0] or ages[1] > last_age):
        notes.append(_span_notice("ages", ages, axes.age_span))
    if years and (years[0] != axes.years[0] or years[1] >= axes.years[-1] + axes.year_step):
        notes.append(_span_notice("years", years, f"{axes.years[0]} to {axes.years[-1]}"))
    return notes


def _span_notice(axis: str, asked: tuple[int, int], kept: str) -> Notice:
    span = f"{asked[0]}-{asked[1]}"
    return Notice(
        "span_differs",
        f"data.{axis}={span} gives the {axis} {kept}",
        plain=f"the {axis} {span} were asked for, and the data give the {axis} {kept}",
        topic=f"span of {axis}",
    )
