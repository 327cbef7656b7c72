"""The notices that any model's fit can give, whether in a forecast or at an origin of a backtest."""

from collections.abc import Hashable, Iterable
from weakref import WeakKeyDictionary

from mortnet.adjustments.shocks.term import ShockTerm
from mortnet.adjustments.shocks.years import shock_warnings
from mortnet.core.gradients import constants_of
from mortnet.core.joint import Derived, JointModel
from mortnet.core.model import Model, definer, follows_gradient, has_solver
from mortnet.core.registry import built_in
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import gathered
from mortnet.data.populations import Populations
from mortnet.estimation.diagnostics import data_warnings
from mortnet.notices import Notice, as_notices

# Tables never change, and a backtest fits all its models to the same ones.
_CACHED_WARNINGS: "WeakKeyDictionary[MortalityData, dict[Hashable, list[Notice]]]" = WeakKeyDictionary()


def table_warnings(table: MortalityData, term: ShockTerm | None) -> list[Notice]:
    """Warn of the data that a model has seen, and of any shock in them that its `term` does not treat."""
    known = _CACHED_WARNINGS.setdefault(table, {})
    if (key := term and tuple(term.shock_years.tolist())) not in known:
        known[key] = [*untreated_shock_warnings(table, term), *as_notices(data_warnings(table))]
    return known[key]


def untreated_shock_warnings(table: MortalityData, term: ShockTerm | None) -> list[Notice]:
    return [*as_notices(shock_warnings(table, None if term is None else term.shock_years.numpy()))]


def early_end_warnings(model: JointModel, data: Populations) -> list[Notice]:
    """Warn that a user's joint model may take the repeated last log rates of a population for data.

    The repeated rates do no harm if the model minimises the deviance and uses them only as starting values.
    """
    follows_deviance = definer(model, "loss") is Model and not has_solver(model)
    keeps_log_rates = model._has_read_log_rate and any(True for _ in constants_of(model))
    if model.name in built_in() or model.handles_missing_years or (follows_deviance and not keeps_log_rates):
        return []
    ends = {label: table.years[years_with_data(table)][-1] for label, table in data.items()}
    last = data.axes.years[-1]

    def notice(end: int) -> Notice:
        text = (
            f"its data end in {end}, so batch.log_rate repeats that year up to {last}, and {model.name} may "
            "forecast it as flat"
        )
        advice = (
            "leave out the cells where batch.weight is 0, then set handles_missing_years = True in the class"
        )
        plain = f"its data end in {end}, and {model.name} may take its rates to have stayed the same since"
        return Notice("ends_early", text, advice, plain=plain)

    return gathered((label, [notice(end)]) for label, end in ends.items() if end < last)


def of_reference(messages: Iterable[str]) -> list[Notice]:
    """Return the messages with a prefix that says that they concern the reference."""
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
