"""Several populations, such as the sexes, regions or countries, as one container."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL, Axes, Floats, Integers, Mask, Span
from mortnet.data.container import MortalityData, laid_on
from mortnet.errors import FileError, MortnetError, counted, listing, quote
from mortnet.settings.rules import unknown

_Item = TypeVar("_Item")
_Other = TypeVar("_Other")

#: A population's value under each name of `by`, such as ("Tasmania", "female").
Label = tuple[str, ...]
SEX = "sex"
_MOST_NAMED = 3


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


@dataclass(frozen=True, eq=False, repr=False)
class Populations(Labelled[MortalityData]):
    """A `MortalityData` for each of several populations. Made by `mortnet.read` with `by=`.

    Each keeps its own years. `rates` and `deaths` are [population, cause, age, year] and `exposure` is
    [population, age, year], over the years of them all, with NaN where one has no data.
    """

    by: tuple[str, ...]
    labels: tuple[Label, ...]
    members: tuple[MortalityData, ...]
    source: str
    #: What reading assumed or left out.
    notes: tuple[str, ...] = ()
    #: The populations that were left out, each with the reason.
    left_out: tuple[tuple[Label, str], ...] = ()

    def item(self, position: int) -> MortalityData:
        return self.members[position]

    @cached_property
    def fullest(self) -> MortalityData:
        """Internal: one on whose causes and ages the most of them can be laid."""
        grids: dict[Axes, list[MortalityData]] = {}
        for data in self.members:
            grids.setdefault(replace(data.axes, years=data.axes.years[:1]), []).append(data)
        return max(
            (alike[0] for alike in grids.values()),
            key=lambda data: sum(len(alike) for axes, alike in grids.items() if data.axes.holds(axes)),
        )

    @cached_property
    def axes(self) -> Axes:
        own = self.fullest.axes
        years = [year for data in self.members if own.holds(data.axes) for year in data.axes.years]
        return replace(own, years=tuple(range(min(years), max(years) + 1, own.year_step)))

    def misfit(self, data: MortalityData) -> str | None:
        """Internal: how one of them departs from the grid of the rest, if it cannot be laid on it."""
        own, usual = data.axes, self.axes
        if usual.holds(own):
            return None
        if not set(own.causes) <= set(usual.causes):
            return f"its causes are {listing(own.causes)}, not {listing(usual.causes)}; see data.causes"
        if own.year_step != usual.year_step or (own.years[0] - usual.years[0]) % own.year_step:
            return f"its periods are not those of the rest, which begin in {listing(usual.years)}"
        theirs, ours = (f"{counted(len(axes.ages), 'age group')}, {axes.age_span}" for axes in (own, usual))
        return f"it has {theirs}, and not {ours}; data.age_groups and data.close_age can make them alike"

    def _stacked(self, name: str) -> Any:
        for label, data in self.items():
            if reason := self.misfit(data):
                raise MortnetError(f"{name_of(label)} does not fit in one array with the rest: {reason}")
        if any(getattr(data, name) is None for data in self.members):
            return None
        array = np.stack([getattr(laid_on(data, self.axes), name) for data in self.members])
        array.setflags(write=False)
        return array

    @cached_property
    def rates(self) -> Floats:
        return self._stacked("rates")

    @cached_property
    def deaths(self) -> Floats | None:
        return self._stacked("deaths")

    @cached_property
    def exposure(self) -> Floats | None:
        return self._stacked("exposure")

    @property
    def missing(self) -> Mask:
        return np.isnan(self.rates)

    @property
    def causes(self) -> tuple[str, ...]:
        return self.axes.causes

    @property
    def ages(self) -> Integers:
        return self.fullest.ages

    @property
    def age_widths(self) -> Floats:
        return self.fullest.age_widths

    @property
    def years(self) -> Integers:
        return np.array(self.axes.years)

    @property
    def year_step(self) -> int:
        return self.axes.year_step

    @property
    def sex(self) -> str | None:
        """That of them all, if they have one."""
        return self.members[0].sex if len({data.sex for data in self.members}) == 1 else None

    @property
    def simulated(self) -> bool:
        return any(data.simulated for data in self.members)

    @property
    def preparation(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step for data in self.members for step in data.preparation))

    def select(self, *, ages: Span = None, years: Span = None, **labels: Any) -> "Populations":
        """These ages and years of each. A name of `by` keeps some of them, as in `region=["NT", "WA"]`."""
        kept = self.matching(labels)
        some = replace(
            self,
            labels=tuple(self.labels[at] for at in kept),
            members=tuple(self.members[at] for at in kept),
        )
        return some.each(lambda data: data.select(ages=ages, years=years))

    def matching(self, labels: Mapping[str, Any]) -> list[int]:
        """Internal: the positions of those that have one of the given values under each name."""
        kept = list(range(len(self)))
        for name, given in labels.items():
            if name not in self.by:
                raise unknown("name of the populations", name, self.by)
            wanted = {str(each) for each in (given if isinstance(given, list | tuple | set) else [given])}
            values = [label[self.by.index(name)] for label in self.labels]
            if absent := sorted(wanted - set(values)):
                raise unknown(name, absent[0], dict.fromkeys(values), briefly=True)
            kept = [at for at in kept if values[at] in wanted]
        if not kept:
            raise MortnetError(f"{self.source} has no population with {quote(dict(labels))}")
        return kept

    def each(self, change: Callable[[MortalityData], MortalityData]) -> "Populations":
        """Internal: with each one changed. One that is refused is left out, unless all are."""
        found, failed = attempted(self.items(), change)
        notes = gathered((label, data.notes[len(self[label].notes) :]) for label, data in found.items())
        return replace(
            self,
            labels=tuple(found),
            members=tuple(found.values()),
            notes=(*self.notes, *notes),
            left_out=(*self.left_out, *failed.items()),
        )

    @property
    def warnings(self) -> list[str]:
        """The `notes`, and a line on those that were left out."""
        return [*self.notes, *left_out_warnings(self.left_out)]

    def to_frame(self) -> pd.DataFrame:
        """The table of `data.csv`, with a column for each name of `by`."""
        return labelled_table(self.by, ((label, data.to_frame()) for label, data in self.items()))

    def __repr__(self) -> str:
        return f"Populations({self.source}: {len(self)} by {' and '.join(self.by)})"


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


def gathered(messages: Iterable[tuple[Label, Sequence[str]]]) -> list[str]:
    """Messages after the populations' names. Of those that differ only in numbers, one stands for all."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for label, texts in messages:
        name = name_of(label)
        for text in texts:
            kind = re.sub(r"[-+]?\d[\d,.]*|s\b", "", text.replace(name, ""))
            kinds.setdefault(kind, (text, []))[1].append(name)
    lines = []
    for text, (first, *others) in kinds.values():
        more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
        lines.append(
            f"{first}: {text}" + (f" (likewise {'; '.join(others[:_MOST_NAMED])}{more})" if others else "")
        )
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
