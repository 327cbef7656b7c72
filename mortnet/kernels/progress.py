"""What a solver reports while it runs."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

_Result = TypeVar("_Result")


#: A change in a squared error is rounding if it is below this share of the data's sum of squares.
LOSS_RESOLUTION = 1e-13

#: What torch raises when a solver breaks down numerically. Its type stubs leave it out.
LinAlgError: type[RuntimeError] = torch.linalg.LinAlgError  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Progress:
    """The state of one stage of a solver after a run of iterations.

    Figures stay tensors, so that the host waits for them only if they are logged or shown.

    Attributes:
        stage: The name of the stage, under which its figures are logged.
        loss: The mean loss over the members that were running.
        change: The largest value, over those members, of the quantity that the stopping rule tests.
        finished: The number of members that have finished.
        members: The number of fits that are solved together.
        watched: Further quantities to log, by name.
        series: Whole curves to log, by name, each with its value in every year.
        snapshot: All that the solver needs to go on from here, if it can.
        iterate: A function that returns the solver's current iterate. A `BatchedModel` gives it as its state.
        estimate: A function that returns the current estimate as a fitted model. mortnet sets it from
            `iterate`.
    """

    stage: str
    loss: Tensor | float
    change: Tensor | float | None = None
    finished: Tensor | int = 0
    members: int = 1
    watched: Mapping[str, Tensor | float] = field(default_factory=dict)
    series: Mapping[str, Mapping[int, float]] = field(default_factory=dict)
    snapshot: Mapping[str, Tensor] | None = None
    iterate: Callable[[], Any] | None = None
    estimate: Callable[[], Any] | None = None


#: A solver yields after every few milliseconds of work and returns its result.
Solver: TypeAlias = Generator[Progress, None, _Result]


def finished(solver: Solver[_Result]) -> _Result:
    """Run a solver to its end, ignoring its reports, and return its result."""
    try:
        while True:
            next(solver)
    except StopIteration as end:
        return end.value


def reported_as(solver: Solver[_Result], change: Callable[[Progress], Progress]) -> Solver[_Result]:
    """Run a solver, and change each of its reports."""
    while True:
        try:
            report = next(solver)
        except StopIteration as end:
            return end.value
        yield change(report) if isinstance(report, Progress) else report


def converted(solver: Solver[_Result], function: Callable[[Any], Any]) -> Solver[_Result]:
    """Run an inner solver, and report the `function` of each of its iterates in the iterate's place."""

    def convert(report: Progress) -> Progress:
        if (iterate := report.iterate) is None:
            return report
        return replace(report, iterate=lambda: function(iterate()))

    return reported_as(solver, convert)


def with_estimates(solver: Solver[_Result], model_of: Callable[[Any], Any]) -> Solver[_Result]:
    """Run a model's whole solver, and report the model that each iterate makes as the current estimate."""

    def with_estimate(report: Progress) -> Progress:
        return replace(report, iterate=None, estimate=report.iterate)

    return reported_as(converted(solver, model_of), with_estimate)
