"""The task `inspect`: what would be read from the data, and from each of the user's further tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mortnet.actuarial.inputs.base_table import BASE_TABLE
from mortnet.actuarial.inputs.book import BOOK
from mortnet.actuarial.inputs.changes import CHANGE
from mortnet.actuarial.inputs.components import BIRTHS, MIGRATION
from mortnet.actuarial.inputs.curves import CURVE
from mortnet.actuarial.inputs.people import PEOPLE
from mortnet.actuarial.inputs.recognition import kind_of
from mortnet.actuarial.inputs.scale import SCALE
from mortnet.cli.describe import Lines, describe_data, describe_experience, describe_quality, describe_tables
from mortnet.cli.job import Job
from mortnet.cli.outcome import Outcome
from mortnet.cli.publishing.outputs import Outputs
from mortnet.cli.table_options import TableWriter
from mortnet.cli.user_tables import UserTables
from mortnet.data.covariate_table import open_covariates
from mortnet.data.labelled import gathered
from mortnet.data.readers.options import READING_OPTIONS
from mortnet.data.readers.table import Kind
from mortnet.errors import MortnetError, listing
from mortnet.estimation.diagnostics import data_warnings
from mortnet.estimation.panel import as_populations
from mortnet.settings.catalogue import main_config

# For each kind of table: its group of keys, what their names begin with, and the key that takes its file.
_KEYS = {
    BASE_TABLE.name: ("base_table", "", "base_table.path"),
    SCALE.name: ("base_table", "scale_", "base_table.scale"),
    BOOK.name: ("portfolio", "", "portfolio.path"),
    PEOPLE.name: ("population_table", "", "population"),
    CURVE.name: ("interest_table", "", "portfolio.interest"),
    BIRTHS.name: ("births_table", "", "projection.births"),
    MIGRATION.name: ("migration_table", "", "projection.migration"),
    CHANGE.name: ("scenario_table", "", "scenario.change"),
}


def inspect(job: Job, outputs: Outputs) -> Outcome:
    """Describe the data and the further tables. A single file that is no data is recognised by its kind."""
    files = job.questions.files
    if not job.paths and files.paths:
        return Outcome(*_of_tables(files))
    if (kind := _kind_by_keys(job)) is None:
        try:
            return _of_data(job, outputs)
        except MortnetError:
            if (
                job.members.given
                or job.members.are_records(job.paths)
                or (kind := _kind_by_content(job)) is None
            ):
                raise
    lines, notices = _of_tables(_with_file(job, kind))
    key = _KEYS[kind.name][2]
    use = f"{key}= or standard=" if kind is PEOPLE else f"{key}="
    return Outcome([("table", f"{kind.name}, for {use}"), *lines], notices)


def _of_data(job: Job, outputs: Outputs) -> Outcome:
    if job.experience and not job.experience.start:
        return Outcome(describe_experience(job.experience), [*job.experience.notices])
    data = as_populations(job.data)
    further, of_tables = _of_tables(job.questions.files, data.by)
    if job.covariates:
        covariates = open_covariates(job.covariates)
        further.append(("drivers", f"{covariates.source}: the columns {listing(covariates.header)}"))
        of_tables += covariates.notes
    tables = TableWriter(job.tables, outputs)
    tables.write("data", job.data.to_frame)
    lines = [
        *(describe_experience(job.experience) if job.experience else ()),
        *describe_data(job.data),
        *describe_quality(job.data),
        *further,
    ]
    if len(data.axes.years) == 1 and _kind_by_content(job) is BASE_TABLE:
        lines.append(("base", "one year is too few to fit; inspect it as a base table with base_table.path="))
    lines += [("table", str(job.out / tables.file_name("data")))] if tables.wants("data") else []
    notices = gathered((label, data_warnings(table)) for label, table in data.items())
    return Outcome(lines, [*data.warnings, *notices, *of_tables, *tables.notices()])


def _of_tables(files: UserTables, by: tuple[str, ...] = ()) -> tuple[Lines, list[str]]:
    files.check()
    # The first year only labels a plain list of births, and is not known without a forecast.
    files.components(by, first_year=1)
    notices = files.notices
    if book := files.book:
        notices += book.check_other_columns(by)
    return describe_tables(files.readings()), [*notices]


def _kind_by_keys(job: Job) -> Kind | None:
    """Return the kind whose options are given without a file, so that the one file must be of that kind."""
    files = job.questions.files
    kinds = SCALE, BASE_TABLE, BOOK, PEOPLE, CURVE, BIRTHS, MIGRATION, CHANGE
    for kind in kinds if len(job.paths) == 1 and not files.paths else ():
        group, start, _ = _KEYS[kind.name]
        if any(key.startswith(start) for key in _given(getattr(files, group), group)):
            return kind
    return None


def _kind_by_content(job: Job) -> Kind | None:
    if len(job.paths) != 1 or job.exposure is not None:
        return None
    return kind_of(job.paths[0], job.reading["encoding"], job.reading["sheet"])


def _with_file(job: Job, kind: Kind) -> UserTables:
    """Return the user's tables with the one file as a table of this kind, and with the data's options."""
    files = job.questions.files
    group, start, key = _KEYS[kind.name]
    given = _given(job.members.reading, "data")
    keys = {
        **getattr(files, group),
        **{start + name: given[name] for name in READING_OPTIONS if name in given},
    }
    if kind is PEOPLE:
        return replace(files, population_name=job.paths[0], population_table=keys)
    if kind is CURVE:
        return replace(files, curve_files={key: job.paths[0]}, interest_table=keys)
    if kind is CHANGE:
        return replace(files, scenario_file=job.paths[0], scenario_table=keys)
    if kind in (BIRTHS, MIGRATION):
        of_kind: dict[str, Any] = {group: keys}
        return replace(files, projection={**files.projection, key.partition(".")[2]: job.paths[0]}, **of_kind)
    changed: dict[str, Any] = {group: keys | {key.partition(".")[2]: job.paths[0]}}
    return replace(files, **changed)


def _given(keys: Mapping[str, Any], group: str) -> dict[str, Any]:
    """Return the keys of a group that differ from their defaults. Roles without a header are left out."""
    given = {key: value for key, value in keys.items() if value != main_config()[group][key]}
    if "columns" in given:
        given["columns"] = {role: name for role, name in given["columns"].items() if name is not None}
    return given
