"""The user's own files that the command's questions name. Nothing here imports torch."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from mortnet.actuarial.experience.standards import PublishedTables
from mortnet.actuarial.inputs.base_table import BASE_OPTIONS, BaseTable, read_base
from mortnet.actuarial.inputs.book import BOOK_OPTIONS, Book, read_book
from mortnet.actuarial.inputs.by_population import ByPopulation
from mortnet.actuarial.inputs.changes import ChangeTable, read_changes
from mortnet.actuarial.inputs.components import Components
from mortnet.actuarial.inputs.curves import curve_of
from mortnet.actuarial.inputs.expectancies import OWN, read_expectancies
from mortnet.actuarial.inputs.people import LAST, STANDARDS, People, read_people, read_standard
from mortnet.actuarial.inputs.scale import SCALE_OPTIONS, Scale, read_scale
from mortnet.actuarial.inputs.schedules import Schedule
from mortnet.cli.free_keys import with_own_words
from mortnet.errors import MortnetError, collected_warnings, counted, quote
from mortnet.files import as_path, checkpoint_in, digest_of, read_bytes
from mortnet.notices import Notice
from mortnet.settings.questions import base_year

_Read = TypeVar("_Read")
#: The groups of keys that say how a file is read.
_READING_GROUPS = (
    *("portfolio", "base_table", "standard_table", "population_table", "interest_table", "inflation_table"),
    *("births_table", "migration_table", "scenario_table", "years_lost_table"),
)
_CURVES = (
    ("annuity", "interest"),
    ("insurance", "interest"),
    ("portfolio", "interest"),
    ("portfolio", "inflation"),
)


def _looks_like_path(text: str) -> bool:
    """Return whether a rate that is text names a file, as "3%" does not."""
    return bool(re.search(r"\.[A-Za-z]\w*$|[/\\]", text)) or as_path(text).is_file()


@dataclass(frozen=True)
class UserTables:
    """The keys of each table. A table is None unless its key is given."""

    portfolio: Mapping[str, Any]
    base_table: Mapping[str, Any]
    standard_table: Mapping[str, Any]
    population_table: Mapping[str, Any]
    interest_table: Mapping[str, Any]
    inflation_table: Mapping[str, Any]
    births_table: Mapping[str, Any]
    migration_table: Mapping[str, Any]
    scenario_table: Mapping[str, Any]
    years_lost_table: Mapping[str, Any]
    #: The keys under `projection`, the standard of the years of life lost, and any file of a scenario.
    projection: Mapping[str, Any]
    years_lost: str | None
    scenario_file: str | None
    #: The files of interest and of inflation, by their keys.
    curve_files: Mapping[str, str]
    compare: str | None
    standard_name: str | None
    population_name: str | None
    _notices: list[Notice] = field(default_factory=list, init=False, compare=False)
    _components: dict[Hashable, Components] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "UserTables":
        change = config["scenario"]["change"]
        return cls(
            **{group: with_own_words(config[group]) for group in _READING_GROUPS},
            projection=config["projection"],
            years_lost=config["years_lost"],
            scenario_file=change if isinstance(change, str) and _looks_like_path(change) else None,
            curve_files={
                f"{group}.{name}": config[group][name]
                for group, name in _CURVES
                if isinstance(config[group][name], str) and _looks_like_path(config[group][name])
            },
            compare=config["compare"],
            standard_name=config["standard"],
            population_name=config["population"],
        )

    def check_keys(self, defaults: Mapping[str, Any], *, needs_year: bool) -> None:
        """Refuse a key whose file is not given, and a base table without the year that it may need."""
        of_interest = next((path for key, path in self.curve_files.items() if key.endswith("interest")), None)
        files = {
            "portfolio": ("portfolio.path", self.portfolio["path"]),
            "base_table": ("base_table.path", self.base_table["path"]),
            "standard_table": ("standard", self.standard_name),
            "population_table": ("population", self._population_file or self._files["projection.population"]),
            "births_table": ("projection.births", self._files["projection.births"]),
            "migration_table": ("projection.migration", self._files["projection.migration"]),
            "scenario_table": ("scenario.change", self.scenario_file),
            "years_lost_table": ("years_lost", self._files["years_lost"]),
            "interest_table": ("portfolio.interest", of_interest),
            "inflation_table": ("portfolio.inflation", self.curve_files.get("portfolio.inflation")),
        }
        for group, (file_key, path) in files.items():
            given = [key for key, value in getattr(self, group).items() if value != defaults[group][key]]
            if given and path is None:
                raise MortnetError(f"{group}.{given[0]} needs a file, {file_key}")
            if (of_scale := [key for key in given if key in SCALE_OPTIONS]) and not self.base_table["scale"]:
                raise MortnetError(f"base_table.{of_scale[0]} needs a file, base_table.scale")
        if self.base_table["path"] is not None and (needs_year or self.base_table["scale"]):
            base_year(self.base_table["year"])

    @property
    def _population_file(self) -> str | None:
        return None if self.population_name == LAST else self.population_name

    @property
    def _files(self) -> dict[str, Any]:
        """The files of the questions on people, by their keys. A key that names none has None."""
        people, births, migration = (self.projection[key] for key in ("population", "births", "migration"))
        return {
            "projection.population": None if people == LAST else people,
            "projection.births": births if isinstance(births, str) else None,
            "projection.migration": migration,
            "scenario.change": self.scenario_file,
            "years_lost": None if self.years_lost == OWN else self.years_lost,
        }

    @cached_property
    def paths(self) -> list[Path]:
        named: dict[str, list[Any]] = {
            "portfolio.path": [self.portfolio["path"]],
            "compare": [self.compare],
            "standard": [] if str(self.standard_name).casefold() in STANDARDS else [self.standard_name],
            "population": [self._population_file],
            **{key: [path] for key, path in {**self.curve_files, **self._files}.items()},
        }
        for key in ("path", "scale"):
            given = self.base_table[key]
            named[f"base_table.{key}"] = [*given.values()] if isinstance(given, dict) else [given]
        for key, values in named.items():
            if odd := [
                value for value in values if value is not None and not (isinstance(value, str) and value)
            ]:
                raise MortnetError(f"{key} must be a path, not {quote(odd[0])}")
        named["compare"] = [self.compare and checkpoint_in(self.compare)]
        return [as_path(value) for values in named.values() for value in values if value is not None]

    def __repr__(self) -> str:
        """Include a digest of the files, since by this a sweep tells whether a job has changed."""
        groups = [getattr(self, group) for group in _READING_GROUPS]
        names = self.compare, self.standard_name, self.population_name, self.projection, self.years_lost
        return repr((groups, names, [digest_of(path) for path in self.paths if path.is_file()]))

    def check(self) -> None:
        for path in self.paths:
            read_bytes(path)
        self.readings()

    def readings(self) -> dict[str, list[str]]:
        """Return in words how each table was read, by its kind, such as `base_table`."""
        found = {}
        for name, several in (("base_table", self.base), ("scale", self.scale)):
            if several:
                found[name] = [
                    f"{', '.join(filter(None, (table.source, *label, sex)))}: {table.reading}"
                    for (sex, label), table in several.tables.items()
                ]
        standard = None if str(self.standard_name).casefold() in STANDARDS else self.standard
        for name, one in (("book", self.book), ("standard", standard), ("population", self.people)):
            if one:
                found[name] = [f"{one.table.source}: {one.reading}"]
        of_scenario = self.changes and self.changes.schedule
        for name, schedule in (("scenario", of_scenario), ("standard_life_table", self.expectancies)):
            if schedule:
                found[name] = [f"{schedule.source}: {schedule.reading}"]
        for given in self._components.values():
            found |= {name: [text] for name, text in given.readings().items()}
        for key, curve in self.curves.items():
            first, last = (f"{100 * curve.iloc[at]:.4g}% at {curve.index[at]:.3g}" for at in (0, -1))
            source = as_path(self.curve_files[key]).name
            text = f"{source}: {counted(len(curve), 'term')}, from {first} to {last} years"
            found[key.partition(".")[2]] = [*dict.fromkeys([*found.get(key.partition(".")[2], []), text])]
        return found

    def with_curves(self, group: str, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keys of a group, with each curve in place of its file."""
        return {name: self.curves.get(f"{group}.{name}", value) for name, value in keys.items()}

    @cached_property
    def curves(self) -> dict[str, Any]:
        """The spot rates by term of each of the `curve_files`."""
        groups = {key: f"{key.partition('.')[2]}_table" for key in self.curve_files}
        return {
            key: self._read(curve_of, self.curve_files[key], getattr(self, group), f"{group}.")
            for key, group in groups.items()
        }

    @property
    def published(self) -> PublishedTables | None:
        """Any base table, with its year and any scale."""
        return PublishedTables(self.base, self.base_table["year"], self.scale) if self.base else None

    @property
    def notices(self) -> list[Notice]:
        """What reading the tables left out or assumed."""
        self.readings()
        return list(self._notices)

    def _read(self, read: Callable[..., _Read], source: Any, *arguments: Any) -> _Read | None:
        if not source:
            return None
        with collected_warnings() as notices:
            table = read(source, *arguments)
        self._notices.extend(notices)
        return table

    @cached_property
    def book(self) -> Book | None:
        options = {name: self.portfolio[name] for name in BOOK_OPTIONS}
        return self._read(read_book, self.portfolio["path"], options)

    @cached_property
    def base(self) -> ByPopulation[BaseTable] | None:
        given = self.base_table
        year = None if given["year"] is None else base_year(given["year"])
        return self._read(read_base, given["path"], year, {name: given[name] for name in BASE_OPTIONS})

    @cached_property
    def scale(self) -> ByPopulation[Scale] | None:
        options = {name: self.base_table[name] for name in SCALE_OPTIONS}
        return self._read(read_scale, self.base_table["scale"], options)

    @cached_property
    def standard(self) -> People | None:
        return self._read(read_standard, self.standard_name, self.standard_table)

    @cached_property
    def people(self) -> People | None:
        return self._read(read_people, self._population_file, self.population_table)

    @cached_property
    def changes(self) -> ChangeTable | None:
        return self._read(read_changes, self.scenario_file, self.scenario_table)

    @cached_property
    def expectancies(self) -> Schedule | None:
        return self._read(read_expectancies, self._files["years_lost"], self.years_lost_table)

    def components(self, by: tuple[str, ...], first_year: int) -> Components:
        """Return the inputs of a projection, for populations with these names."""
        if (by, first_year) not in self._components:
            names = ("population", "births", "migration")
            people, births, migration = (self.projection[name] for name in names)
            options = {
                f"{name}_table": getattr(self, f"{name}_table")
                for name in names
                if self._files[f"projection.{name}"]
            }
            with collected_warnings() as notices:
                given = Components.read(people, births, migration, options, by, first_year)
            self._components[by, first_year] = given
            self._notices.extend(notices)
        return self._components[by, first_year]
