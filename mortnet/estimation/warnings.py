"""The notices that any model's fit can give, whether in a forecast or at an origin of a backtest."""

from collections.abc import Hashable, Iterable
from weakref import WeakKeyDictionary

from mortnet.adjustments.shocks.term import ShockTerm
from mortnet.adjustments.shocks.years import shock_warnings
from mortnet.core.joint import Derived
from mortnet.core.model import Model, follows_gradient
from mortnet.data.container import MortalityData
from mortnet.estimation.diagnostics import data_warnings
from mortnet.notices import Notice, as_notices

# Tables never change, and a backtest fits all its models to the same ones.
_OF_TABLES: "WeakKeyDictionary[MortalityData, dict[Hashable, list[Notice]]]" = WeakKeyDictionary()


def table_warnings(table: MortalityData, term: ShockTerm | None) -> list[Notice]:
    """Warn of the data that a model has seen, and of any shock in them that its `term` does not treat."""
    known = _OF_TABLES.setdefault(table, {})
    if (key := term and tuple(term.shock_years.tolist())) not in known:
        known[key] = [*untreated_shock_warnings(table, term), *as_notices(data_warnings(table))]
    return known[key]


def untreated_shock_warnings(table: MortalityData, term: ShockTerm | None) -> list[Notice]:
    return [*as_notices(shock_warnings(table, None if term is None else term.shock_years.numpy()))]


def of_reference(messages: Iterable[str]) -> list[Notice]:
    """Return the messages with the words that say that they are not about the user's own experience."""
    return [notice._framed("in the reference, ") for notice in as_notices(messages)]


def convergence_warnings(model: Model, subject: str) -> list[Notice]:
    if model.converged:
        return []
    limits = [f"model.{key}" for key in model.spec.having("limit")]
    given = model.like if isinstance(model, Derived) else model
    if follows_gradient(given) and not (limits and "max_epochs" in given.trainer_defaults):
        limits = ["trainer.max_epochs"]
    advice = f"raise {' or '.join(limits)}" if limits else ""
    text = f"{subject} did not converge, and its last iterate is used"
    return [Notice("not_converged", text, advice, topic=text)]
