"""The input of every fit: one or more labelled tables, with any reference and any covariates.

Nothing here imports torch.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from mortnet.adjustments.reference.matching import Matching, matched
from mortnet.data.checks import check_is_data
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource, with_covariates
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.notices import Notice

# The label of a single reference that several experiences share.
_REFERENCE = ("reference",)


def as_populations(data: MortalityData | Populations) -> Populations:
    """Return the data as populations. A single table has no names in `by`, and the empty label."""
    if isinstance(data, Populations):
        return data
    check_is_data(data)
    return Populations((), ((),), (data,), data.source, data.notes)


@dataclass(frozen=True, eq=False)
class Panel:
    """The populations that results are wanted for, and any reference that they are modelled against."""

    data: Populations
    reference: Populations | None = None

    @classmethod
    def of(
        cls, data: MortalityData | Populations, reference: MortalityData | Populations | None = None
    ) -> "Panel":
        """Make a panel from what a user gave. One population is a panel of one."""
        populations = as_populations(data)
        if reference is None:
            return cls(populations)
        standard = as_populations(reference)
        if standard.by and not populations.by:
            raise MortnetError(
                "the reference has several populations, and the data one; read both with the same by"
            )
        if populations.by and not standard.by:
            standard = replace(standard, by=_REFERENCE, labels=(_REFERENCE,), notes=())
        return cls(populations, standard)

    @cached_property
    def matching(self) -> Matching | None:
        return None if self.reference is None else matched(self.data, self.reference)

    @property
    def modelled(self) -> Populations:
        """The populations that the model is fitted to: the data, or their reference."""
        return self.matching.reference if self.matching else self.data

    @property
    def observed(self) -> Populations:
        """The data, on the axes of any reference."""
        return self.matching.experience if self.matching else self.data

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What the alignment with the reference left out or assumed."""
        return self.matching.notices if self.matching else ()

    def with_modelled(self, populations: Populations) -> "Panel":
        """Return the panel with these populations in place of those that are modelled."""
        return Panel(populations) if self.reference is None else Panel(self.data, populations)

    def with_covariates(self, source: CovariateSource | None) -> "Panel":
        """Return the panel whose modelled populations have these covariates, and no others.

        Each table carries its own, so they go with it into every fold, origin and refit.
        """
        given = self.reference or self.data
        attached = with_covariates(given, source)
        return self if attached is given else self.with_modelled(attached)

    def up_to(self, origin: int) -> "Panel":
        """Return the panel as it was known at the end of that year."""
        years = (0, origin)
        return Panel(self.data.select(years=years), self.reference and self.reference.select(years=years))
