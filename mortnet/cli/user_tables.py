"""The user's own files that the command's questions name. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mortnet.actuarial.inputs.basis import BaseTable, BySex, Scale, read_base, read_scale
from mortnet.actuarial.inputs.book import Book, read_book
from mortnet.actuarial.inputs.people import LAST, STANDARDS, People, read_people, read_standard
from mortnet.errors import MortnetError, quote
from mortnet.files import as_path, digest_of, read_bytes
from mortnet.settings.questions import base_year


@dataclass(frozen=True)
class UserTables:
    """Each is None unless its key is given."""

    portfolio: Mapping[str, Any]
    base_table: Mapping[str, Any]
    compare: str | None
    standard_name: str | None
    population_name: str | None

    @classmethod
    def of(cls, config: Mapping[str, Any], defaults: Mapping[str, Any]) -> "UserTables":
        for group in ("portfolio", "base_table"):
            given = [key for key, value in config[group].items() if value != defaults[group][key]]
            if given and "path" not in given:
                raise MortnetError(f"{group}.{given[0]} needs a file, {group}.path")
        tables = cls(
            *(config[key] for key in ("portfolio", "base_table", "compare", "standard", "population"))
        )
        if tables.base_table["path"] is not None:
            base_year(tables.base_table["year"])
        return tables

    @cached_property
    def paths(self) -> list[Path]:
        named = {
            "portfolio.path": [self.portfolio["path"]],
            "compare": [self.compare],
            "standard": [] if str(self.standard_name).casefold() in STANDARDS else [self.standard_name],
            "population": [] if self.population_name == LAST else [self.population_name],
        }
        for key in ("path", "scale"):
            given = self.base_table[key]
            named[f"base_table.{key}"] = [*given.values()] if isinstance(given, dict) else [given]
        for key, values in named.items():
            if odd := [
                value for value in values if value is not None and not (isinstance(value, str) and value)
            ]:
                raise MortnetError(f"{key} must be a path, not {quote(odd[0])}")
        return [as_path(value) for values in named.values() for value in values if value is not None]

    def __repr__(self) -> str:
        """Include a digest of the files, since by this a sweep tells whether a job has changed."""
        given = self.portfolio, self.base_table, self.compare, self.standard_name, self.population_name
        return repr((given, [digest_of(path) for path in self.paths if path.is_file()]))

    def check(self) -> None:
        for path in self.paths:
            read_bytes(path)
        for name in ("book", "base", "scale", "standard", "people"):
            getattr(self, name)

    @cached_property
    def book(self) -> Book | None:
        given = self.portfolio
        return given["path"] and read_book(given["path"], given["sheet"], given["decimal"])

    @cached_property
    def base(self) -> BySex[BaseTable] | None:
        return self.base_table["path"] and read_base(self.base_table["path"])

    @cached_property
    def scale(self) -> BySex[Scale] | None:
        return self.base_table["scale"] and read_scale(self.base_table["scale"])

    @cached_property
    def standard(self) -> People | None:
        return read_standard(self.standard_name) if self.standard_name else None

    @cached_property
    def people(self) -> People | None:
        return read_people(self.population_name) if self.population_name not in (None, LAST) else None
