"""A user's tables for each sex and population, and the choice of the one that fits some rates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from mortnet.data.labelled import OTHER_SEX, SEX, Label
from mortnet.data.readers.by_age import AgeTable
from mortnet.data.readers.selection import matching
from mortnet.data.readers.sources import Source
from mortnet.data.readers.words.vocabulary import plain, words_of
from mortnet.errors import MortnetError, listing, quote

#: One table, or one for each sex.
Sources = Source | Mapping[str, Source]
#: A table's sex, which is None if it serves either, and its labels under the names of `by`.
Place = tuple[str | None, Label]
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class ByPopulation(Generic[_Item]):
    """Tables by their sex, and by any further labels such as a region."""

    tables: Mapping[Place, _Item]
    #: The headers of the further labels.
    by: tuple[str, ...]
    source: str
    #: The prefix of the tables' option keys.
    prefix: str

    @classmethod
    def read(
        cls,
        sources: Sources,
        prefix: str,
        read: Callable[[Source], Sequence[AgeTable]],
        make: Callable[[AgeTable], _Item],
    ) -> "ByPopulation[_Item]":
        """Read a source, or that of each sex, and `make` an item of each of its tables."""
        if not isinstance(sources, Mapping):
            parts = [(_sex_of(part), part) for part in read(sources)]
        elif odd := [sex for sex in sources if sex not in (*OTHER_SEX, "total")] or ([] if sources else [""]):
            raise MortnetError(
                f"tables are given by sex, as in {{male: a.xml, female: b.xml}}, not by {quote(odd[0])}"
            )
        else:
            parts = [(sex, part) for sex, source in sources.items() for part in _for_sex(read(source), sex)]
        by = tuple(parts[0][1].population)
        source = " and ".join(dict.fromkeys(part.table.source for _, part in parts))
        if any(tuple(part.population) != by for _, part in parts):
            raise MortnetError(f"{source} do not tell their populations apart by the same columns")
        tables = {(sex, tuple(part.population.values())): _made(make, part) for sex, part in parts}
        return cls(tables, by, source, prefix)

    @property
    def sexes(self) -> list[str | None]:
        return [*dict.fromkeys(sex for sex, _ in self.tables)]

    def has(self, sex: str | None, population: Mapping[str, str]) -> bool:
        return len(self._matching_places(sex, population)) == 1

    def of(self, sex: str | None, population: Mapping[str, str]) -> _Item:
        """Return the table for rates of this sex, and with these labels."""
        if len(found := self._matching_places(sex, population)) == 1:
            return self.tables[found[0]]
        if not _applicable_sexes(self.sexes, sex):
            raise MortnetError(_wrong_sex_message(self.source, self.sexes, sex))
        known = {plain(name): label for name, label in population.items()}
        at = next((at for at, name in enumerate(self.by) if plain(name) not in known), None)
        if at is None:
            labels = ", ".join(known[plain(name)] for name in self.by)
            present = listing([*dict.fromkeys(", ".join(label) for _, label in self.tables)])
            raise MortnetError(f"{self.source} has no table for {labels}, but for {present}")
        values = listing([*dict.fromkeys(label[at] for _, label in self.tables)])
        raise MortnetError(
            f"{self.source} has a table for each {self.by[at]} ({values}); "
            f"keep one with {self.prefix}where.{self.by[at]}"
        )

    def _matching_places(self, sex: str | None, population: Mapping[str, str]) -> list[Place]:
        known = {plain(name): label for name, label in population.items() if name != SEX}
        places = list(self.tables)
        for at, name in enumerate(self.by):
            if plain(name) in known:
                same = matching([label[at] for _, label in places], known[plain(name)])
                places = [place for place in places if place[1][at] in same]
        serving = _applicable_sexes([own for own, _ in places], sex)
        return [place for place in places if place[0] in serving]


def _applicable_sexes(sexes: Sequence[str | None], wanted: str | None) -> list[str | None]:
    """Return a list with the one of `sexes` whose table applies to the `wanted` sex, or an empty list."""
    for candidate in (wanted, None):
        if candidate in sexes:
            return [candidate]
    return list(sexes[:1]) if wanted is None and len(set(sexes)) == 1 else []


def _wrong_sex_message(source: str, sexes: Sequence[str | None], wanted: str | None) -> str:
    rates = f"for the sex {wanted}" if wanted else "not for one; give data.sex"
    return f"{source} is for the sex {listing(sexes)}, and the rates are {rates}"


def _sex_of(part: AgeTable) -> str | None:
    """Return a table's sex, or None if it names none or is titled as a unisex table."""
    return None if part.sex is None and "unisex" in words_of(part.table.title) else part.stated_sex


def _for_sex(parts: Sequence[AgeTable], sex: str) -> list[AgeTable]:
    sexes = [*map(_sex_of, parts)]
    if not (serving := _applicable_sexes(sexes, sex)):
        raise MortnetError(_wrong_sex_message(parts[0].table.source, [*dict.fromkeys(sexes)], sex))
    return [part for part, own in zip(parts, sexes, strict=True) if own in serving]


def _made(make: Callable[[AgeTable], _Item], part: AgeTable) -> _Item:
    """Make an item. If one of several populations is refused, say how to keep another."""
    try:
        return make(part)
    except MortnetError as error:
        if not part.population:
            raise
        name, label = next(iter(part.population.items()))
        option = f"{part.table.dialect.prefix}where.{name}"
        raise MortnetError(f"{error} (its {name} is {label}, and {option} keeps others)") from error
