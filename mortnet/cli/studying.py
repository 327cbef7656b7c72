"""The task `experience`: deaths and exposures from members' records, against a standard, and a base table."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

import mortnet
from mortnet.actuarial.experience.experience import Experience
from mortnet.actuarial.experience.own_table import SchemeTable
from mortnet.actuarial.experience.standards import PublishedTables
from mortnet.cli.describe import Lines, describe_experience, describe_tables
from mortnet.cli.job import Job
from mortnet.cli.outcome import Outcome
from mortnet.cli.publishing.outputs import Outputs
from mortnet.cli.table_options import TableWriter
from mortnet.errors import FileError, MortnetError, collected_warnings, warn
from mortnet.notices import Notice, as_strings

_MOST_ROWS = 12


def study(job: Job, outputs: Outputs, fit_nation: Callable[[Any], Any]) -> Outcome:
    """Write the study's tables. `fit_nation` fits the job's model to a reference."""
    experience = job.experience
    assert experience is not None
    files = job.questions.files
    nation = None if isinstance(job.reference, PublishedTables) else job.reference
    standard = files.published or (None if nation is not None else job.reference)
    by = job.members.study["by"]
    level = job.forecasting["level"]
    tables = TableWriter(job.tables, outputs)
    lines = describe_experience(experience)
    with collected_warnings() as notices:
        tables.write("experience", experience.to_frame(None if by is None else _with_cells(experience, by)))
        if (against := standard or nation) is not None:
            ratios = experience.actual_expected(against, by, level=level)
            tables.write("actual_expected", ratios)
            lines += _ratio_lines(ratios, against.source, level)
        if (
            own := _base_table(job, experience, standard, None if nation is None else fit_nation(nation))
        ) is not None:
            tables.write("base_table", own.to_frame)
            tables.write("base_table_summary", own.summary)
            own.save(outputs.staging / "base_table.xml")
            lines += _table_lines(own)
    of_nation = [] if nation is None else [str(note) for note in nation.notes]
    warnings = [
        *dict.fromkeys(
            as_strings([*experience.notices, *files.notices, *of_nation, *notices, *tables.notices()])
        )
    ]
    summary = {
        "experience": experience.summary(),
        "warnings": warnings,
        "mortnet_version": mortnet.__version__,
    }
    outputs.text("summary.json", json.dumps(summary, indent=2) + "\n")
    return Outcome([*lines, *describe_tables(files.readings()), ("tables", str(job.out))], warnings)


def _with_cells(experience: Experience, by: str | list[str]) -> list[str]:
    """Return these groups before the usual ones, so that the table can be read as data."""
    return [*([by] if isinstance(by, str) else by), *experience._cell_names]


def _base_table(job: Job, experience: Experience, standard: Any, nation: Any) -> SchemeTable | None:
    """Return the base table. It was not asked for by name, so a failure is only a warning."""
    try:
        return experience.base_table(
            standard,
            reference=nation,
            base_year=job.members.study["base_year"],
            ignore_years=job.members.reading["ignore_years"],
            level=job.forecasting["level"],
        )
    except FileError:
        raise
    except MortnetError as error:
        warn([Notice("no_base_table", f"there is no base table: {error}")])
        return None


def _ratio_lines(ratios: pd.DataFrame, source: str, level: float) -> Lines:
    names = [*ratios.columns[: ratios.columns.get_loc("actual")]]
    lines = [("actual", f"over expected on {source}, with {level:g}% intervals")]
    for row in ratios.head(_MOST_ROWS).to_dict("records"):
        parts = [
            f"{_with_interval(row, suffix)} by {words}"
            for suffix, words in (("", "lives"), ("_amount", "amounts"))
            if row.get("expected" + suffix)
        ]
        group = ", ".join(str(row[name]) for name in names)
        lines.append(("", f"{group}{': ' if group else ''}{', '.join(parts) or 'no death is expected'}"))
    more = len(ratios) - _MOST_ROWS
    return lines + ([("", f"and {more} more in the table")] if more > 0 else [])


def _with_interval(row: Mapping[Any, Any], suffix: str = "") -> str:
    ratio, lower, upper = (row[name + suffix] for name in ("ratio", "lower", "upper"))
    return f"{ratio:.1%} ({lower:.1%} to {upper:.1%})"


def _table_lines(table: SchemeTable) -> Lines:
    lines = [("base", table.method + ("" if table.year is None else f"; it holds for {table.year}"))]
    for row in table.summary().to_dict("records"):
        if "percentage" in row:
            text = (
                f"{row['percentage']:.1f}% of the table, from a ratio of {_with_interval(row)} "
                f"with a credibility of {row['credibility']:.2f}"
            )
        else:
            text = f"{row['degrees_of_freedom']:.1f} degrees of freedom from {row['deaths']:,} deaths"
        lines.append(("", f"{row['sex']}: {text}" if "sex" in row else text))
    return lines
