"""A small experience, such as a pension scheme's, reindexed to the ages and years of its reference."""

from dataclasses import replace

import numpy as np

from mortnet.data.checks import check_is_data
from mortnet.data.container import MortalityData, reindex, years_with_data
from mortnet.errors import MortnetError, counted, listing, warn
from mortnet.notices import Notice, as_notices
from mortnet.settings.reference_keys import with_reference_keys

# The reference may end this many years before the experience, and is then forecast up to it.
_LONGEST_LAG = 10
_USUAL_CLOSE = 100


def aligned(experience: MortalityData, reference: MortalityData) -> tuple[MortalityData, MortalityData]:
    """Return both tables on the reference's ages, from its first year to the later of their last years."""
    _check_alike(experience, reference)
    experience = _with_single_last_age(experience, reference)
    own = reference.axes
    step = reference.year_step
    axes = replace(
        own, years=tuple(range(own.years[0], max(own.years[-1], experience.axes.years[-1]) + 1, step))
    )
    groups = set(zip(own.ages, own.age_widths, strict=True))
    fits = np.array(
        [group in groups for group in zip(experience.axes.ages, experience.axes.age_widths, strict=True)]
    )
    # An open group, or an age outside the reference's range, need not match a group of the reference.
    beyond = (
        np.isinf(experience.age_widths) | (experience.ages < own.ages[0]) | (experience.ages >= own.ages[-1])
    )
    if len(wrong := np.flatnonzero(~fits & ~beyond)):
        raise MortnetError(
            f"the reference ({reference.source}) has no age group "
            f"{experience.axes.age_label(int(wrong[0]))}, as the data ({experience.source}) have; "
            "give it the same groups with age_groups"
        )
    reindexed = reindex(experience, axes)
    notes = []
    if not (np.nan_to_num(np.asarray(reindexed.exposure)) > 0).any():
        raise MortnetError(
            f"{experience.source} has no lives at the ages and in the years of its reference "
            f"({reference.source})"
        )
    if (lost := np.nansum(np.asarray(experience.deaths)) - np.nansum(np.asarray(reindexed.deaths))) >= 0.5:
        labels = [experience.axes.age_label(int(age)) for age in np.flatnonzero(~fits)]
        lacking = [f"the age {'groups' if len(labels) > 1 else 'group'} {listing(labels)}"] if labels else []
        if experience.years[0] < own.years[0]:
            lacking.append(f"the years before {own.years[0]}")
        text = f"no weight is given to {counted(round(lost), 'death')} of {experience.source}"
        text += f": the reference lacks {' and '.join(lacking)}"
        advice = ""
        if not fits[-1] and np.isinf(experience.age_widths[-1]) and experience.ages[-1] < own.ages[-1]:
            advice = (
                f"reference.close_age={experience.ages[-1]} gives it that open group, "
                "and data.open_age=false is for a last age that is not open"
            )
        notes.append(Notice("outside_reference", text, advice))
    if experience.sex and reference.sex and experience.sex != reference.sex:
        text = f"{experience.source} is {experience.sex}, and its reference is {reference.sex}"
        notes.append(Notice("reference_sex", text))
    warn(notes)
    notes += [
        note._reworded(with_reference_keys)._framed("in the reference, ")
        for note in as_notices(reference.notes)
    ]
    whole = reindex(reference, axes)
    return replace(reindexed, notes=(*reindexed.notes, *notes), sex=reindexed.sex or reference.sex), whole


def own_extent(experience: MortalityData) -> MortalityData:
    """Cut an experience that is aligned with its reference back to its own ages and years."""
    has_cell = ~np.isnan(np.asarray(experience.exposure))
    ages = experience.ages[has_cell.any(1)]
    years = experience.years[has_cell.any(0)]
    return experience.select(ages=(int(ages[0]), int(ages[-1])), years=(int(years[0]), int(years[-1])))


def _with_single_last_age(experience: MortalityData, reference: MortalityData) -> MortalityData:
    """Close a last age that was only assumed to be open, if it is just that of the scheme's oldest member.

    That is assumed if the age is over 100, or if it has no more exposure than the age before it.
    """
    axes = experience.axes
    last = experience.axes.ages[-1]
    among_single_ages = axes.age_widths[-2:-1] == (1.0,) and axes.open_age
    in_reference = (last, 1.0) in zip(reference.axes.ages, reference.axes.age_widths, strict=True)
    if not (experience.assumed_open_age == last and among_single_ages and in_reference):
        return experience
    before, at_last = np.nansum(np.asarray(experience.exposure)[-2:], 1)
    if last <= _USUAL_CLOSE and at_last > before:
        return experience
    return replace(experience, axes=replace(axes, age_widths=(*axes.age_widths[:-1], 1.0)))


def _check_alike(experience: MortalityData, reference: MortalityData) -> None:
    check_is_data(experience)
    check_is_data(reference)
    if experience.deaths is None:
        raise MortnetError(f"against a reference, {experience.source} needs deaths and exposures, not rates")
    if experience.causes != reference.causes:
        raise MortnetError(
            f"{experience.source} has the causes {listing(experience.causes)}, and its reference "
            f"{listing(reference.causes)}; group them alike"
        )
    step = reference.year_step
    if ((experience.years - reference.years[0]) % step).any() or (
        len(experience.years) > 1 and experience.year_step != step
    ):
        raise MortnetError(f"{experience.source} and its reference ({reference.source}) have other periods")
    last = reference.years[years_with_data(reference)].max(initial=0)
    if experience.years[-1] > last + _LONGEST_LAG:
        raise MortnetError(
            f"the reference ({reference.source}) ends in {last}, over {_LONGEST_LAG} years "
            f"before the data ({experience.source})"
        )
