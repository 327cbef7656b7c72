"""`mortnet.basis`: a base table under a published scale of improvements, with no model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mortnet.actuarial.experience.standards import PublishedTables
from mortnet.actuarial.inputs.by_population import Sources
from mortnet.actuarial.rebasing import scaled
from mortnet.actuarial.surface import Surface
from mortnet.data.labelled import SEX, Label, Labelled
from mortnet.data.readers.options import allowing_table_option
from mortnet.errors import warn
from mortnet.results.answers import Answers
from mortnet.settings.questions import base_year
from mortnet.threads import limit_threads


class _BasisPopulation(NamedTuple):
    surface: Surface


class Basis(Answers):
    """A base table under a published scale. Made by `mortnet.basis`.

    It has the same methods for life tables and values as a `Fit`. Their default year is that of the table.
    """

    def __init__(self, surface: Surface, published: PublishedTables | None = None) -> None:
        self._by = ()
        self._published = published
        self._populations = {(): _BasisPopulation(surface)}

    def __repr__(self) -> str:
        return f"Basis({self._populations[()].surface.data.source})"


class Bases(Answers, Labelled[Basis]):
    """A `Basis` for each sex or population. Its tables have a column for each name, such as `sex`."""

    def __init__(
        self, by: tuple[str, ...], surfaces: Mapping[Label, Surface], published: PublishedTables
    ) -> None:
        self._published = published
        self.by = self._by = by
        self._populations = {label: _BasisPopulation(surface) for label, surface in surfaces.items()}
        self.labels = tuple(self._populations)

    def _item(self, position: int) -> Basis:
        surface = self._populations[self.labels[position]].surface
        names = dict(zip(self.by, self.labels[position], strict=True))
        return Basis(surface, self._published.only(surface.data.sex, names))


@limit_threads
@allowing_table_option(0)
def basis(table: Sources, year: int, scale: Sources | None = None, **options: Any) -> Basis | Bases:
    """Return a base table with a published scale of improvements, and no model.

    Args:
        table: `age` and `qx`, as a table or XTbML; or a mapping from the sexes to such tables.
        year: The year for which the table holds. The scale applies from the next.
        scale: `age`, `year` and `improvement`, or a column for each year, or XTbML. By default there is none.
        options: `sheet`, `table`, `columns`, `where`, `labels`, `per`, `decimal` and `encoding`, as for
            `mortnet.read`, and `age_basis`: `exact`, `nearest`, `last` or `next`. The scale takes the same
            eight with `scale_` before them, and `scale_sign`, which is `negative` if it writes an improvement
            as a negative number.

    Example:
        >>> mortnet.basis("t3534.xml", 2012, "t3610.xml").annuity(65, 0.04, year=2020)
        >>> mortnet.basis("t3123.xml", 2014, table="Healthy Annuitant").life_table()
    """
    return basis_of(PublishedTables.read(table, {**options, "year": base_year(year), "scale": scale}))


def basis_of(published: PublishedTables) -> Basis | Bases:
    """Return each base table under the scale of its sex and population."""
    tables, year, scales = published.tables, base_year(published.year), published.scales
    places = list(tables.tables)
    if scales and tables.sexes == [None]:
        places = [(sex, label) for _, label in places for sex in scales.sexes]
    has_sexes = len({sex for sex, _ in places}) > 1
    surfaces = {}
    for sex, label in places:
        population = dict(zip(tables.by, label, strict=True))
        base = tables.of(sex, population)
        warn(base.sex_warnings(sex))
        surface = scaled(base, year, scales.of(sex, population) if scales else None, sex)
        surfaces[(*label, str(sex)) if has_sexes else label] = surface
    if len(surfaces) == 1:
        return Basis(next(iter(surfaces.values())), published)
    return Bases((*tables.by, SEX) if has_sexes else tables.by, surfaces, published)
