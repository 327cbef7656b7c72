"""How often the host of a GPU would wait for it, counted from the operations of fits on the CPU."""

import sys
from collections import Counter
from traceback import walk_stack

import pytest
import torch
from torch.overrides import TorchFunctionMode

import mortnet as mn
from mortnet.core.registry import clone
from mortnet.series import arima
from tests.support import poisson_population, wandering

# Each needs a value on the host, sends one from there, or checks a factorisation's status.
WAITING = {
    *("__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy", "cpu", "equal"),
    *("nonzero", "unique", "masked_select", "masked_scatter", "new_tensor", "tensor", "cholesky_inverse"),
    *(f"linalg_{name}" for name in ("cholesky", "solve", "inv", "svd", "eigh", "pinv")),
}

pytestmark = pytest.mark.usefixtures("gpu_kernels")

LOOPING = ("training_step", "fit_arima")


class Waits(TorchFunctionMode):
    """`found` counts those of a solver's steps, by operation."""

    def __init__(self):
        super().__init__()
        self.found = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, frame = getattr(function, "__name__", ""), sys._getframe(1)
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        if any(
            isinstance(index, torch.Tensor) and index.dtype == torch.bool
            for index in (indices if isinstance(indices, tuple) else (indices,))
        ):
            name = "mask"
        if name in WAITING or name == "mask":
            self.found[name] += any(each.f_code.co_name in LOOPING for each, _ in walk_stack(frame))
        return function(*args, **(kwargs or {}))


def waits(name, years=16, **settings):
    data = poisson_population(wandering(2, 8, years), 1e4)
    with Waits() as counter:
        fit = mn.fit(clone(name, **settings), data)
    return +counter.found, fit


# A model, its limit, two values of it that are both reached, and the most waits for each step between them.
LOOPS = [
    ("cpd", {"rank": 3, "cpd_tolerance": 1e-15}, "cpd_max_iterations", (20, 40), 0.1),
    ("lc2", {"tolerance": 1e-12}, "max_iterations", (1, 3), 1),
    # The convergence check, and that of the line search.
    ("mlr", {"tolerance": 1e-5, "structure": 4}, "max_iterations", (1, 2), 2),
    ("apci", {"tolerance": 1e-8}, "max_iterations", (1, 3), 2),
    ("cae", {"seeds": 2, "schedule": "constant"}, "max_epochs", (50, 100), 1 / 50),
]


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize(
    ("name", "settings", "limit", "values", "most"), LOOPS, ids=[row[0] for row in LOOPS]
)
def test_a_step_waits_only_for_its_checks(name, settings, limit, values, most):
    (few, short), (more, long) = (waits(name, **settings, **{limit: value}) for value in values)
    assert (short.iterations, long.iterations) == values
    assert 0 < more.total() - few.total() <= most * (values[1] - values[0])


def test_a_step_of_an_arima_waits_only_for_its_check(monkeypatch):
    series = torch.randn(1, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).cumsum(1)
    totals = []
    for steps in (1, 3):
        monkeypatch.setattr(arima, "_MAX_ITERATIONS", steps)
        with Waits() as counter:
            fit = arima.fit_arima(series, torch.tensor([60]), (2, 1, 2), True)
        assert not fit.converged.any()
        totals.append(counter.found.total())
    assert totals[1] - totals[0] == 2


def test_the_filter_does_not_wait_from_year_to_year():
    assert waits("local_trend", 10)[0] == waits("local_trend", 30)[0]


# A model, its settings, and the figures that it has to fetch.
FETCHES = [
    ("adapt", {"rank": 3}, 0),
    ("apci", {}, 0),
    ("coda", {"extrapolation": "arima"}, 0),
    ("coherent_spline", {}, 0),
    ("gapc_mcp", {"bases": ["constant", "linear", "put:64"]}, 0),
    ("mlr", {}, 0),
    ("rh", {}, 0),
]


@pytest.mark.parametrize(("name", "settings", "figures"), FETCHES, ids=[row[0] for row in FETCHES])
def test_no_solver_selects_by_a_mask_or_fetches_figures_that_nobody_logs(name, settings, figures):
    found, _ = waits(name, **settings)
    assert found["nonzero"] > 0
    assert (found["mask"], found["__float__"]) == (0, figures)
