"""Premature mortality, as the indicator 3.4.1 of the Sustainable Development Goals defines it."""

from functools import reduce
from operator import or_

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.surface import Block, Surface
from mortnet.data import icd
from mortnet.data.axes import TOTAL, Span
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Columns, joined_columns
from mortnet.data.periods import check_base_year, premature_groups
from mortnet.errors import MortnetError, listing, warn
from mortnet.notices import Notice
from mortnet.settings.health import Premature
from mortnet.settings.questions import find_causes

#: The four diseases, with WHO's codes and the chapter of ICD-10 that holds them.
_DISEASES = {
    "cardiovascular disease": ("I00-I99", "I00-I99"),
    "cancer": ("C00-C97", "C00-D48"),
    "diabetes": ("E10-E14", "E00-E90"),
    "chronic respiratory disease": ("J30-J98", "J00-J99"),
}
_NAMED = {"diabetes": "E10-E14", "chronic_respiratory": "J30-J98"}


def premature_mortality(surface: Surface, asked: Premature, years: Span) -> Columns:
    """Return the probability of dying of some causes between two ages, were there no other cause.

    A forecast also gives the `chance`, which is the share of its paths that are at or below the `target`.
    """
    data = surface.data
    causes = four_diseases(data) if asked.causes is None else find_causes(asked.causes, data.causes, TOTAL)
    groups = premature_groups(data, asked.ages)

    def probability(block: Block) -> Tensor:
        return _probability(surface, block, causes, groups)

    base = None
    if asked.base_year is not None:
        check_base_year(data, asked.base_year)
        base = probability(next(surface.blocks([asked.base_year])))
    parts = []
    for block in surface.blocks(surface.chosen(years)):
        dying = probability(block)
        columns = surface.labels(block.periods) | surface.banded("probability", dying)
        if base is not None:
            target = (1 - asked.reduction) * base
            columns["target"] = np.full(len(block.periods), float(target[0]))
            if surface.projection is not None:
                is_met = (dying <= target).double()
                columns["chance"] = (is_met[1:] if len(is_met) > 1 else is_met).mean(0).numpy()
        parts.append(columns)
    return joined_columns(parts)


def _probability(surface: Surface, block: Block, causes: list[int], groups: list[slice]) -> Tensor:
    """Return 1 - prod(1 - q) [draw, period], with q = n m / (1 + n m / 2) in each group of n years."""
    widths = block.total.new_tensor(surface.data.axes.age_widths)
    exposure = surface.weights(block.periods)
    surviving = torch.ones_like(block.total[..., 0])
    for group in groups:
        weights = widths[group].expand(len(block.periods), -1)
        if exposure is not None:
            lived = exposure[:, group].nan_to_num()
            weights = lived.where(lived.sum(1, keepdim=True) > 0, weights)
        rate = (block.by_cause[..., group][:, :, causes].sum(2) * weights).sum(-1) / weights.sum(-1)
        hazard = widths[group].sum() * rate
        surviving = surviving * (1 - hazard / (1 + hazard / 2)).clamp(min=0)
    return 1 - surviving


def four_diseases(data: MortalityData) -> list[int]:
    """Return the positions of the causes that stand for WHO's four diseases, and list them in a warning.

    A cause counts if it has some of a disease's codes, and no code outside the four diseases' chapters.
    """
    ranges = dict(data.icd_ranges)
    codes = [
        icd.codes(ranges.get(cause) or _NAMED.get(cause) or icd.usual_range(cause)) or icd.stated_codes(cause)
        for cause in data.causes
    ]
    diseases = {name: icd.codes(own) for name, (own, _) in _DISEASES.items()}
    whole = reduce(or_, diseases.values())
    chapters = reduce(or_, (icd.codes(chapter) for _, chapter in _DISEASES.values()))
    chosen = [at for at, own in enumerate(codes) if own & whole and icd.within(own, chapters)]
    if not chosen:
        raise MortnetError(
            f"{data.source} has no cause that is known as {listing([*_DISEASES])}; "
            "name some with premature.causes, which may be all"
        )
    found = reduce(or_, (codes[at] for at in chosen))
    wider = [data.causes[at] for at in chosen if not icd.within(codes[at], whole)]
    lacking = [name for name, own in diseases.items() if not own & found]
    text = f"premature mortality counts {listing([data.causes[at] for at in chosen])}"
    text += f"; {listing(wider)} can hold more than WHO's definition" if wider else ""
    text += f"; no cause is known as {listing(lacking)}" if lacking else ""
    warn([Notice("premature_causes", text, "premature.causes names others")])
    return chosen
