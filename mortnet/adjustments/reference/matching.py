"""Which population of a reference each of several experiences is modelled against."""

import warnings
from dataclasses import replace

from mortnet.adjustments.reference.alignment import aligned
from mortnet.data.checks import check_is_data
from mortnet.data.container import MortalityData, reindex
from mortnet.data.labelled import SEX, Label, attempted, gathered, name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, MortnetWarning


def as_populations(reference: MortalityData | Populations) -> Populations:
    if isinstance(reference, Populations):
        return reference
    check_is_data(reference)
    return Populations(("reference",), (("reference",),), (reference,), reference.source)


def to_be_modelled(
    data: MortalityData | Populations, reference: MortalityData | Populations | None
) -> MortalityData | Populations:
    """What the model is fitted to: the data, or their reference. Refuses two that do not go together."""
    return reported_and_modelled(data, reference)[1]


def reported_and_modelled(
    data: MortalityData | Populations, reference: MortalityData | Populations | None
) -> tuple[MortalityData | Populations, MortalityData | Populations]:
    """The data on the axes of any reference, which the results are of; and `to_be_modelled`."""
    if reference is None:
        return data, data
    if isinstance(data, Populations):
        own, whole, _ = matched(data, as_populations(reference))
        return own, whole if isinstance(reference, Populations) else whole.members[0]
    if isinstance(reference, Populations):
        raise MortnetError(
            "the reference has several populations, and the data one; read both with the same by"
        )
    # What there is to warn of is told when the fit is made.
    with warnings.catch_warnings(action="ignore", category=MortnetWarning):
        return aligned(data, reference)


def matched(data: Populations, reference: Populations) -> tuple[Populations, Populations, tuple[int, ...]]:
    """The experiences on the axes of their references; those, up to the last year of any experience; and the
    place of each one's reference."""
    if len(reference) > 1 and (odd := [name for name in reference.by if name not in (*data.by, SEX)]):
        raise MortnetError(
            f"the reference is by {odd[0]}, and the data are not; choose one of its populations"
        )

    def extended(table: MortalityData) -> MortalityData:
        years = range(
            table.axes.years[0], max(table.axes.years[-1], data.axes.years[-1]) + 1, table.year_step
        )
        return reindex(table, replace(table.axes, years=tuple(years)))

    whole = reference._map(extended)

    def pair(label: Label) -> tuple[MortalityData, int]:
        known = {SEX: str(data[label].sex)} | dict(zip(data.by, label, strict=True))
        if len(whole) == 1 and not set(whole.by) & set(data.by):
            return aligned(data[label], whole.members[0])[0], 0
        if (wanted := tuple(known[name] for name in whole.by)) not in whole.labels:
            raise MortnetError(f"the reference has no population {name_of(wanted)}")
        return aligned(data[label], whole[wanted])[0], whole._position(wanted)

    # What there is to warn of is in the notes, and is told once for them all.
    with warnings.catch_warnings(action="ignore", category=MortnetWarning):
        found, failed = attempted(((label, label) for label in data), pair)
    members, sources = zip(*found.values(), strict=True)
    notes = gathered((label, table.notes[len(data[label].notes) :]) for label, (table, _) in found.items())
    return replace(data._without(failed), members=members, notes=(*data.notes, *notes)), whole, sources
