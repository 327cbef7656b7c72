"""How a publisher's layout is described."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mortnet.data.readers.words.vocabulary import plain
from mortnet.notices import Notice


@dataclass(frozen=True)
class Layout:
    """A description of what a publisher's files take for granted. All else is left to the general reader.

    Headers are written plain: in lower case, without spaces or punctuation.
    """

    #: The name by which `data.format` chooses it.
    name: str
    #: A file is recognised by a header that matches each pattern of one of these lists, or by its title.
    headers: Sequence[Sequence[str]] = ()
    title: str | None = None
    #: The headers for a role, or for `place`, `value` and `measure`. The first that is present is taken.
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: The rows to keep where a column has several values and the user chose none: the first that is present.
    #: Several that are kept together are joined by |.
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: The columns of `where` whose other values are not mortality at all.
    required: Sequence[str] = ()
    #: The meaning of each label, by role or header. None leaves out the label's rows.
    labels: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    #: The meaning in words of a pattern in the file's name or title, as `mxF` says "female rates".
    names: Mapping[str, str] = field(default_factory=dict)
    #: The units of its rates and of its counts, where nothing states them.
    per: float = 1
    counts_in: int = 1
    #: The moment of the year at which its populations are counted.
    population_at: str | None = None
    #: The sex of a table that names none.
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
    #: The notice that is given whenever such a file is read.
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
