"""Wider age groups, and an open group from any age."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mortnet.data.axes import OLDEST, Axes, Floats
from mortnet.data.container import MortalityData, rates_from
from mortnet.errors import MortnetError, quote
from mortnet.settings.rules import Rule

#: Age groups are a width, `abridged` for 0, 1-4, 5-9, ..., or the age at which each group begins.
AgeGroups = int | str | Sequence[int]

_AGE = Rule(integer=(0, OLDEST))
_ABRIDGED = (0, 1, *range(5, OLDEST, 5))


@dataclass(frozen=True)
class Regrouping:
    """A mapping from the data's age groups to wider ones."""

    axes: Axes
    #: The position of each new group's first old one.
    firsts: tuple[int, ...]

    @classmethod
    def of(cls, axes: Axes, groups: object, close_age: object, source: str) -> "Regrouping":
        starts = _starts(axes, groups)
        if close_age is not None:
            last = _AGE.check("data.close_age", close_age)
            if not axes.open_age:
                raise MortnetError(
                    f"data.close_age needs the ages to the end of life, and those of {source} stop at "
                    f"{axes.age_label(-1)}; data.open_age=true says that this group is open"
                )
            starts = [*(start for start in starts if start < last), last]
        for start in starts:
            if start not in axes.ages:
                raise MortnetError(
                    f"no age group of {source} begins at {start}, and groups cannot be split: "
                    f"its ages are {axes.age_span}" + _containing_group(axes, start)
                )
        if starts[0] != axes.ages[0]:
            raise MortnetError(f"data.age_groups must begin at {axes.ages[0]}, as {source} does")
        firsts = tuple(axes.ages.index(start) for start in starts)
        widths = tuple(np.add.reduceat(axes.age_widths, firsts).tolist())
        return cls(replace(axes, ages=tuple(starts), age_widths=widths), firsts)

    def summed(self, counts: Floats) -> Floats:
        """Sum counts [..., age, year] into the new groups. A group that has a missing part is missing."""
        return np.add.reduceat(counts, self.firsts, axis=-2)

    def applied_to(self, data: MortalityData) -> MortalityData:
        if data.deaths is not None and data.exposure is not None:
            deaths = self.summed(np.where(data.exposure == 0, np.nan_to_num(data.deaths), data.deaths))
            exposure = self.summed(data.exposure)
            rates = rates_from(deaths, exposure)
            return replace(data, axes=self.axes, rates=rates, deaths=deaths, exposure=exposure, qx=None)
        spans = [slice(*ends) for ends in pairwise([*self.firsts, None])]
        rates = np.stack([_mean_rate(data.rates[:, span], data.age_widths[span]) for span in spans], axis=1)
        dying = None if data.qx is None else 1 - np.multiply.reduceat(1 - data.qx, self.firsts)
        return replace(data, axes=self.axes, rates=rates, qx=dying)


def closed_at(data: MortalityData, age: int) -> MortalityData:
    """Join all ages from this one on into an open group, for data whose top ages nobody reached."""
    axes = replace(data.axes, age_widths=(*data.axes.age_widths[:-1], np.inf))
    empty = data.missing.any(0) & (data.ages > age)[:, None]
    if data.deaths is not None and data.exposure is not None:
        deaths = np.where(empty & (data.exposure != 0), 0.0, data.deaths)
        data = replace(data, deaths=deaths, exposure=np.where(empty, 0.0, data.exposure))
    else:
        # The rates beyond an empty age have nobody to apply to.
        data = replace(data, rates=np.where(np.logical_or.accumulate(empty), np.nan, data.rates))
    return Regrouping.of(axes, None, age, data.source).applied_to(replace(data, axes=axes))


def _starts(axes: Axes, groups: object) -> list[int]:
    if groups is None:
        return list(axes.ages)
    if isinstance(groups, list | tuple | range | np.ndarray):
        starts = [_AGE.check("each of data.age_groups", age) for age in list(groups)[: OLDEST + 2]]
        if not starts or starts != sorted(set(starts)):
            raise MortnetError(f"data.age_groups must list rising ages, not {quote(groups)}")
        return starts
    width = Rule(integer=(1, OLDEST), words=("abridged",)).check("data.age_groups", groups)
    regular = _ABRIDGED if width == "abridged" else range(0, OLDEST + 1, width)
    return [axes.ages[0], *(age for age in regular if axes.ages[0] < age <= axes.ages[-1])]


def _containing_group(axes: Axes, age: int) -> str:
    position = int(np.searchsorted(axes.ages, age)) - 1
    return f", among them {axes.age_label(position)}" if 0 < position < len(axes.ages) - 1 else ""


def _mean_rate(rates: Floats, widths: Floats) -> Floats:
    """Average rates [cause, age, year] over age, weighted by a life table's years lived at each age."""
    if len(widths) == 1:
        return rates[:, 0]
    total = rates.sum(axis=0)
    width = widths[:, None]
    # Nobody reaches the top ages of a small population, where it has no rates or none above zero.
    unreached = np.flip(np.flip(np.isnan(total), 0).cumprod(axis=0), 0).astype(bool) & np.isinf(widths[-1])
    unreached[-1] |= np.isinf(widths[-1]) & (total[-1] == 0)
    total = np.where(unreached, 1.0, total)
    hazard = total * width
    alive = np.exp(-np.cumsum(np.concatenate([np.zeros_like(hazard[:1]), hazard[:-1]]), axis=0))
    each = np.divide(-np.expm1(-hazard), total, out=width + np.zeros_like(total), where=total != 0)
    lived = np.where(unreached, 0.0, alive * each)
    return rates_from((np.where(unreached, 0.0, rates) * lived).sum(axis=1), lived.sum(axis=0))
