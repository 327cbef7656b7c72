"""Matches each of several experiences with its population of a reference."""

from dataclasses import dataclass, replace

from mortnet.adjustments.reference.alignment import aligned
from mortnet.data.container import MortalityData, reindex
from mortnet.data.labelled import SEX, Label, attempted, gathered, name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, collected_warnings
from mortnet.notices import Notice


@dataclass(frozen=True, eq=False)
class Matching:
    #: The experiences, each on the axes of its reference.
    experience: Populations
    #: The references, with empty years added up to the last year of any experience.
    reference: Populations
    #: For each experience, the position of its reference.
    sources: tuple[int, ...]
    #: What the alignment left out or assumed. The notes of `experience` have these too.
    notices: tuple[Notice, ...] = ()


def matched(data: Populations, reference: Populations) -> Matching:
    """Align each experience with the reference of its sex or region. One that has none is left out."""
    if len(reference) > 1 and (odd := [name for name in reference.by if name not in (*data.by, SEX)]):
        raise MortnetError(
            f"the reference is by {odd[0]}, and the data are not; choose one of its populations"
        )

    def extend(table: MortalityData) -> MortalityData:
        last = max(table.axes.years[-1], data.axes.years[-1])
        years = range(table.axes.years[0], last + 1, table.year_step)
        return reindex(table, replace(table.axes, years=tuple(years)))

    extended = reference._map(extend)

    def source_of(label: Label) -> int:
        if len(extended) == 1 and not set(extended.by) & set(data.by):
            return 0
        known = {SEX: str(data[label].sex)} | dict(zip(data.by, label, strict=True))
        if (wanted := tuple(known[name] for name in extended.by)) not in extended:
            raise MortnetError(f"the reference has no population {name_of(wanted)}")
        return extended._position_of(wanted)

    def align(label: Label) -> tuple[MortalityData, int, list[Notice]]:
        source = source_of(label)
        with collected_warnings() as notices:
            table = aligned(data[label], extended.members[source])[0]
        return table, source, notices

    found, failed = attempted(((label, label) for label in data), align)
    tables, sources, notices = zip(*found.values(), strict=True)
    new_notes = (table.notes[len(data[label].notes) :] for label, table in zip(found, tables, strict=True))
    notes = gathered(zip(found, new_notes, strict=True), len(found))
    experience = replace(data._without(failed), members=tables, notes=(*data.notes, *notes))
    return Matching(experience, extended, sources, (*gathered(zip(found, notices, strict=True), len(found)),))
