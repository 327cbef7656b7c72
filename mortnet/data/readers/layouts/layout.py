"""How a publisher's layout is described."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mortnet.data.readers.words.vocabulary import plain
from mortnet.notices import Notice


@dataclass(frozen=True)
class Layout:
    """What a publisher's files take for granted. All else is left to the general reader.

    Headers are written plain: in lower case, without spaces or punctuation.
    """

    #: For `data.format`.
    name: str
    #: It is known by a header that has a match for each pattern of one of these lists, or else by its title.
    headers: Sequence[Sequence[str]] = ()
    title: str | None = None
    #: The headers for a role, or for `place`, `value` and `measure`. The first that is present is taken.
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: The rows to keep where a column has several values and the user chose none: the first that is present.
    #: Several that are kept together are joined by |.
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: The columns of `where` whose other values are not mortality at all.
    required: Sequence[str] = ()
    #: By role or header: what a label stands for, or None to leave out its rows.
    labels: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    #: What a pattern in the file's name or title says, in words, as `mxF` says "female rates".
    names: Mapping[str, str] = field(default_factory=dict)
    #: Where nothing states it: the unit of its rates, and of its counts.
    per: float = 1
    counts_in: int = 1
    #: When its populations are counted, and the sex of a table that names none.
    population_at: str | None = None
    sex: str | None = None
    #: The sheet to read among several.
    sheet: str | None = None
    #: Further marks of a missing number.
    missing: Sequence[str] = ()
    #: Whether a file has a row for every age and year, also for those that a population lacks.
    padded: bool = False
    #: Whether a file may be so long that only the lines of the chosen country should be kept.
    of_all_countries: bool = False
    #: Whether its header and rows are to be left as they are, for a reader of its own.
    as_it_stands: bool = False
    #: Told whenever it is read.
    note: Notice | None = None

    def has_header(self, header: Sequence[str]) -> bool:
        names = "\n".join(map(plain, header))
        return any(
            all(re.search(f"^(?:{pattern})$", names, re.MULTILINE) for pattern in patterns)
            for patterns in self.headers
        )

    def has_title(self, title: str) -> bool:
        return self.title is not None and bool(re.search(self.title, title, re.IGNORECASE | re.MULTILINE))


TIDY = Layout("tidy")
WIDE = Layout("wide")
