"""Several populations, such as the sexes, regions or countries, as one container."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.axes import Axes, Floats, Integers, Mask, Span
from mortnet.data.container import MortalityData, reindex
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import (
    Label,
    Labelled,
    attempted,
    gathered,
    labelled_table,
    left_out_warnings,
    name_of,
)
from mortnet.errors import MortnetError, counted, listing, quote
from mortnet.notices import Notice
from mortnet.settings.rules import unknown


@dataclass(frozen=True, eq=False, repr=False)
class Populations(Labelled[MortalityData]):
    """A `MortalityData` for each of several populations. Made by `mortnet.read` with `by=`.

    Each keeps its own years. `rates` and `deaths` are [population, cause, age, year] and `exposure` is
    [population, age, year], over the years of them all, with NaN where one has no data.

    Attributes:
        by: The names that tell the populations apart, such as region and sex.
        labels: Each population's value under each of those names.
        members: The data of each population, in the order of the labels.
        source: The name of the file, or other words for where the data came from.
        notes: The notices of what reading assumed or left out.
        left_out: The populations that were left out, each with the reason.
    """

    by: tuple[str, ...]
    labels: tuple[Label, ...]
    members: tuple[MortalityData, ...]
    source: str
    notes: tuple[str, ...] = ()
    left_out: tuple[tuple[Label, str], ...] = ()

    def _item(self, position: int) -> MortalityData:
        return self.members[position]

    @cached_property
    def _fullest(self) -> MortalityData:
        """The population whose causes and ages include those of the most other populations."""
        grids: dict[Axes, list[MortalityData]] = {}
        for data in self.members:
            grids.setdefault(replace(data.axes, years=data.axes.years[:1]), []).append(data)
        return max(
            (alike[0] for alike in grids.values()),
            key=lambda data: sum(len(alike) for axes, alike in grids.items() if data.axes.holds(axes)),
        )

    @cached_property
    def axes(self) -> Axes:
        own = self._fullest.axes
        years = [year for data in self.members if own.holds(data.axes) for year in data.axes.years]
        return replace(own, years=tuple(range(min(years), max(years) + 1, own.year_step)))

    @cached_property
    def _aligned(self) -> "Populations":
        """The populations on the common axes, with implied counts for those that have only rates."""
        return replace(self, members=tuple(reindex(with_counts(data), self.axes) for data in self.members))

    def _misfit(self, data: MortalityData) -> Notice | None:
        """Return how a population's axes depart from the common ones, or None if it fits on them."""
        own = data.axes
        usual = self.axes
        if usual.holds(own):
            return None
        if not set(own.causes) <= set(usual.causes):
            text = f"its causes are {listing(own.causes)}, not {listing(usual.causes)}"
            return Notice("left_out", text, "see data.causes", topic="other_causes")
        if own.year_step != usual.year_step or (own.years[0] - usual.years[0]) % own.year_step:
            text = f"its periods are not those of the rest, which begin in {listing(usual.years)}"
            return Notice("left_out", text, topic="other_periods")
        theirs, ours = (f"{counted(len(axes.ages), 'age group')}, {axes.age_span}" for axes in (own, usual))
        advice = "data.age_groups and data.close_age can make them alike"
        return Notice("left_out", f"it has {theirs}, and not {ours}", advice, topic="other_ages")

    def _stacked(self, name: str) -> Any:
        for label, data in self.items():
            if reason := self._misfit(data):
                raise MortnetError(f"{name_of(label)} does not fit in one array with the rest: {reason}")
        if any(getattr(data, name) is None for data in self.members):
            return None
        array = np.stack([getattr(reindex(data, self.axes), name) for data in self.members])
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
        return self._fullest.ages

    @property
    def age_widths(self) -> Floats:
        return self._fullest.age_widths

    @property
    def years(self) -> Integers:
        return np.array(self.axes.years)

    @property
    def year_step(self) -> int:
        return self.axes.year_step

    @property
    def sex(self) -> str | None:
        """The sex of all the populations, or None if they differ."""
        return self.members[0].sex if len({data.sex for data in self.members}) == 1 else None

    @property
    def simulated(self) -> bool:
        return any(data.simulated for data in self.members)

    @property
    def preparation(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step for data in self.members for step in data.preparation))

    def select(self, *, ages: Span = None, years: Span = None, **labels: Any) -> "Populations":
        """Keep these ages and years. A name of `by` keeps some populations, as in `region=["NT", "WA"]`."""
        kept = self._matching(labels)
        some = replace(
            self,
            labels=tuple(self.labels[at] for at in kept),
            members=tuple(self.members[at] for at in kept),
        )
        return some._map(lambda data: data.select(ages=ages, years=years))

    def _matching(self, labels: Mapping[str, Any]) -> list[int]:
        """Return the positions of the populations that have one of the given values under each name."""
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

    def all_causes(self) -> "Populations":
        """Return the populations with the causes of each summed into one."""
        return self._map(MortalityData.all_causes)

    def _map(self, change: Callable[[MortalityData], MortalityData]) -> "Populations":
        """Apply a change to each population. One that is refused is left out, unless all are."""
        found, failed = attempted(self.items(), change)
        notes = gathered(
            ((label, data.notes[len(self[label].notes) :]) for label, data in found.items()), len(found)
        )
        return replace(self._without(failed), members=tuple(found.values()), notes=(*self.notes, *notes))

    def _without(self, reasons: Mapping[Label, str]) -> "Populations":
        """Return the populations without those that have a reason to be left out."""
        kept = {label: data for label, data in self.items() if label not in reasons}
        left_out = (*self.left_out, *reasons.items())
        return replace(self, labels=tuple(kept), members=tuple(kept.values()), left_out=left_out)

    @property
    def warnings(self) -> list[str]:
        """The `notes`, followed by notices of the populations that were left out."""
        return [*self.notes, *left_out_warnings(self.left_out)]

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `data.csv`, with a column for each name of `by`."""
        return labelled_table(self.by, ((label, data.to_frame()) for label, data in self.items()))

    def __repr__(self) -> str:
        return f"Populations({self.source}: {len(self)} by {' and '.join(self.by)})"
