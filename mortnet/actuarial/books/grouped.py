"""The value of a book on every path, from its lives summed into cohorts, and into pairs of them for spouses.

Members whose ratings differ are put into a few classes of risk, each with its members' mean rating.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.actuarial.books.cohorts import Cohorts, rated
from mortnet.actuarial.books.lives import MEMBER, SPOUSE, Lives
from mortnet.actuarial.books.payments import Payments

# The most risk classes in a population. More distinct ratings are grouped into classes of equal amounts.
_CLASSES = 4
# The number of members' cohorts in one matrix product of joint lives.
_BLOCK = 16
# The number of years times draws that are computed at once.
_YEARS_BY_DRAWS = 2048

#: The shares [year, cohort, draw] that are alive at the start of each year, and that die in it.
Survival = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class _Class:
    """The lives of one population that are taken to have one rating."""

    population: int
    percentage: float
    #: The effects [2, draw] of the rating factors on the log hazard.
    effects: Tensor | None = None

    def survival(
        self, cohorts: Cohorts, dying: Iterator[Tensor], years: int, block: int
    ) -> Iterator[Survival]:
        """Yield the survival in each block of years, from the population's own `dying` in such blocks."""
        reached = cohorts.reached(years).T[..., None]
        age_terms = cohorts.age_terms(years).T[..., None]
        at_start = age_terms.new_ones(len(cohorts), 1)
        q = age_terms.new_zeros(1, len(cohorts), cohorts.draws)
        for start in range(0, years, block):
            # A cohort counts for as many years after the table's last age as the youngest does.
            rows = slice(years - start)
            q = q[-1:, rows]
            if start < cohorts.years_in_table:
                own = next(dying)[:, rows][:, : cohorts.years_in_table - start]
                terms = age_terms[start : start + len(own), : own.shape[1]]
                log_hazard = None if self.effects is None else self.effects[0] + self.effects[1] * terms
                settled = q[:, own.shape[1] :].expand(len(own), -1, -1)
                q = torch.cat([rated(own, log_hazard, self.percentage), settled], 1)
            alive = [at_start[rows].expand_as(q[0])]
            deaths = []
            for year in range(min(block, years - start)):
                deaths.append(alive[-1] * q[min(year, len(q) - 1)])
                alive.append(alive[-1] - deaths[-1])
            at_start = alive.pop()
            survival = torch.stack(alive), torch.stack(deaths)
            if not cohorts.grid.is_open:
                within = reached[start : start + block, rows]
                survival = survival[0] * within, survival[1] * within
            yield survival


class Grouped:
    """A book's lives in risk classes. `flows` values any payments to them, on every path."""

    def __init__(self, lives: Lives, amount: Tensor) -> None:
        self._lives = lives
        self._amounts = torch.stack([amount, amount * lives.portfolio.share], 1)
        self._classes = {at: _Class(at, lives.common_percentage) for at in lives.cohorts}
        #: The class [life, member and spouse].
        self._class = lives.portfolio.population
        if lives.differ:
            self._class = self._class.clone()
            for at in lives.cohorts:
                self._classify(at)
            used = self._class.unique().tolist()
            self._classes = {number: each for number, each in self._classes.items() if number in used}

    def flows(self, payments: Payments, guaranteed: Payments | None) -> Tensor:
        """Return the value [year, draw] of each year's payments."""
        places = self._lives.portfolio.places
        by_place: dict[object, list[int]] = {}
        for number, each in self._classes.items():
            by_place.setdefault(places[each.population], []).append(number)
        parts = [self._flows_of(classes, payments, guaranteed) for classes in by_place.values()]
        return torch.stack(torch.broadcast_tensors(*parts)).sum(0)

    def _classify(self, population: int) -> None:
        """Put the members of one population into classes of their own."""
        lives = self._lives
        members = (lives.portfolio.population[:, MEMBER] == population).nonzero()[:, 0]
        if not len(members):
            return
        percentage = lives.percentage[members]
        found = lives.rated.get(population)
        risk = percentage.log() + (0 if found is None or lives.effects is None else lives.effects[members, 0])
        weight = self._amounts[members, MEMBER] + 1e-300
        distinct, part = risk.unique(return_inverse=True)
        if len(distinct) > _CLASSES:
            total = torch.bincount(part, weight)
            middle = (total.cumsum(0) - total / 2) / total.sum()
            part = (_CLASSES * middle).long().clamp(max=_CLASSES - 1)[part]
        rating = lives.cohorts[population].surface.rating
        effects = None
        if found is not None and rating is not None:
            effects = rating.on_draws(lives.cohorts[population].draws)
        for own in (part == number for number in part.unique()):
            share = weight[own] / weight[own].sum()
            mean = None
            if found is not None and effects is not None:
                levels = torch.bincount(
                    found.levels[own].flatten(),
                    (found.weights[own] * share[:, None]).flatten(),
                    effects.shape[1],
                )
                mean = levels @ effects
            number = len(lives.portfolio.places) + len(self._classes)
            self._classes[number] = _Class(population, float(share @ percentage[own]), mean)
            self._class[members[own], MEMBER] = number
        # A member without a spouse fills the spouse's slot, with no pension.
        alone = members[lives.portfolio.share[members] == 0]
        self._class[alone, SPOUSE] = self._class[alone, MEMBER]

    def _cohorts(self, number: int) -> Cohorts:
        return self._lives.cohorts[self._classes[number].population]

    def _flows_of(self, classes: Sequence[int], payments: Payments, guaranteed: Payments | None) -> Tensor:
        """Return the flows of the classes of one place. A spouse's chance of being paid is S2 - S1 S2."""
        years = payments.years
        single = {number: self._single(number, payments) for number in classes}
        joint = {pair: _blocks(sums) for pair, sums in self._joint(classes, payments)}
        certain = {}
        for number in classes if guaranteed else ():
            assert guaranteed is not None
            is_guaranteed = (self._class[:, MEMBER] == number) & self._lives.portfolio.has_guarantee
            members = is_guaranteed.nonzero()[:, 0]
            if len(members):
                single[number] = single[number] - self._gathered(2 * members, number, guaranteed)
                certain[number] = self._certain(members, number, guaranteed)

        flows = []
        of_guarantees = []
        start = 0
        for now in self._survival(classes, years):
            own = slice(start, start + len(now[classes[0]][0]))
            value = sum(_single_life_value(sums[own], now[number]) for number, sums in single.items())
            for (first, second), blocks in joint.items():
                for rows, columns, sums in blocks:
                    if rows.start < now[first][0].shape[1]:
                        both = _of_cohorts(now[first], rows), _of_cohorts(now[second], columns)
                        value = value - _joint_life_value(sums[own], *both)
            flows.append(value)
            for number, sums in certain.items():
                if len(begun := sums[:, own].transpose(0, 1)):
                    alive, dying = (part[: len(begun)] for part in now[number])
                    begun = begun[..., : alive.shape[1]]
                    of_guarantees.append((begun[:, :, 0] @ alive - begun[:, :, 1] @ dying).sum(0))
            start = own.stop
        return torch.cat(flows) + sum(of_guarantees)  # type: ignore[arg-type]

    def _survival(self, classes: Sequence[int], years: int) -> Iterator[dict[int, Survival]]:
        """Yield each class's survival in blocks of years. The classes of a population share its q."""
        block = max(1, _YEARS_BY_DRAWS // max(self._cohorts(number).draws for number in classes))
        streams = {}
        for population in dict.fromkeys(self._classes[number].population for number in classes):
            cohorts = self._lives.cohorts[population]
            own = [number for number in classes if self._classes[number].population == population]
            for number, dying in zip(own, _copies(cohorts.dying(block), len(own)), strict=True):
                streams[number] = self._classes[number].survival(cohorts, dying, years, block)
        return (dict(zip(streams, now, strict=True)) for now in zip(*streams.values(), strict=True))

    def _gathered(self, people: Tensor, number: int, payments: Payments) -> Tensor:
        """Return the sums [year, p, cohort] of people, numbered as 2 life + MEMBER or SPOUSE."""
        worth, weight, cohort = (
            part.flatten(0, 1).index_select(0, people)
            for part in (self._amounts, self._lives.weight, self._lives.cohort)
        )
        return payments.gathered(people // 2, cohort, worth[:, None] * weight, len(self._cohorts(number)))

    def _single(self, number: int, payments: Payments) -> Tensor:
        """Return the sums [year, p, cohort] of the members and the spouses in one class."""
        people = ((self._class == number) & (self._amounts > 0)).flatten().nonzero()[:, 0]
        return self._gathered(people, number, payments)

    def _joint(self, classes: Sequence[int], payments: Payments) -> Iterator[tuple[tuple[int, int], Tensor]]:
        """Yield the sums [year, p, cohort, cohort] of the spouses' pensions, for each pair of classes."""
        count = max(self._classes) + 1
        pair = (self._class[:, MEMBER] * count + self._class[:, SPOUSE] + 1) * (self._amounts[:, SPOUSE] > 0)
        for number in torch.bincount(pair)[1:].nonzero()[:, 0].tolist():
            first, second = divmod(number, count)
            if first in classes:
                lives = (pair == number + 1).nonzero()[:, 0]
                shape = len(self._cohorts(first)), len(self._cohorts(second))
                cohort = self._lives.cohort.index_select(0, lives)
                weight = self._lives.weight.index_select(0, lives)
                cells = (cohort[:, MEMBER, :, None] * shape[1] + cohort[:, SPOUSE, None]).flatten(1)
                pairs = (weight[:, MEMBER, :, None] * weight[:, SPOUSE, None]).flatten(1)
                sums = payments.gathered(
                    lives, cells, self._amounts[lives, SPOUSE, None] * pairs, shape[0] * shape[1]
                )
                yield (first, second), sums.unflatten(2, shape)

    def _certain(self, members: Tensor, number: int, guaranteed: Payments) -> Tensor:
        """Return the guaranteed payments [year, year of the pension's start, p, cohort] of these members.

        They are paid if the member lives to that start, so p is the power of its share of that year.
        """
        start = self._lives.portfolio.deferred[members, None]
        size = len(self._cohorts(number))
        cells = 2 * size * start.long() + self._lives.cohort[members, MEMBER]
        weights = self._amounts[members, MEMBER, None] * self._lives.weight[members, MEMBER]
        shape = int(start.max()) + 1, 2, size
        both = torch.cat([cells, cells + size], 1), torch.cat([weights, weights * start.frac()], 1)
        return guaranteed.gathered(members, *both, 2 * size * shape[0])[:, 0].unflatten(1, shape)


def _copies(blocks: Iterator[Tensor], count: int) -> list[Iterator[Tensor]]:
    """Return copies of an iterator that are read in step. Unlike those of `tee`, they keep one item alive."""
    latest: list[Tensor] = []

    def leader() -> Iterator[Tensor]:
        for block in blocks:
            latest[:] = [block]
            yield block

    return [leader(), *(iter(lambda: latest[0], None) for _ in range(count - 1))]


def _blocks(sums: Tensor) -> list[tuple[slice, slice, Tensor]]:
    """Return the blocks of [year, p, cohort, cohort] that hold payments.

    There are few, since spouses have similar ages.
    """
    blocks = []
    paid = sums[:, 0].any(0)
    for start in range(0, len(paid), _BLOCK):
        rows = slice(start, start + _BLOCK)
        if used := paid[rows].any(0).nonzero()[:, 0].tolist():
            columns = slice(used[0], used[-1] + 1)
            blocks.append((rows, columns, sums[:, :, rows, columns]))
    return blocks


def _of_cohorts(survival: Survival, cohorts: slice) -> Survival:
    return survival[0][:, cohorts], survival[1][:, cohorts]


def _single_life_value(sums: Tensor, survival: Survival) -> Tensor:
    """Return the value [year, draw] of the payments [year, p, cohort] to single lives."""
    alive, dying = survival
    sums = sums[..., : alive.shape[1]]
    return (sums[:, :1] @ alive - sums[:, 1:2] @ dying)[:, 0]


def _joint_life_value(sums: Tensor, first: Survival, second: Survival) -> Tensor:
    """Return the value [year, draw] of the payments [year, p, cohort, cohort] made while both lives last."""
    sums = sums[:, :, : first[0].shape[1], : second[0].shape[1]]
    if not sums[:, 1].any():
        return (first[0] * (sums[:, 0] @ second[0])).sum(1)
    with_alive, with_dying = (
        (sums[:, p] @ second[0]).baddbmm_(sums[:, p + 1], second[1], alpha=-1) for p in (0, 1)
    )
    return (first[0] * with_alive).addcmul_(first[1], with_dying, value=-1).sum(1)
