"""What every one of mortnet's models does, beyond `check_model`."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import mortnet as mn
from mortnet.core.fits import Stack
from mortnet.core.needs import check_needs
from mortnet.core.registry import built_in, clone, model_class, model_spec
from mortnet.core.windows import Windows
from mortnet.estimation.runners import open_runner
from mortnet.modelling.jump_off import Observed, point_forecast
from mortnet.training.options import TrainerOptions
from tests.support import (
    NETWORKS,
    SINGLE,
    assert_sound,
    fitted_log_rates,
    from_rates,
    model_cases,
    poisson_population,
    slow_unless,
    straight_lines,
    tidy,
    wandering,
    with_own,
)

pytestmark = pytest.mark.may_warn("cohorts_unused", "truncated")

every_solver = pytest.mark.parametrize("model", model_cases())
every_preset = pytest.mark.parametrize("model", model_cases(presets=True))

CONTRACT_SETTINGS = NETWORKS | {
    # Two causes do not pin down the default eight components, which then take thousands of sweeps.
    "adapt": {"rank": 3},
    "ptd": {"rank": 3},
}
#: The models that store their fitted rates as a parameter, on which their forecast does not depend.
STORING_THEIR_FIT = {"auto", "local_trend"}
#: The models that are fitted to log rates or shares. The others have a likelihood for counts.
ON_LOG_RATES = {"adapt", "cae", "coda", "cpd", "gapc_mcp", "lc_svd", "product_ratio", "ptd"}


def those(condition):
    """Cross a test with the models whose specification meets the condition."""
    names = [name for name in SINGLE if condition(model_spec(name))]
    assert names
    return pytest.mark.parametrize("model", model_cases(names))


def has_cohorts(model):
    return model.spec.defaults.get("cohort", "none") not in ("none", "auto")


def needs_counts(model):
    table = tidy(np.exp(wandering())).eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"])
    try:
        check_needs(model.spec, {}, mn.read(table))
    except mn.MortnetError:
        return True
    return False


@pytest.fixture
def small(model, small):
    """In single ages for the models that need diagonals."""
    return poisson_population(wandering(causes=3, ages=25), 1e6) if has_cohorts(model) else small


@pytest.mark.parametrize("model", model_cases(built_in()))
def test_it_keeps_the_contract(model):
    mn.testing.check_model(clone(model, **CONTRACT_SETTINGS.get(model.name, {})))


@every_preset
def test_every_parameter_has_a_part_in_a_future_life_expectancy_or_in_the_fit(model, small):
    model = mn.fit(with_own(model, rank=2, seeds=1), small).forecast(3, paths=20).model
    rates = model(torch.arange(2000, 2023)).exp().sum(0).T
    table = mn.demography.LifeTable.from_rates(rates, small.ages.tolist(), small.age_widths.tolist())
    parameters = dict(model.named_parameters())
    assert parameters
    gradients = torch.autograd.grad(table.e[:, 0].sum(), list(parameters.values()))
    for name, gradient in zip(parameters, gradients, strict=True):
        assert gradient.isfinite().all() and gradient.any(), name


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize("model", model_cases([name for name in SINGLE if name not in STORING_THEIR_FIT]))
def test_a_parameter_that_moves_the_fit_also_moves_the_forecast(model):
    fit = mn.fit(with_own(model, rank=1, max_epochs=5), poisson_population(wandering(2, 8, 10)))
    model = fit.forecast(3, paths=20).model
    in_fit, in_forecast = (
        torch.autograd.grad(model(years).exp().sum(), list(model.parameters()), materialize_grads=True)
        for years in (torch.arange(2000, 2010), torch.tensor([2010]))
    )
    assert any((past * future).any() for past, future in zip(in_fit, in_forecast, strict=True))


@those(lambda spec: "extrapolation" in spec.defaults and spec.defaults.get("period", ("free",)) == ("free",))
def test_the_gradient_passes_through_the_coefficients_of_an_arima(model):
    waves = 0.05 * np.sin(np.arange(30) * 1.3)
    fit = mn.fit(
        with_own(model, extrapolation="arima", rank=1), poisson_population(wandering(1, 8, 30) + waves)
    )
    model, years = fit.model, torch.tensor([2032])
    indices = [part for part in model.parameters() if part.shape[-1] == 30]
    gradients = torch.autograd.grad(model(years).sum(), indices)
    values = []
    with torch.no_grad():
        for move in (1e-7, -2e-7):
            for part, gradient in zip(indices, gradients, strict=True):
                part.add_(move * gradient)
            values.append(float(model(years).sum()))
    assert (values[0] - values[1]) / 2e-7 == pytest.approx(
        sum(float(part.square().sum()) for part in gradients), rel=0.01
    )


@pytest.mark.parametrize("name", built_in())
def test_hydra_the_signature_and_the_help_follow_from_the_settings(name):
    with initialize_config_module("mortnet.conf", version_base="1.3"):
        config = OmegaConf.to_container(compose("config", [f"model={name}"]).model)
    cls, spec = model_class(name), model_spec(name)
    assert cls.Settings is spec.settings_type and getattr(mn.models, cls.__name__).name == config.pop("name")
    assert config.pop("grid") == spec.grid and config.pop("_target_").endswith(cls.__name__)
    defaults = {key: each.default for key, each in inspect.signature(cls).parameters.items()}
    assert defaults == spec.check(config) == vars(cls().settings)
    assert all(each.help and f"\n    {key}: " in cls.__doc__ for key, each in spec.declared.items())


@pytest.mark.may_warn("components")
@pytest.mark.parametrize("model", [clone(name) for name in SINGLE], ids=SINGLE)
def test_a_fit_is_quiet_and_leaves_its_model_alone(model, small, capfd):
    state = torch.get_rng_state()
    fit = mn.fit(model, small)
    assert fit.converged and assert_sound(fit).converged
    assert not model.state_dict()
    assert torch.equal(state, torch.get_rng_state())
    assert capfd.readouterr() == ("", "")
    assert not list(Path().iterdir())


@pytest.mark.may_warn("components")
@every_solver
def test_a_checkpoint_restores_the_fit_and_a_state_dict_a_new_module(model, small):
    fit = mn.fit(model, small, seed=3)
    fit.save("model.ckpt")
    loaded = mn.load("model.ckpt")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame(), check_exact=True)
    blank, years = clone(model), torch.arange(2000, 2025)
    blank.load_state_dict(fit.model.state_dict())
    assert torch.equal(blank(years), fit.model(years))
    assert dict(blank.named_parameters()).keys() == dict(fit.model.named_parameters()).keys()
    with pytest.raises(mn.MortnetError, match="no rates before 2000"):
        fit.model(years - 1)


@pytest.mark.may_warn("one_cause")
@every_preset
def test_a_trend_that_differs_by_age_is_missed_by_under_half_of_its_change(model):
    truth = straight_lines(1, 30, 25, tilt=0.15)
    forecast = mn.fit(model, poisson_population(truth[..., :20], 1e8)).forecast(5, paths=20)
    change, missed = truth[..., 20:] - truth[..., 19:20], np.log(forecast.rate) - truth[..., 20:]
    assert np.linalg.norm(missed) < np.linalg.norm(change) / 2


@pytest.mark.may_warn("not_converged")
@every_solver
def test_a_member_of_a_batch_equals_its_own_fit(model, small):
    windows = [small.select(years=(2000, last)) for last in (2019, 2015)]
    # Hundreds of Adam's steps in single precision would carry the order of a sum into the third digit.
    model, axes = with_own(model, max_epochs=10), model.spec.axes({}, ())
    changes = [{key: axes[key][at] for key in model.spec.having("batched")} for at in (0, 1)]
    with open_runner(TrainerOptions()) as runner:
        fits = runner.train(
            model, batch := Windows(windows, runner.device), 0, changes if changes[0] else [{}]
        )
        ahead = runner.forecaster(fits, batch, 3, 0)
    alone = mn.fit(clone(model, **changes[-1]), windows[-1])
    assert isinstance(fits, Stack) == model.evaluates_stacks
    np.testing.assert_allclose(fits.in_sample()[-1, ..., :16], fitted_log_rates(alone), atol=1e-6)
    projected = point_forecast(ahead, Observed.by(model, windows), 3, "fitted")[-1, -1]
    np.testing.assert_allclose(projected.exp(), alone.forecast(3).rate[:-1], rtol=1e-6)


@pytest.mark.may_warn("gaps", "jump_off", "one_cause")
@every_solver
@pytest.mark.parametrize("kind", slow_unless(["whole", "gaps", "one cause"], default=["gaps", "one cause"]))
def test_no_tensor_is_made_on_the_default_device(model, kind, small):
    table = small.to_frame()
    table.loc[[5, 300], "deaths"] = np.nan
    declared = model.spec.declared.get("extrapolation")
    smooth = "spline" if declared and "spline" in declared.rule.words else "drift"
    data, way = {
        "whole": (small, smooth),
        "gaps": (mn.read(table), smooth),
        "one cause": (mn.read(table[table["cause"] == small.causes[-1]]), "arima"),
    }[kind]
    with torch.device("meta"):
        fit = mn.fit(with_own(model, rank=2, extrapolation=way, bootstrap="residual", replicates=3), data)
        assert_sound(fit, jump_off="observed", interval="observed")
    dtypes = {tensor.dtype for tensor in fit.model.state_dict().values() if tensor.is_floating_point()}
    assert dtypes == {torch.float64}


@pytest.mark.may_warn("components", "few_deaths", "not_calibrated", "one_cause", "rank")
@every_solver
@pytest.mark.parametrize(
    "shape",
    slow_unless(
        [(1, 6, 12), (3, 1, 12), (1, 1, 12), (3, 6, 3), (1, 1, 3)], default=[(3, 1, 12), (3, 6, 3), (1, 1, 3)]
    ),
    ids=str,
)
def test_short_axes_keep_their_dimensions(model, shape):
    rates = np.exp(straight_lines(*shape) + np.random.default_rng(0).normal(0, 0.02, shape))
    forecast = assert_sound(mn.fit(model, from_rates(rates)), horizon=1)
    assert forecast.rate.shape == (shape[0] + (shape[0] > 1), shape[1], 1)


@pytest.mark.may_warn("one_cause", "rank")
@every_solver
@pytest.mark.parametrize("causes", [1, 3])
def test_constant_rates_stay_constant(model, causes):
    # A model that converges to an assumed improvement does so whatever its data show.
    model = clone(model, long_run=0) if "convergence" in model.spec.defaults else model
    forecast = assert_sound(mn.fit(model, from_rates(np.full((causes, 5, 10), 0.01))))
    np.testing.assert_allclose(forecast.rate[0], 0.01)


@pytest.mark.may_warn(
    "components",
    "few_deaths",
    "jump_off",
    "no_age_level",
    "not_converged",
    "runaway",
    "stretched",
    "thin_ages",
    "untreated_shock",
    "wide",
    "zeros",
)
@pytest.mark.parametrize(
    ("model", "has_likelihood"),
    [
        pytest.param(*case.values, has_likelihood, id=case.id, marks=case.marks)
        for has_likelihood in (True, False)
        for case in model_cases([name for name in SINGLE if (name not in ON_LOG_RATES) == has_likelihood])
    ],
)
@pytest.mark.parametrize("counts", [True, False])
def test_zeros_are_counted_and_give_finite_results(model, has_likelihood, counts):
    data = mn.simulate(population=50_000).select(years=(2005, 2019))
    if has_cohorts(model):
        data = poisson_population(wandering(causes=3, ages=30), exposure=60)
    if not counts:
        data = mn.read(data.to_frame().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"]))
    if needs_counts(model) and not counts:
        with pytest.raises(mn.MortnetError, match=f"{model.name} needs deaths and exposures"):
            mn.fit(model, data)
        return
    fit = mn.fit(model, data)
    assert fit.converged
    assert_sound(fit, jump_off="observed", interval="observed" if counts else "underlying")
    treated = any(f"zero deaths in {(data.rates == 0).sum():,} cells" in message for message in fit.warnings)
    # A model with a likelihood for counts needs no stand-in for a zero, unless it is given rates alone.
    assert treated != (counts and has_likelihood)


@pytest.mark.may_warn("thin_ages", "zeros")
@every_solver
def test_a_cause_with_no_deaths_at_all_stays_near_none(model):
    rates = np.exp(wandering(causes=2))
    rates[0] = 0
    forecast = assert_sound(mn.fit(model, from_rates(rates)), 10)
    assert forecast.upper[0].max() < 1e-5


@pytest.mark.may_warn("one_cause")
@every_preset
def test_five_year_age_groups_are_fitted_or_refused_for_want_of_diagonals(model):
    data = from_rates(np.exp(wandering(ages=8) + 1.2), ages=range(50, 90, 5))
    if has_cohorts(model):
        with pytest.raises(
            mn.MortnetError, match=r"cohort term.*50-54 is 5 years wide and a period 1 year long"
        ):
            mn.fit(model, data)
    else:
        forecast = assert_sound(mn.fit(model, data))
        alive = np.exp(-5 * np.append(0, forecast.rate[0, :-1, 0]).cumsum())
        lived = (-np.diff(alive, append=0) / forecast.rate[0, :, 0]).sum()
        assert forecast.life_expectancy(50)["e"].iloc[0] == pytest.approx(lived, rel=0.01)


@pytest.mark.may_warn("gaps")
@those(
    lambda spec: (
        "starts" in spec.defaults
        or "free" in spec.defaults.get("period", ())
        or {"rank", "max_iterations"} <= spec.defaults.keys()
    )
)
def test_a_model_with_loadings_by_age_names_the_ages_that_cannot_fix_them(model):
    exposure = np.full((6, 15), 1e6)
    exposure[4, 2:], exposure[5] = 0, 0
    with pytest.warns(mn.MortnetWarning, match="at ages 64, 65 most years have no data"):
        mn.fit(model, from_rates(np.exp(straight_lines()), exposure=exposure))


@pytest.mark.may_warn("rank")
@every_solver
def test_five_year_periods_are_forecast_in_steps_of_five(model):
    labels = {"ages": range(50, 80, 5), "years": range(1980, 2020, 5)}
    fit = mn.fit(model, from_rates(np.exp(straight_lines(years=8)), **labels))
    with pytest.warns(mn.MortnetWarning, match="rounded up"):
        assert assert_sound(fit, 12).years.tolist() == [2020, 2025, 2030]


@pytest.mark.may_warn("jump_off")
@every_solver
def test_the_observed_jump_off_moves_the_forecast_and_its_interval_by_the_last_residual(model, small):
    if has_cohorts(model):
        # Causes that are scaled to add up to their total lose about their variance, so it must be small.
        small = poisson_population(wandering(causes=3, ages=8, cohort=0.01), 1e7)
    fit = mn.fit(with_own(model, rank=1, weighting="equal"), small)
    fitted, observed = (fit.forecast(4, jump_off=jump_off) for jump_off in ("fitted", "observed"))
    # A spline's forecast fits the observed years again, and goes on from there.
    last = fitted.tables().get("surface", fit.fitted()).query("year == 2019 and cause != 'all'")
    shift = np.log(small.rates[..., -1] / last["rate"].to_numpy().reshape(len(small.ages), -1).T)[..., None]
    np.testing.assert_allclose(np.log(observed.rate / fitted.rate)[:-1], shift.repeat(4, 2), atol=1e-10)
    np.testing.assert_allclose(np.sqrt(observed.lower * observed.upper), observed.rate, rtol=0.01)


@pytest.mark.may_warn("one_cause")
@every_solver
def test_a_table_of_some_ages_is_neither_extended_nor_opened(model):
    whole = from_rates(np.exp(wandering(ages=12)), ages=[*range(80, 91), "91+"])
    closed, cut = (
        mn.fit(with_own(model, rank=1), data).forecast(1, paths=20)
        for data in (whole, whole.select(ages=(82, 89)))
    )
    assert closed.life_expectancy(91)["e"].item() == pytest.approx(1 / closed.rate[0, -1, 0])
    assert cut.life_expectancy()["age"].tolist() == list(range(82, 90))
    assert cut.life_expectancy(89)["e"].item() == pytest.approx(1 / (1 + cut.rate[0, -1, 0] / 2))
    assert "truncated" in cut.closing_rule
    with pytest.raises(mn.MortnetError, match="no age group begins at 0"):
        cut.life_expectancy(0)


@every_solver
def test_labels_pass_through_a_model_and_its_checkpoint_as_they_are(model):
    labels = {"cause 0": "=1+1", "cause 1": "<b>$5 \\frac</b>", "cause 2": "${oc.env:HOME}"}
    mn.fit(with_own(model, rank=2), mn.read(tidy(np.exp(wandering(3, 8, 8))).replace(labels))).save(
        "model.ckpt"
    )
    fit = mn.load("model.ckpt")
    for table in (fit.fitted(), fit.factors(), *fit.tables().values()):
        assert set(table["cause"].dropna() if "cause" in table else ()) <= {*labels.values(), "all"}
    assert set(fit.data.causes) == set(labels.values())


@pytest.mark.may_warn("left_out")
@every_solver
def test_a_backtest_window_that_fails_is_recorded_and_the_others_are_kept(model):
    data = mn.prepare(from_rates(np.exp(wandering(ages=8, years=12))), ignore_years="2001-2007")
    result = mn.backtest(model, data, origins=(2008, 2010), horizon=1, intervals=False)
    assert (result.windows()["status"] == "failed").tolist() == [True, False, False]
    assert set(result.by_origin()["origin"]) == {2009, 2010}


@pytest.mark.may_warn("gaps")
@those(lambda spec: spec.having("limit"))
def test_a_fit_that_is_cut_short_says_so(model, small):
    table = small.to_frame()
    table.loc[::7, "deaths"] = np.nan
    for limit in model.spec.having("limit"):
        with pytest.warns(mn.MortnetWarning, match=f"did not converge.*model.{limit}"):
            assert not mn.fit(clone(model, **{limit: 1}), mn.read(table)).summary()["converged"]


@pytest.mark.may_warn(
    "components",
    "exposure_break",
    "few_deaths",
    "gaps",
    "high_rates",
    "not_converged",
    "one_cause",
    "runaway",
    "stretched",
    "thin_ages",
    "untreated_shock",
    "wide",
    "zeros",
)
@every_solver
@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("hmd/ISL/Deaths_1x1.txt", {"years": (2000, 2020)}),
        ("causes/who_swe_female.csv", {"years": (2000, 2015)}),
        pytest.param("hmd/ISL/Deaths_1x1.txt", {"years": (1980, 2020)}, marks=pytest.mark.slow),
        pytest.param("causes/who_swe_female.csv", {}, marks=pytest.mark.slow),
        pytest.param("hmd/LUX/Deaths_1x1.txt", {}, marks=pytest.mark.slow),
        pytest.param("hmd/BEL/Deaths_1x1.txt", {"years": (1895, 1940)}, marks=pytest.mark.slow),
    ],
)
def test_real_data_with_zeros_and_gaps_are_forecast(model, shared, file, options):
    # Without an age level, a model is a curve for the old ages only.
    first = 0 if model.spec.defaults.get("age_level", True) else 55
    data = mn.read(shared / "data" / file, sex="female", ages=(first, 110), **options)
    if has_cohorts(model) and "causes" in file:
        with pytest.raises(mn.MortnetError, match="cohorts do not run along"):
            mn.fit(model, data)
        return
    fit = mn.fit(model, data)
    assert fit.converged
    expectancy = assert_sound(fit, 10, interval="observed").life_expectancy(first)["e"]
    assert 55 < first + expectancy.iloc[-1] < 90


@pytest.mark.may_warn("jump_off", "levels_off")
@every_solver
def test_a_smoothed_jump_off_calibrated_intervals_and_values_are_to_be_had(model):
    data = poisson_population(wandering(causes=2, ages=8, years=8))
    fit = mn.fit(with_own(model, rank=1, seeds=1, bases=["constant"]), data)
    forecast = assert_sound(fit, jump_off="smoothed", calibrate=True)
    assert fit.converged and forecast.calibrated
    np.testing.assert_allclose(np.log(forecast.rate[:2, :, 0] / data.rates[..., -1]), 0, atol=0.25)
    answers = (
        forecast.annuity(62, 0.03, kannisto=True),
        forecast.scenario("cause 0", -0.3).gain(),
        forecast.life_table(cohort=1944, without="cause 1"),
        fit.decomposition(),
    )
    assert all(np.isfinite(table.select_dtypes("number")).all(axis=None) for table in answers)
