"""What every model in conf/model must do."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import mortnet as mn
from mortnet.models.registry import fresh
from mortnet.models.windows import Windows
from mortnet.settings import catalogue
from mortnet.settings.model_spec import model_spec
from tests.support import finish, fitted_log_rates, from_rates, straight_lines, tidy

pytestmark = pytest.mark.parametrize("name", catalogue.names("model"))


def assert_sound(fit, horizon=3, **options):
    forecast = fit.forecast(horizon, paths=50, **options)
    for table, point in ((forecast.to_frame(), "rate"), (forecast.life_expectancy(), "e")):
        assert np.isfinite(table[[point, "lower", "upper"]]).all(axis=None)
        assert table.eval(f"0 <= lower <= {point} <= upper and {point} > 0").all()
    assert np.isfinite(fit.fitted()["rate"]).all()
    assert np.isfinite(fit.factors()["value"]).all()
    return forecast


def test_hydra_python_and_the_class_agree_on_the_settings(name):
    with initialize_config_module("mortnet.conf", version_base="1.3"):
        assert OmegaConf.to_container(compose("config", [f"model={name}"]).model) == catalogue.group_config(
            "model", name
        )
    spec, model = model_spec(name), fresh(name)
    assert {field.name for field in fields(model.settings)} == set(spec.defaults) == set(spec.rules)
    assert spec.check(spec.defaults) == spec.defaults
    assert set(spec.axes({}, ())) | model._batched | model._projection_only <= set(spec.defaults)
    assert isinstance(model, torch.nn.Module)
    assert getattr(mn.models, type(model).__name__).name == name


def test_a_fit_is_quiet_repeatable_and_leaves_its_model_alone(name, small, capfd):
    model, state = fresh(name), torch.get_rng_state()
    one, other = mn.fit(model, small), mn.fit(name, small)
    assert one.converged
    assert not model.state_dict()
    pd.testing.assert_frame_equal(assert_sound(one).to_frame(), assert_sound(other).to_frame())
    assert torch.equal(state, torch.get_rng_state())
    assert capfd.readouterr() == ("", "")
    assert not list(Path().iterdir())


def test_a_checkpoint_restores_the_fit(name, small):
    fit = mn.fit(name, small, seed=3)
    fit.save("model.ckpt")
    loaded = mn.load("model.ckpt")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame(), check_exact=True)


def test_a_simulated_trend_is_forecast(name):
    truth = straight_lines(years=25)
    noise = np.random.default_rng(0).normal(0, 0.002, truth.shape)
    forecast = mn.fit(name, from_rates(np.exp(truth + noise)[..., :20])).forecast(5)
    np.testing.assert_allclose(np.log(forecast.rate[:3]), truth[..., 20:], atol=0.02)
    np.testing.assert_allclose(forecast.rate[3], forecast.rate[:3].sum(0))


def test_a_member_of_a_batch_equals_its_own_fit(name, small):
    windows = [small.select(years=(2000, last)) for last in (2019, 2015)]
    model, axes = fresh(name), model_spec(name).axes({}, ())
    changes = [{key: axes[key][at] for key in model._batched} for at in (0, 1)][: 1 + bool(model._batched)]
    finish(
        model._solve(
            Windows.of(windows, torch.device("cpu")), [replace(model.settings, **c) for c in changes], 0
        )
    )
    alone = mn.fit(fresh(name, **changes[-1]), windows[-1])
    np.testing.assert_allclose(model._fitted()[-1, ..., :16], fitted_log_rates(alone), atol=1e-6)
    np.testing.assert_allclose(
        model._project(3, model.settings)[-1].exp(), alone.forecast(3).rate[:-1], rtol=1e-6
    )


def test_no_tensor_is_made_on_the_default_device(name, small):
    table = small.to_frame()
    table.loc[[5, 300], "deaths"] = np.nan
    for data in (small, mn.read(table), mn.read(table[table["cause"] == "other"])):
        with torch.device("meta"):
            fit = mn.fit(fresh(name, extrapolation="spline"), data)
            assert_sound(fit, jump_off="observed", interval="observed")
        assert {tensor.dtype for tensor in fit.model.buffers() if tensor.is_floating_point()} == {
            torch.float64
        }


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_a_gpu_gives_the_fit_of_the_cpu(name, small):
    on_gpu, on_cpu = (mn.fit(fresh(name, rank=2), small, accelerator=device) for device in ("gpu", "cpu"))
    np.testing.assert_allclose(fitted_log_rates(on_gpu), fitted_log_rates(on_cpu), atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 6, 12), (3, 1, 12), (1, 1, 12), (3, 6, 3), (1, 1, 3)])
def test_short_axes_keep_their_dimensions(name, shape):
    rates = np.exp(straight_lines(*shape) + np.random.default_rng(0).normal(0, 0.02, shape))
    forecast = assert_sound(mn.fit(name, from_rates(rates)), horizon=1)
    assert forecast.rate.shape == (shape[0] + (shape[0] > 1), shape[1], 1)


@pytest.mark.parametrize("causes", [1, 3])
def test_constant_rates_stay_constant(name, causes):
    forecast = assert_sound(mn.fit(name, from_rates(np.full((causes, 5, 10), 0.01))))
    np.testing.assert_allclose(forecast.rate[0], 0.01)


@pytest.mark.parametrize("counts", [True, False])
def test_zeros_are_counted_and_give_finite_results(name, counts):
    data = mn.simulate(population=50_000).select(years=(2005, 2019))
    if not counts:
        data = mn.read(data.to_frame().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"]))
    with pytest.warns(mn.MortnetWarning, match=f"zero deaths in {(data.rates == 0).sum():,} cells"):
        assert_sound(mn.fit(name, data), jump_off="observed", interval="observed" if counts else "underlying")


@pytest.mark.parametrize("causes", [1, 3])
@pytest.mark.parametrize("empty_years", [[], [6, 7, 8], [0, 19]])
def test_missing_cells_have_no_weight_and_years_keep_their_place(name, causes, empty_years):
    truth, exposure = straight_lines(causes, years=23), np.full((6, 20), 1e6)
    exposure[:, empty_years] = np.nan
    exposure[[1, 4], [3, 12]] = 0
    table = tidy(np.exp(truth[..., :20]), exposure)
    table.loc[table["exposure"] == 0, "deaths"] = 500
    with pytest.warns(
        mn.MortnetWarning, match=f"no weight is given to {causes * (2 + 6 * len(empty_years))} cells"
    ):
        fit = mn.fit(name, mn.read(table))
    np.testing.assert_allclose(fitted_log_rates(fit), truth[..., :20], atol=0.01)
    for jump_off in ("fitted", "observed"):
        forecast = assert_sound(fit, jump_off=jump_off, interval="observed")
        np.testing.assert_allclose(np.log(forecast.rate[:causes]), truth[..., 20:], atol=0.01)


def test_an_age_with_hardly_any_data_stays_plausible(name):
    exposure = np.full((6, 15), 1e6)
    exposure[4, 2:], exposure[5] = 0, 0
    with pytest.warns(mn.MortnetWarning, match="at ages 64, 65 most years have no data"):
        fit = mn.fit(name, from_rates(np.exp(straight_lines()), exposure=exposure))
    assert np.abs(np.log(assert_sound(fit, 30, interval="observed").rate[:3, 4:]) + 5).max() < 2


def test_five_year_periods_are_forecast_in_steps_of_five(name):
    fit = mn.fit(name, from_rates(np.exp(straight_lines(years=8)), years=range(1980, 2020, 5)))
    with pytest.warns(mn.MortnetWarning, match="rounded up"):
        assert assert_sound(fit, 12).years.tolist() == [2020, 2025, 2030]


def test_the_observed_jump_off_moves_the_forecast_and_its_interval_by_the_last_residual(name, small):
    fit = mn.fit(fresh(name, rank=1), small)
    shift = np.log(small.rates[..., -1:]) - fitted_log_rates(fit)[..., -1:]
    fitted, observed = (fit.forecast(4, jump_off=jump_off) for jump_off in ("fitted", "observed"))
    np.testing.assert_allclose(np.log(observed.rate / fitted.rate)[:-1], shift.repeat(4, 2), atol=1e-10)
    np.testing.assert_allclose(np.sqrt(observed.lower * observed.upper), observed.rate, rtol=0.01)


def test_a_fit_that_is_cut_short_says_so(name, small):
    table = small.to_frame()
    table.loc[::7, "deaths"] = np.nan
    for limit in (key for key in model_spec(name).defaults if "max_" in key):
        with pytest.warns(mn.MortnetWarning, match=f"did not converge.*model.{limit}"):
            assert not mn.fit(fresh(name, **{limit: 1}), mn.read(table)).summary()["converged"]


@pytest.mark.parametrize(
    ("file", "options"),
    [("hmd/ISL/Deaths_1x1.txt", {"years": (1980, 2020)}), ("hmd/BEL/Deaths_1x1.txt", {"years": (1895, 1940)}),
     ("causes/who_swe_female.csv", {})],
)  # fmt: skip
def test_real_data_with_zeros_and_gaps_are_forecast(name, shared, file, options):
    fit = mn.fit(name, mn.read(shared / "data" / file, sex="female", **options))
    assert fit.converged
    assert 55 < assert_sound(fit, 10, interval="observed").life_expectancy(0)["e"].iloc[-1] < 90
