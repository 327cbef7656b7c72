"""The keys under `tables`: the format of a run's tables, and those that it leaves out."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mortnet.cli.publishing.outputs import Outputs
from mortnet.cli.publishing.tables import write_csv, write_parquet
from mortnet.errors import MortnetError, listing, quote
from mortnet.notices import Notice
from mortnet.settings.rules import Rule

_WRITERS = {"csv": write_csv, "parquet": write_parquet}


@dataclass(frozen=True)
class TableOptions:
    format: str
    #: The names of the tables that are left out, without an ending.
    skip: tuple[str, ...]

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "TableOptions":
        given = config["skip"]
        names = [] if given is None else given if isinstance(given, list) else [given]
        if not all(isinstance(name, str) and name for name in names):
            raise MortnetError(
                f"tables.skip must be names of tables, such as [improvements], not {quote(given)}"
            )
        kind = Rule(words=tuple(_WRITERS)).check("tables.format", config["format"])
        return cls(kind, tuple(name.removesuffix(".csv").removesuffix(".parquet") for name in names))


class TableWriter:
    """Writes one run's tables, and notes which of those to be left out it has met."""

    def __init__(self, options: TableOptions, outputs: Outputs, reserved: Iterable[str] = ()) -> None:
        self._options = options
        self._folder = outputs.staging
        self._met: list[str] = []
        #: The names of the model's own tables.
        self.reserved = frozenset(reserved)

    def wants(self, name: str) -> bool:
        """Return whether the run's table of that name is to be written."""
        self._met.append(name)
        return name not in self._options.skip

    def file_name(self, name: str) -> str:
        return f"{name}.{self._options.format}"

    def write(self, name: str, table: pd.DataFrame | Callable[[], pd.DataFrame]) -> None:
        """Write a table unless it is left out. One that is given as a function is then not even made."""
        if self.wants(name):
            made = table if isinstance(table, pd.DataFrame) else table()
            _WRITERS[self._options.format](self._folder / self.file_name(name), made)

    def notices(self) -> list[Notice]:
        """Warn of names under `tables.skip` that are no table of this run, as a misspelt one is."""
        if not (unknown := [name for name in self._options.skip if name not in self._met]):
            return []
        text = f"tables.skip names {listing(unknown)}, which this run does not write"
        plain = f"there is no table {listing(unknown)} to leave out"
        return [
            Notice("unknown_table", text, f"its tables are {', '.join(sorted(set(self._met)))}", plain=plain)
        ]
