"""Labels of populations, work that is done for each, and the joining of their tables and notices."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.errors import FileError, MortnetError, collected_warnings
from mortnet.notices import Label as Label
from mortnet.notices import Notice, as_notices, refusal_notice
from mortnet.settings.rules import unknown

_Item = TypeVar("_Item")
_Other = TypeVar("_Other")

#: A table as arrays of one length. Unlike a DataFrame, it costs next to nothing to make for each population.
Columns = dict[str, np.ndarray]
Table = Columns | pd.DataFrame
SEX = "sex"
_MOST_NAMED = 3
OTHER_SEX = {"female": "male", "male": "female"}


def name_of(label: Label) -> str:
    return ", ".join(label)


def is_sum(label: Label) -> bool:
    return TOTAL in label


def label_among(given: object, labels: Collection[Label]) -> Label:
    """Return the label that a user has given as one value or several, and refuse an unknown one."""
    label = tuple(map(str, given)) if isinstance(given, tuple | list) else (str(given),)
    if label not in labels:
        raise unknown("population", name_of(label), map(name_of, labels), briefly=True)
    return label


class Labelled(Generic[_Item]):
    """A container with an item for each of several populations.

    Index it by label, as in `x["Tasmania", "female"]` or `x["female"]`.
    """

    #: The names by which the populations are told apart, and their values for each.
    by: tuple[str, ...]
    labels: tuple[Label, ...]

    def _item(self, position: int) -> _Item:
        """Return the item of the population in this position of `labels`."""
        raise NotImplementedError

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {label: at for at, label in enumerate(self.labels)}

    def _position_of(self, label: object) -> int:
        """Return a label's position in `labels`."""
        return self._positions[label_among(label, self._positions)]

    def __getitem__(self, label: object) -> _Item:
        return self._item(self._position_of(label))

    def __contains__(self, label: object) -> bool:
        return isinstance(label, tuple) and label in self._positions

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def items(self) -> Iterator[tuple[Label, _Item]]:
        """Yield each label with its item."""
        return ((label, self._item(at)) for at, label in enumerate(self.labels))


def left_out_warnings(reasons: Iterable[tuple[Label, str]]) -> list[Notice]:
    """Return the notices that these populations are left out, each with its reason."""
    notices = (
        (label, [reason if isinstance(reason, Notice) else Notice("left_out", reason, topic=reason)])
        for label, reason in reasons
    )
    return [notice._framed("left out ") for notice in gathered(notices)]


def gathered(messages: Iterable[tuple[Label, Sequence[str]]], among: int = 0) -> list[Notice]:
    """Join the notices of several populations, each prefixed with the name of its population.

    If many notices share a topic, only the first is kept. A notice that all `among` populations have in the
    same words needs no name.
    """
    said = [(label, dict.fromkeys(as_notices(notices))) for label, notices in messages]
    counts = Counter(notice for _, notices in said for notice in notices)
    joined = [notice for notice, count in counts.items() if count == among]
    topics: dict[str, list[tuple[Label, Notice]]] = {}
    for label, notices in said:
        for notice in notices:
            if counts[notice] != among:
                topics.setdefault(notice.topic, []).append((label, notice))
    for alike in topics.values():
        labels = [*dict.fromkeys(label for label, _ in alike)]
        if len(labels) <= _MOST_NAMED:
            joined += [_named(notice, [label], True) for label, notice in alike]
        else:
            first = [notice for label, notice in alike if label == labels[0]]
            is_same = all(notice in first for _, notice in alike)
            joined += [_named(notice, labels, is_same) for notice in first]
    return joined


def _named(notice: Notice, labels: Sequence[Label], is_same: bool) -> Notice:
    """Put the first population's name before its notice, and name or count the others after it.

    Unless the others' notices have the same words, its figures must not be taken for theirs.
    """
    if not labels[0]:
        return notice
    named = "; ".join(map(name_of, labels[1:_MOST_NAMED]))
    likewise = "and similarly" if is_same else "and, with other figures,"
    others = f" ({likewise} {named}; and {len(labels) - _MOST_NAMED} more)" if len(labels) > 1 else ""
    return notice._framed(f"{name_of(labels[0])}: ", others, labels)


class Attempts(Generic[_Other]):
    """The results of one piece of work for each population. One that is refused does not stop the others.

    `scope` names the work, such as "the scenario", in the notice that a population is left out of it.
    """

    def __init__(self, scope: str = "") -> None:
        self._scope = scope
        self._errors: dict[Label, MortnetError] = {}
        self._notices: dict[Label, list[Notice]] = {}
        self.results: dict[Label, _Other] = {}

    def run(self, label: Label, work: Callable[..., _Other], *arguments: Any) -> None:
        """Do one population's work, and keep its result or its refusal. An error with a file is raised."""
        try:
            self.results[label] = work(*arguments)
        except FileError:
            raise
        except MortnetError as error:
            self._errors[label] = error

    def listen(self, label: Label, work: Callable[..., _Other], *arguments: Any) -> None:
        """Do one population's work as `run` does, and keep its warnings for `notices`."""
        with collected_warnings() as notices:
            self.run(label, work, *arguments)
        if label in self.results:
            self._notices[label] = notices

    def refusals(self) -> dict[Label, Notice]:
        """Return the reason for each refusal. If every population was refused, raise the first error."""
        if self._errors and not self.results:
            raise next(iter(self._errors.values()))
        return {label: refusal_notice(error) for label, error in self._errors.items()}

    def notices(self) -> list[Notice]:
        """Return the populations' warnings by name, and then the notices of those that were left out."""
        scope = f"for {self._scope}, " if self._scope else ""
        reasons = [(label, reason._framed(scope)) for label, reason in self.refusals().items()]
        return [*gathered(self._notices.items(), len(self._notices)), *left_out_warnings(reasons)]


def attempted(
    items: Iterable[tuple[Label, _Item]], work: Callable[[_Item], _Other]
) -> tuple[dict[Label, _Other], dict[Label, Notice]]:
    """Return each population's result, and the reasons for which the others were refused."""
    attempts = Attempts[_Other]()
    for label, item in items:
        attempts.run(label, work, item)
    return attempts.results, attempts.refusals()


def of_each(
    items: Iterable[tuple[Label, _Item]], work: Callable[[_Item], _Other], scope: str = ""
) -> tuple[dict[Label, _Other], list[Notice]]:
    """Return each population's result, and the notices of them all. See `Attempts`."""
    attempts = Attempts[_Other](scope)
    for label, item in items:
        attempts.listen(label, work, item)
    return attempts.results, attempts.notices()


def labelled_table(by: Sequence[str], tables: Iterable[tuple[Label, Table]]) -> pd.DataFrame:
    """Join the populations' tables into one, which begins with a column for each name in `by`."""
    labels, parts = zip(*tables, strict=True)
    if isinstance(parts[0], pd.DataFrame):
        table = pd.concat(parts, ignore_index=True)
        lengths = [len(part) for part in parts]
    else:
        table = pd.DataFrame(joined_columns(parts), copy=False)
        lengths = [len(next(iter(part.values()))) for part in parts]
    if taken := [name for name in by if name in table]:
        raise MortnetError(f"data.by={taken[0]} is also a column of mortnet's tables; rename it in the data")
    rows = np.repeat(np.arange(len(labels)), lengths)
    for at, (name, values) in enumerate(zip(by, zip(*labels, strict=True), strict=True)):
        table.insert(at, name, pd.Series(values).array.take(rows))
    return table


def joined_columns(parts: Sequence[Columns]) -> Columns:
    """Join tables that have the same columns, one below the other."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def joined_tables(by: Sequence[str], tables: Mapping[Label, Mapping[str, Table]]) -> dict[str, pd.DataFrame]:
    """Return a `labelled_table` for each name of a table that any of the populations has."""
    return {
        name: labelled_table(by, ((label, own[name]) for label, own in tables.items() if name in own))
        for name in dict.fromkeys(name for own in tables.values() for name in own)
    }


def spouses_of(by: Sequence[str], label: Label) -> Label:
    """Return the label of the other sex in the same place, or the label itself if it has no sex."""
    return tuple(
        OTHER_SEX.get(value, value) if name == SEX else value for name, value in zip(by, label, strict=True)
    )
