"""`mortnet.prepare`: from the data as published to the data to fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mortnet.data import icd
from mortnet.data.age_groups import AgeGroups, Regrouping
from mortnet.data.axes import Floats, parse_years, sorted_causes
from mortnet.data.bridging import Breaks, bridged
from mortnet.data.cause_groups import Cause, Causes, Grouping
from mortnet.data.checks import check_is_data
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted, listing, warn

_Data = TypeVar("_Data", MortalityData, Populations)


def prepare(
    data: _Data,
    *,
    causes: Causes | None = None,
    age_groups: AgeGroups | None = None,
    close_age: int | None = None,
    ignore_years: int | str | Sequence[int | str] | None = None,
    bridge: Breaks | None = None,
) -> _Data:
    """Return new data, with the steps taken in the order of the arguments and recorded in `preparation`.

    Args:
        causes: A preset, `all` for their sum, a list of the causes to keep, or groups such as
            `{"cancer": "C00-D48", "lungs": ["acute_respiratory", "other_respiratory"]}`.
            The rest become `other`.
        age_groups: A width, `abridged` for 0, 1-4, 5-9, ..., or the age at which each group begins.
        close_age: The age from which all are one open group.
        ignore_years: Years that get no weight and keep their place, such as `[2020, 2021]` or `"1914-1918"`.
        bridge: The first years of new codings, at which comparability ratios join the series: a list, a list
            for each cause, or `icd` for the changes of revision in a WHO bulk file.
    """

    def prepared(table: MortalityData) -> MortalityData:
        return adjusted(regrouped(table, causes, age_groups, close_age), ignore_years, bridge)

    if isinstance(data, Populations):
        several = data._map(prepared)
        known = set(data.warnings)
        warn(message for message in several.warnings if message not in known)
        return several
    check_is_data(data)
    result = prepared(data)
    warn(result.notes[len(data.notes) :])
    return result


def regrouped(data: MortalityData, causes: object, age_groups: object, close_age: object) -> MortalityData:
    if causes is not None:
        data = _with_cause_groups(data, Grouping.of(causes))
    if age_groups is None and close_age is None:
        return data
    before = data.axes
    data = Regrouping.of(data.axes, age_groups, close_age, data.source).applied_to(data)
    step = f"{counted(len(before.ages), 'age group')} joined into {len(data.ages)}, {data.axes.age_span}"
    weights = ", with the rates weighted by a life table's years lived" if data.exposure is None else ""
    return data if data.axes == before else _noted(data, step + weights)


def adjusted(data: MortalityData, ignore_years: object, bridge: object) -> MortalityData:
    if ignore_years is not None:
        data = _ignoring(data, parse_years("data.ignore_years", ignore_years))
    return data if bridge is None else bridged(data, bridge)


def _noted(data: MortalityData, *steps: str) -> MortalityData:
    return replace(data, preparation=(*data.preparation, *steps))


def _with_cause_groups(data: MortalityData, grouping: Grouping) -> MortalityData:
    if not data.axes.by_cause:
        if grouping.members:
            raise MortnetError(f"data.causes: {data.source} is not by cause")
        return data
    ranges = dict(data.icd_ranges)
    causes = [
        Cause(label, icd.codes(ranges.get(label) or icd.usual_range(label)) or icd.stated_codes(label))
        for label in data.causes
    ]
    group_of_cause = np.array([grouping.group_of(cause) for cause in causes], dtype=object)
    notes = grouping.check(causes, set(group_of_cause), data.source)
    groups = sorted_causes(set(group_of_cause))

    def summed(values: Floats) -> Floats:
        return np.stack([values[group_of_cause == group].sum(axis=0) for group in groups])

    result = replace(
        data,
        axes=replace(data.axes, causes=groups),
        rates=summed(data.rates),
        deaths=None if data.deaths is None else summed(data.deaths),
        notes=(*data.notes, *notes),
        icd_ranges=tuple((group, icd.ANYWHERE) for group in groups if not icd.usual_range(group))
        if all(cause.of_unknown_list for cause in causes)
        else grouping.ranges(),
    )
    labels = np.array(data.causes, dtype=object)
    return _noted(
        result,
        *(f"the cause {group} is {listing(labels[group_of_cause == group].tolist())}" for group in groups),
    )


def _ignoring(data: MortalityData, years: list[int]) -> MortalityData:
    if absent := [year for year in years if year not in data.axes.years]:
        raise MortnetError(
            f"data.ignore_years: no period of {data.source} begins in {listing(absent)}; "
            f"it has {data.years[0]} to {data.years[-1]}"
        )
    if len(years) == len(data.years):
        raise MortnetError(f"data.ignore_years leaves no year of {data.source}")
    return _noted(data.without_years(np.isin(data.years, years)), f"no weight is given to {listing(years)}")
