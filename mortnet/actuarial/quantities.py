"""One number that a forecast is asked for, as a differentiable function of its surfaces."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from mortnet.actuarial.books.values import BookValues
from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.life_tables import expectancy_draws
from mortnet.actuarial.surface import Surface
from mortnet.actuarial.valuation import contract_values
from mortnet.data.labelled import Label, spouses_of
from mortnet.settings.book_terms import BookTerms
from mortnet.settings.questions import Contract


@dataclass(frozen=True, kw_only=True)
class Quantity(ABC):
    """A life expectancy, or the value of a contract or of a book. Its year of valuation is known."""

    #: The names that tell the forecast's populations apart.
    by: tuple[str, ...]

    @property
    @abstractmethod
    def name(self) -> str:
        """The quantity's name, such as `annuity at 65`."""

    @property
    def interest(self) -> tuple[float, ...]:
        """The spot rates for discounting. A life expectancy has none."""
        return ()

    @property
    def inflation(self) -> tuple[float, ...]:
        """The spot rates of inflation that the payments may follow, or none."""
        return ()

    @property
    def is_of_all(self) -> bool:
        """Whether the quantity is one number for all the populations, rather than one for each."""
        return False

    def reads(self, label: Label, among: Collection[Label]) -> list[Label]:
        """Return the populations whose surfaces are needed for the value of the population `label`."""
        return [label]

    @abstractmethod
    def value(self, label: Label, surfaces: Mapping[Label, Surface]) -> Tensor:
        """Return the number of one population, on the point forecast."""

    def at_interest(self, interest: Tensor) -> Self:
        """Return the same quantity at other spot rates, which may have gradients."""
        return self

    def at_inflation(self, inflation: Tensor) -> Self:
        """Return the same quantity under other spot rates of inflation, which may have gradients."""
        return self


@dataclass(frozen=True, kw_only=True)
class Expectancy(Quantity):
    age: int
    year: int
    #: `cohort` or `period`.
    basis: str
    kannisto: bool

    @property
    def name(self) -> str:
        return f"{self.basis} life expectancy at {self.age}"

    def value(self, label: Label, surfaces: Mapping[Label, Surface]) -> Tensor:
        return expectancy_draws(surfaces[label], [(self.year, self.age)], self.basis, self.kannisto)[0, 0]


@dataclass(frozen=True, kw_only=True)
class ContractValue(Quantity):
    """The value of a contract at the first of its ages."""

    contract: Contract
    kannisto: bool

    @property
    def name(self) -> str:
        return f"{self.contract.kind} at {self.contract.ages[0]}"

    @property
    def interest(self) -> tuple[float, ...]:
        return self.contract.interest

    def reads(self, label: Label, among: Collection[Label]) -> list[Label]:
        spouses = spouses_of(self.by, label)
        has_own_rates = self.contract.spouse_age is not None and spouses != label and spouses in among
        return [label, spouses] if has_own_rates else [label]

    def value(self, label: Label, surfaces: Mapping[Label, Surface]) -> Tensor:
        first, *second = (surfaces[each] for each in self.reads(label, surfaces))
        contract = replace(self.contract, ages=self.contract.ages[:1])
        return contract_values(first, contract, self.kannisto, *second)[0, 0]

    def at_interest(self, interest: Any) -> Self:
        return replace(self, contract=replace(self.contract, interest=interest))


@dataclass(frozen=True, kw_only=True)
class BookValue(Quantity):
    book: Book
    terms: BookTerms

    @property
    def name(self) -> str:
        return "portfolio"

    @property
    def interest(self) -> tuple[float, ...]:
        return self.terms.interest

    @property
    def inflation(self) -> tuple[float, ...]:
        return self.terms.inflation

    @property
    def is_of_all(self) -> bool:
        return True

    def reads(self, label: Label, among: Collection[Label]) -> list[Label]:
        return [*among]

    def value(self, label: Label, surfaces: Mapping[Label, Surface]) -> Tensor:
        return BookValues(self.book, self.terms, self.by, surfaces).draws[0]

    def at_interest(self, interest: Any) -> Self:
        return replace(self, terms=replace(self.terms, interest=interest))

    def at_inflation(self, inflation: Any) -> Self:
        return replace(self, terms=replace(self.terms, inflation=inflation))


def gradients(value: Tensor, inputs: Mapping[Any, Tensor], *, keep_graph: bool = False) -> dict[Any, Tensor]:
    """Return the gradient of a value in each of the inputs. It is zero in one that the value does not use."""
    if not (value.requires_grad and inputs):
        return {key: torch.zeros_like(part) for key, part in inputs.items()}
    found = torch.autograd.grad(value, [*inputs.values()], retain_graph=keep_graph, materialize_grads=True)
    return dict(zip(inputs, found, strict=True))
