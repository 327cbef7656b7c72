"""The test of the model contract, for mortnet's models and for those that users write."""

import json
import tempfile
import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import mortnet
from mortnet.core.fits import fitted_log_rates
from mortnet.core.joint import JointModel
from mortnet.core.model import Model
from mortnet.core.needs import check_needs
from mortnet.core.registry import clone, is_registered
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.data.readers.sources import Source
from mortnet.errors import MortnetError, MortnetWarning, one_line
from mortnet.estimation.checkpoint import check_round_trip
from mortnet.estimation.runners import open_runner
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions

__all__ = ["check_model"]

_HORIZON = 3


@limit_threads
def check_model(
    model: type[Model] | Model | str,
    data: MortalityData | Populations | None = None,
    *,
    covariates: Source | None = None,
) -> None:
    """Raise an `AssertionError` that names each part of the contract which the model breaks.

    The model is fitted about twenty times, to a small table. Its accuracy is not judged.

    Args:
        model: A class, a name, or an instance with the settings to check.
        data: A table with counts and at least ten years. The default is two simulated causes at ages 60
            to 75, and for a `JointModel` three populations of them. They have the years 2008 to 2019.
        covariates: Those of `mortnet.fit`, for a model that uses any. They must go on for three more years.

    Example:
        >>> def test_gompertz():
        ...     mortnet.testing.check_model(Gompertz)
    """
    model = clone(model)
    faults = []
    if data is None:
        data = _simulated(3 if isinstance(model, JointModel) else 1)
    case = _Case(model, data, covariates)
    for check in _CHECKS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MortnetWarning)
                check(case)
        except Exception as error:  # Whatever a model raises is a finding.
            faults.append((check, error))
            if check is _CHECKS[0]:
                break
    if faults:
        lines = [
            f"- {check.__doc__} But: {one_line(error) or type(error).__name__}" for check, error in faults
        ]
        raise AssertionError("\n".join([f"{case.model.name} breaks the contract:", *lines])) from faults[0][1]


@dataclass
class _Case:
    """A model and its data, with the fit and the forecast that the checks share."""

    model: Model
    data: Any
    covariates: Source | None

    def fit_to(self, data: Any) -> Any:
        return mortnet.fit(self.model, data, covariates=self.covariates)

    @cached_property
    def fit(self) -> Any:
        return self.fit_to(self.data)

    @cached_property
    def forecast(self) -> Any:
        return _finite_forecast(self.fit)

    @property
    def years(self) -> Tensor:
        """The years of the data, followed by those of the forecast."""
        return torch.tensor([*self.data.years, *self.forecast.years], dtype=torch.float64)

    def read(self, table: pd.DataFrame) -> Any:
        """Read a table that has the columns of the data."""
        return mortnet.read(table, by=getattr(self.data, "by", None))


def _simulated(populations: int) -> MortalityData | Populations:
    """Return simulated data for that many populations."""
    tables = [_table(seed) for seed in range(populations)]
    data = mortnet.read(pd.concat(tables), by="region") if populations > 1 else mortnet.read(tables[0])
    about: dict[str, Any] = {"source": "a simulated table", "simulated": True}
    return (
        data._map(lambda one: replace(one, **about))
        if isinstance(data, Populations)
        else replace(data, **about)
    )


def _table(seed: int) -> pd.DataFrame:
    """Simulate one region's deaths from two causes, with period and cohort effects."""
    random = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([["first", "second"], range(60, 76), range(2008, 2020)]).to_frame(
        index=False, name=["cause", "age", "year"]
    )
    age = table["age"] - 60
    year = table["year"] - 2008
    period = random.normal(-0.02, 0.015, 12).cumsum()
    cohort = random.normal(0, 0.02, 27)
    log_rate = -5 + 0.5 * (table["cause"] == "first") + 0.09 * age + (1 - age / 40) * period[year]
    deaths = random.poisson(1e5 * np.exp(log_rate + cohort[year - age + 15]))
    return table.assign(deaths=deaths, exposure=1e5, region=f"region {seed}")


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def _require_close(found: Tensor, expected: Tensor, fault: str, tolerance: float = 1e-6) -> None:
    _require(found.shape == expected.shape, f"{fault}: shape {list(found.shape)} for {list(expected.shape)}")
    gap = float((found - expected).detach().abs().max())
    _require(gap <= tolerance, f"{fault}: log rates differ by {gap:.2g}")


def _finite_forecast(fit: Any, jump_off: str = "fitted", calibrate: bool = False) -> Any:
    """Return a short forecast, whose intervals must be finite."""
    forecast = fit.forecast(_HORIZON, paths=20, jump_off=jump_off, calibrate=calibrate)
    _require(np.isfinite([forecast.lower, forecast.upper]).all(), "an interval is not finite")
    return forecast


def _fitted(fit: Any) -> Tensor:
    """Return the fitted log rates [..., cause, age, year], as the fit's tables have them."""
    if isinstance(fit.data, Populations):
        return torch.stack([_fitted(fit[label]) for label in fit.data])
    return fitted_log_rates(fit.model, fit.data)


# The docstring of a check is the rule that it tests. A failure quotes it, under the name of the model.


def _fits(case: _Case) -> None:
    """It is fitted and forecast, and describes itself."""
    _require(case.forecast.rate.all(), "a rate is zero")
    _require(np.isfinite(case.fit.factors()["value"].astype(float)).all(), "a factor is not finite")
    json.dumps([case.fit.summary(), case.forecast.summary()])
    tables = case.fit.tables() | case.forecast.tables()
    _require(all(isinstance(table, pd.DataFrame) for table in tables.values()), "a table is no DataFrame")


def _repeats(case: _Case) -> None:
    """One seed gives one fit."""
    again = _finite_forecast(case.fit_to(case.data))
    _require_close(again.model(case.years), case.forecast.model(case.years), "a second fit is another", 1e-9)
    _require(np.allclose(again.upper, case.forecast.upper, rtol=1e-8), "a second fit has other intervals")


def _learns(case: _Case) -> None:
    """It follows its data."""
    halved = case.fit_to(case.read(case.data.to_frame().eval("exposure = 2 * exposure")))
    fall = float((_fitted(case.fit) - _fitted(halved)).mean())
    _require(fall > 0.1, f"when all rates are halved, its log rates fall by {fall:.2g}")
    fall = float(np.log(case.forecast.rate / _finite_forecast(halved).rate).mean())
    _require(fall > 0.1, f"when all rates are halved, its forecast log rates fall by {fall:.2g}")


def _gives_any_years(case: _Case) -> None:
    """`forward` gives the fitted and the forecast log rates, in whichever years it is asked for."""
    past = len(case.data.years)
    model = case.forecast.model
    whole = model(case.years)
    some = [-1, 2, past, 2, 0]
    _require_close(case.fit.model(case.years[:past]), _fitted(case.fit), "fitted")
    _require_close(
        whole[..., past:],
        torch.tensor(case.forecast.rate[tuple(map(slice, whole.shape[:-2]))]).log(),
        "forecast",
    )
    _require_close(model(case.years[some]), whole[..., some], "with years left out and out of order")


def _has_gradients(case: _Case) -> None:
    """The gradient of an annuity in its parameters is that of finite differences."""
    model = deepcopy(case.forecast.model)
    years = case.years[len(case.data.years) :]

    def annuity() -> Tensor:
        all_causes = model(years).exp().flatten(0, -3).sum(0)
        dying = -(-all_causes).expm1()
        return mortnet.demography.annuity(dying.diagonal(), 0.03, timing="arrears")

    parameters = [part for part in model.parameters() if part.requires_grad]
    _require(parameters, "it has no parameters")
    value = annuity()
    _require(value.requires_grad, "forward is cut off from the parameters")
    gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
    slope = float(torch.cat([part.flatten() for part in gradients]).norm())
    _require(0 < slope < np.inf, f"the gradient's length is {slope}")
    values = []
    step = 1e-6 / max(slope, 1)
    with torch.no_grad():
        for move in (step, -2 * step):
            for part, gradient in zip(parameters, gradients, strict=True):
                part.add_(move * gradient / slope)
            values.append(float(annuity()))
    numerical = (values[0] - values[1]) / (2 * step)
    _require(
        abs(numerical - slope) < 0.02 * slope,
        f"autograd gives a slope of {slope:.4g}, and they {numerical:.4g}",
    )


def _shares_parameters(case: _Case) -> None:
    """The model's forecast shares parameters with its fit, and is not a lookup table by year."""
    model = deepcopy(case.forecast.model)
    past = len(case.data.years)
    in_forecast = _parameters_used(model, case.years[-1:])
    # A model with a fit for each horizon makes its last forecast from the last of those fits.
    last_stage, _ = model.stages(len(case.years) - past)[-1]
    in_fit = _parameters_used(model, case.years[:past], last_stage)
    if in_fit.any():
        _require((in_forecast & in_fit).any(), "no parameter moves both a fitted rate and the last forecast")
    else:
        # A model may give the observed rates for the past, and spend all its parameters on the forecast.
        in_first_step = _parameters_used(model, case.years[past : past + 1])
        _require(
            (in_forecast & in_first_step).any(), "no parameter moves both the first and the last forecast"
        )


def _parameters_used(model: Model, years: Tensor, stage: Model | None = None) -> Tensor:
    """Return a mask over the elements of all parameters, true for those that move the rates of the years.

    The rates are the model's own, or else those of one `stage` of it.
    """
    parameters = [part for part in model.parameters() if part.requires_grad]
    _require(parameters, "it has no parameters")
    total = (model if stage is None else stage)(years).exp().sum()
    if total.requires_grad:
        gradients = torch.autograd.grad(total, parameters, materialize_grads=True)
    else:
        gradients = tuple(torch.zeros_like(part) for part in parameters)
    return torch.cat([part.flatten() != 0 for part in gradients])


def _is_restored(case: _Case) -> None:
    """`load_state_dict` and a checkpoint restore it."""
    fit = case.fit
    other = deepcopy(case.fit.model)
    with torch.no_grad():
        for part in other.parameters():
            part.add_(0.1)
    other.load_state_dict(fit.model.state_dict())
    _require_close(other(case.years), fit.model(case.years), "after load_state_dict", 1e-9)
    check_round_trip(fit._estimate)
    if is_registered(type(case.model)):
        with tempfile.TemporaryDirectory() as folder:
            fit.save(file := Path(folder, "model.ckpt"))
            loaded = _finite_forecast(mortnet.load(file))
        _require(
            np.allclose(loaded.upper, case.forecast.upper, rtol=1e-9), "a loaded fit has other intervals"
        )


def _keeps_windows_apart(case: _Case) -> None:
    """A fit to the first years is the same beside a longer one as alone."""
    if isinstance(case.data, Populations):
        return
    whole = case.fit.data
    early = whole.select(years=(int(case.data.years[0]), int(case.data.years[-1 - _HORIZON])))
    with open_runner(TrainerOptions()) as runner:
        beside = runner.train(case.model.cloned(), Windows([whole, early], runner.device), 0)[1]
    # This tolerance allows for single precision, and is far below the change in log rates over the horizon.
    _require_close(beside(case.years), case.fit_to(early).model(case.years), "in a batch", 0.02)


def _is_evaluated(case: _Case) -> None:
    """Its grid is valid, and it is tuned, backtested and calibrated."""
    axes = case.model.spec.axes({}, case.model.given)
    grid = {key: values[: 1 if at else 2] for at, (key, values) in enumerate(axes.items())}
    tuning = mortnet.tune(
        case.model,
        case.data,
        1,
        grid=grid,
        cv={"name": "rolling_origin", "folds": 1},
        covariates=case.covariates,
    )
    _require(np.isfinite(tuning.to_frame()["score"]).all(), "a candidate has no finite score")
    windows = mortnet.backtest(
        case.model, case.data, "last", 1, paths=20, calibrate=False, covariates=case.covariates
    ).windows()
    _require((windows["status"] != "failed").all(), windows["message"].iloc[0])
    for jump_off in ("observed", "smoothed"):
        _finite_forecast(case.fit, jump_off, calibrate=jump_off == "smoothed")


def _takes_rough_data(case: _Case) -> None:
    """Zeros, gaps, an ignored year and a single cause give a finite forecast, or a refusal in `check`."""
    table = mortnet.prepare(case.data, causes="all").to_frame()
    table.loc[table.index[7::29], "deaths"] = 0
    table.loc[table.index[11::31], "deaths"] = np.nan
    rough = mortnet.prepare(case.read(table), ignore_years=int(case.data.years[4]))
    try:
        check_needs(case.model.spec, case.model.given, rough)
    except MortnetError:
        return
    _finite_forecast(case.fit_to(rough))


_CHECKS: tuple[Callable[[_Case], None], ...] = (
    _fits,
    _repeats,
    _learns,
    _gives_any_years,
    _has_gradients,
    _shares_parameters,
    _is_restored,
    _keeps_windows_apart,
    _is_evaluated,
    _takes_rough_data,
)
