"""Causes of death that a table has for one sex only, such as prostate cancer."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mortnet.data.axes import sorted_causes
from mortnet.data.container import MortalityData, reindex
from mortnet.data.labelled import OTHER_SEX, Label
from mortnet.errors import listing
from mortnet.notices import Notice


def with_causes_of_both_sexes(
    tables: Mapping[Label, MortalityData],
) -> tuple[dict[Label, MortalityData], list[Notice]]:
    """Give each sex zero deaths from the causes that only the other has rows for, and a note that says so."""
    causes = {
        sex: {cause for data in tables.values() if data.sex == sex for cause in data.causes}
        for sex in OTHER_SEX
    }
    # Tables that share no cause are not the two sexes of one list.
    if not causes["female"] & causes["male"]:
        return dict(tables), []
    lacking = {sex: causes[other] - causes[sex] for sex, other in OTHER_SEX.items()}
    notes = [
        Notice(
            "sex_specific_causes",
            f"only the {OTHER_SEX[sex]}s have rows for {listing(sorted_causes(absent))}, so the {sex}s are "
            "given no such deaths",
            "add their rows if they have any",
            topic=f"causes that {sex}s lack",
        )
        for sex, absent in lacking.items()
        if absent
    ]
    filled = {label: _with_zeros(data, lacking.get(str(data.sex), set())) for label, data in tables.items()}
    return filled, notes


def _with_zeros(data: MortalityData, causes: set[str]) -> MortalityData:
    if not causes:
        return data
    wider = reindex(data, replace(data.axes, causes=tuple(sorted_causes({*data.causes, *causes}))))
    zero = np.isin(wider.causes, list(causes))[:, None, None] & ~data.missing.all(0)
    deaths = None if wider.deaths is None else np.where(zero, 0.0, wider.deaths)
    return replace(wider, rates=np.where(zero, 0.0, wider.rates), deaths=deaths)
