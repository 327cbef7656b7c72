"""The keys that are for members' records as the data. Nothing here imports torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mortnet
from mortnet.actuarial.inputs.book import BOOK
from mortnet.actuarial.inputs.members import RECORD_OPTIONS, RECORDS
from mortnet.actuarial.inputs.recognition import is_records
from mortnet.data.readers.table import SYNONYMS
from mortnet.errors import MortnetError
from mortnet.settings.catalogue import main_config
from mortnet.settings.questions import checked_names

# The keys of `data`, beyond those of reading, that records can follow.
_OF_STUDY = ("sex", "ages", "by", "ignore_years")
_ONLY_RECORDS = RECORDS.columns.keys() - SYNONYMS.keys()


@dataclass(frozen=True)
class MemberKeys:
    #: The keys under `experience`.
    study: Mapping[str, Any]
    rating: tuple[str, ...] | None
    #: The keys under `data`, with those that only records take.
    reading: Mapping[str, Any]

    @classmethod
    def of(cls, config: Mapping[str, Any], reading: Mapping[str, Any]) -> "MemberKeys":
        rating = None if config["rating"] is None else checked_names("rating", config["rating"])
        return cls(config["experience"], rating, reading)

    @property
    def given(self) -> list[str]:
        """The keys that the user has given, and that only records take."""
        keys = [f"experience.{key}" for key, value in self.study.items() if value is not None]
        keys += [f"data.columns.{role}" for role in self.columns if role not in SYNONYMS]
        keys += ["data.date_order"] if self.reading["date_order"] is not None else []
        return keys + (["rating"] if self.rating else [])

    @property
    def columns(self) -> dict[str, str]:
        return _named(self.reading["columns"])

    def are_records(self, paths: Sequence[str]) -> bool:
        """Return whether these files are one of members' records, as far as its header shows."""
        return len(paths) == 1 and is_records(paths[0], self._options)

    def read(self, paths: Sequence[str]) -> "mortnet.Experience":
        if len(paths) != 1:
            raise MortnetError(
                f"{[*self.given, 'the task experience'][0]} needs one file of members' records"
            )
        defaults = main_config()["data"]
        for key, value in self.reading.items():
            if key not in (*RECORD_OPTIONS, *_OF_STUDY) and value != defaults[key]:
                advice = "; experience.start and experience.end choose the years" if key == "years" else ""
                raise MortnetError(f"data.{key} is not for members' records{advice}")
        study = {key: self.study[key] for key in ("start", "end", "revaluation")}
        return mortnet.experience(
            paths[0], **study, sex=self.reading["sex"], ages=self.reading["ages"], **self._options
        )

    def as_book(self, portfolio: Mapping[str, Any], path: str) -> dict[str, Any]:
        """Return the keys under `portfolio` that value these records, read as they are as the data."""
        shared = {
            key: own for key, own in self._options.items() if own is not None and portfolio[key] is None
        }
        columns = {role: name for role, name in self.columns.items() if role in BOOK.columns}
        columns = {**portfolio["columns"], **columns, **_named(portfolio["columns"])}
        return {**portfolio, **shared, "columns": columns, "path": path}

    @property
    def _options(self) -> dict[str, Any]:
        return {key: self.reading[key] for key in RECORD_OPTIONS} | {"columns": self.columns}


def for_tables(reading: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys under `data` without those of records, as `mortnet.read` takes them."""
    keys = {key: value for key, value in reading.items() if key != "date_order"}
    if isinstance(keys["columns"], Mapping):
        keys["columns"] = {role: name for role, name in keys["columns"].items() if role not in _ONLY_RECORDS}
    return keys


def _named(columns: object) -> dict[str, str]:
    """Return the roles that have been given a header."""
    return (
        {role: name for role, name in columns.items() if name is not None}
        if isinstance(columns, Mapping)
        else {}
    )
