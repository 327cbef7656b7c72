"""Things that belong to each of several populations, and how their tables and messages are joined."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.errors import FileError, MortnetError, collected_warnings
from mortnet.notices import Label as Label
from mortnet.notices import Notice, as_notices, refusal_notice
from mortnet.settings.rules import unknown

_Item = TypeVar("_Item")
_Other = TypeVar("_Other")

SEX = "sex"
_MOST_NAMED = 3
OTHER_SEX = {"female": "male", "male": "female"}


def name_of(label: Label) -> str:
    return ", ".join(label)


def is_sum(label: Label) -> bool:
    return TOTAL in label


class Labelled(Generic[_Item]):
    """Something for each of several populations: `x["Tasmania", "female"]`, or `x["female"]`."""

    #: The names by which the populations are told apart, and their values for each.
    by: tuple[str, ...]
    labels: tuple[Label, ...]

    def _item(self, position: int) -> _Item:
        """that of the population in this place of `labels`."""
        raise NotImplementedError

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {label: at for at, label in enumerate(self.labels)}

    def _position(self, label: object) -> int:
        """its place in `labels`."""
        key = tuple(map(str, label)) if isinstance(label, tuple | list) else (str(label),)
        if key not in self._positions:
            raise unknown("population", name_of(key), map(name_of, self.labels), briefly=True)
        return self._positions[key]

    def __getitem__(self, label: object) -> _Item:
        return self._item(self._position(label))

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def items(self) -> Iterator[tuple[Label, _Item]]:
        """Each label, with what belongs to it."""
        return ((label, self._item(at)) for at, label in enumerate(self.labels))


def attempted(
    items: Iterable[tuple[Label, _Item]], work: Callable[[_Item], _Other]
) -> tuple[dict[Label, _Other], dict[Label, Notice]]:
    """The results, and the reasons for which the others were refused. If all are, so is the whole."""
    found = {}
    errors = {}
    for label, item in items:
        try:
            found[label] = work(item)
        except FileError:
            raise
        except MortnetError as error:
            errors[label] = error
    if errors and not found:
        raise next(iter(errors.values()))
    return found, {label: refusal_notice(error) for label, error in errors.items()}


def left_out_warnings(reasons: Iterable[tuple[Label, str]]) -> list[Notice]:
    """Return the notices that these populations are left out, each with its reason."""
    notices = (
        (label, [reason if isinstance(reason, Notice) else Notice("left_out", reason, topic=reason)])
        for label, reason in reasons
    )
    return [notice._framed("left out ") for notice in gathered(notices)]


def gathered(messages: Iterable[tuple[Label, Sequence[str]]], among: int = 0) -> list[Notice]:
    """Join the notices of several populations, each after the name of its population.

    Of many notices with one topic, the first stands for the others. A notice that `among` populations have in
    the same words is about them all, and needs no name.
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
            joined += [_named(notice, [label]) for label, notice in alike]
        else:
            joined += [_named(notice, labels) for label, notice in alike if label == labels[0]]
    return joined


def _named(notice: Notice, labels: Sequence[Label]) -> Notice:
    """Put the first population's name before its notice, and name or count the others after it."""
    if not labels[0]:
        return notice
    named = "; ".join(map(name_of, labels[1:_MOST_NAMED]))
    others = f" (and similarly {named}; and {len(labels) - _MOST_NAMED} more)" if len(labels) > 1 else ""
    return notice._framed(f"{name_of(labels[0])}: ", others, labels)


def labelled_table(by: Sequence[str], tables: Iterable[tuple[Label, pd.DataFrame]]) -> pd.DataFrame:
    """The populations' tables as one, which begins with a column for each name."""
    labels, parts = zip(*tables, strict=True)
    table = pd.concat(parts, ignore_index=True)
    if taken := [name for name in by if name in table]:
        raise MortnetError(f"data.by={taken[0]} is also a column of mortnet's tables; rename it in the data")
    for at, (name, values) in enumerate(zip(by, zip(*labels, strict=True), strict=True)):
        table.insert(at, name, np.repeat(np.array(values, dtype=object), [len(part) for part in parts]))
    return table


def joined_tables(
    by: Sequence[str], tables: Mapping[Label, Mapping[str, pd.DataFrame]]
) -> dict[str, pd.DataFrame]:
    """The same for each name of a table that any of them has."""
    return {
        name: labelled_table(by, ((label, own[name]) for label, own in tables.items() if name in own))
        for name in dict.fromkeys(name for own in tables.values() for name in own)
    }


def of_each(
    items: Iterable[tuple[Label, _Item]], work: Callable[[_Item], _Other], scope: str = ""
) -> tuple[dict[Label, _Other], list[Notice]]:
    """Return each one's result, and their warnings by name. One that is refused is left out, unless all are.

    The warning for that has its reason, after the `scope` that it is left out of, such as "the scenario".
    """
    said: dict[Label, list[Notice]] = {}

    def listened_to(pair: tuple[Label, _Item]) -> _Other:
        with collected_warnings() as messages:
            result = work(pair[1])
        said[pair[0]] = messages
        return result

    found, failed = attempted(((label, (label, item)) for label, item in items), listened_to)
    reasons = ((label, reason._framed(f"for {scope}, " if scope else "")) for label, reason in failed.items())
    return found, [*gathered(said.items(), len(said)), *left_out_warnings(reasons)]


def spouses_of(by: Sequence[str], label: Label) -> Label:
    """The label of the other sex in the same place, or else its own."""
    return tuple(
        OTHER_SEX.get(value, value) if name == SEX else value for name, value in zip(by, label, strict=True)
    )
