"""Things that belong to each of several populations, and how their tables and messages are joined."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.errors import FileError, MortnetError, collected_warnings
from mortnet.settings.rules import unknown

_Item = TypeVar("_Item")
_Other = TypeVar("_Other")

#: A population's value under each name of `by`, such as ("Tasmania", "female").
Label = tuple[str, ...]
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

    def item(self, position: int) -> _Item:
        """Internal: that of the population in this place of `labels`."""
        raise NotImplementedError

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {label: at for at, label in enumerate(self.labels)}

    def position(self, label: object) -> int:
        """Internal: its place in `labels`."""
        key = tuple(map(str, label)) if isinstance(label, tuple | list) else (str(label),)
        if key not in self._positions:
            raise unknown("population", name_of(key), map(name_of, self.labels), briefly=True)
        return self._positions[key]

    def __getitem__(self, label: object) -> _Item:
        return self.item(self.position(label))

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def items(self) -> Iterator[tuple[Label, _Item]]:
        """Each label, with what belongs to it."""
        return ((label, self.item(at)) for at, label in enumerate(self.labels))


def attempted(
    items: Iterable[tuple[Label, _Item]], work: Callable[[_Item], _Other]
) -> tuple[dict[Label, _Other], dict[Label, str]]:
    """The results, and the reasons for which the others were refused. If all are, so is the whole."""
    found, errors = {}, {}
    for label, item in items:
        try:
            found[label] = work(item)
        except FileError:
            raise
        except MortnetError as error:
            errors[label] = error
    if errors and not found:
        raise next(iter(errors.values()))
    return found, {label: str(error) for label, error in errors.items()}


def left_out_warnings(reasons: Iterable[tuple[Label, str]]) -> list[str]:
    return [f"left out {text}" for text in gathered((label, [reason]) for label, reason in reasons)]


def gathered(messages: Iterable[tuple[Label, Sequence[str]]], among: int = 0) -> list[str]:
    """Messages after the populations' names. Of many that differ only in numbers, one stands for all.

    What is said in the same words of every one, if they are `among` that many, needs no name.
    """
    said = list(messages)
    counts = Counter(text for _, texts in said for text in dict.fromkeys(texts))
    lines = [text for text, count in counts.items() if count == among]
    kinds: dict[str, list[tuple[str, str]]] = {}
    for label, texts in said:
        name = name_of(label)
        for text in (text for text in texts if counts[text] != among):
            kinds.setdefault(re.sub(r"[-+]?\d[\d,.]*|s\b", "", text.replace(name, "")), []).append(
                (name, text)
            )
    for alike in kinds.values():
        each = [f"{name}: {text}" for name, text in alike]
        others = "; ".join(name for name, _ in alike[1:_MOST_NAMED])
        more = f"{each[0]} (and similarly {others}; and {len(each) - _MOST_NAMED} more)"
        lines += each if len(each) <= _MOST_NAMED else [more]
    return lines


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
) -> tuple[dict[Label, _Other], list[str]]:
    """Return each one's result, and their warnings by name. One that is refused is left out, unless all are.

    The warning for that has its reason, after the `scope` that it is left out of, such as "the scenario".
    """
    said: dict[Label, list[str]] = {}

    def listened_to(pair: tuple[Label, _Item]) -> _Other:
        with collected_warnings() as messages:
            result = work(pair[1])
        said[pair[0]] = messages
        return result

    found, failed = attempted(((label, (label, item)) for label, item in items), listened_to)
    reasons = ((label, f"for {scope}, {reason}" if scope else reason) for label, reason in failed.items())
    return found, [*gathered(said.items(), len(said)), *left_out_warnings(reasons)]


def spouses_of(by: Sequence[str], label: Label) -> Label:
    """The label of the other sex in the same place, or else its own."""
    return tuple(
        OTHER_SEX.get(value, value) if name == SEX else value for name, value in zip(by, label, strict=True)
    )
