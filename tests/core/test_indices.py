import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.special import binom
from scipy.stats import norm

import mortnet as mn
from mortnet.core.model import Draws
from mortnet.series.arfima import arfima_sd
from mortnet.series.arima import fit_arima
from tests.support import three_regions


@pytest.fixture(scope="module")
def regions():
    return mn.read(three_regions(years=20), by="region")


def of_factor(table, name):
    return table[table["factor"] == name]


@pytest.mark.parametrize("model", ["lc", "lc2", "lc_svd"])
def test_the_projected_index_goes_on_from_the_fitted_one_and_gives_the_forecast(model):
    forecast = mn.fit(model, mn.prepare(mn.simulate(), causes="all")).forecast(4, paths=20)
    factors, indices = forecast.fit.factors(), forecast.indices()
    loading = factors.query("factor == 'age'").pivot(index="age", columns="component", values="value")
    index = indices.pivot(index="component", columns="year", values="value")
    level = factors.query("factor == 'level'")[["value"]].to_numpy()
    assert [*index] == [*forecast.years]
    np.testing.assert_allclose(
        level + loading.to_numpy() @ index.to_numpy(), np.log(forecast.rate[0]), rtol=1e-9
    )


@pytest.mark.may_warn("joined_models", "truncated")
@pytest.mark.parametrize("penalty", [0.004, [1e-4, 0.004]])
def test_group_mcp_projects_its_selected_terms_under_their_numbers_in_the_formula(penalty):
    data = mn.simulate().all_causes().select(ages=(20, 89), years=(1995, 2019))
    # The first basis is zero at every age, so it is never selected.
    bases = ["above:200", "constant", "linear", "put:45"]
    model = mn.models.GroupMCP(bases=bases, penalty=penalty, cohort=False)
    forecast = mn.fit(model, data).forecast(2, paths=20)
    fitted = of_factor(forecast.fit.factors(), "year")
    assert "k2(t)" in forecast.fit.summary()["formula"]
    assert set(forecast.indices()["component"]) == set(fitted["component"])


@pytest.mark.may_warn("components", "truncated")
def test_the_indices_of_other_models_have_the_names_of_their_factors_and_bounds(small, regions):
    for model, data in [(name, small) for name in ("coda", "product_ratio")] + [
        (name, regions) for name in ("li_lee", "common_age_effect", "product_ratio", "lc")
    ]:
        forecast = mn.fit(model, data).forecast(3, paths=20)
        indices = forecast.indices()
        assert set(indices["factor"]) == set(forecast.fit.factors().dropna(subset="year")["factor"])
        assert set(indices["year"]) == set(forecast.years)
        assert ((indices["lower"] < indices["value"]) & (indices["value"] < indices["upper"])).all()
    assert mn.fit("local_trend", regions).forecast(3, paths=20).indices().empty


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (mn.models.LeeCarter(lookback=12), "year"),
        (mn.models.LeeCarterSVD(lookback=12), "year"),
        (mn.models.CPD(rank=1, extrapolation="drift", lookback=12), "year"),
        (mn.models.Autoencoder(seeds=1, max_epochs=50, lookback=12), "latent"),
    ],
)
def test_a_random_walks_bounds_are_those_of_its_shocks_and_its_drift(small, model, name):
    forecast = mn.fit(model, small.all_causes()).forecast(6, paths=20, level=80)
    past, table = of_factor(forecast.fit.factors(), name)["value"].to_numpy()[-12:], forecast.indices()
    ahead, changes = np.arange(1, 7), np.diff(past)
    walk = norm(past[-1] + changes.mean() * ahead, changes.std(ddof=1) * np.sqrt(ahead + ahead**2 / 11))
    np.testing.assert_allclose(table[["lower", "value", "upper"]].T, walk.ppf([[0.1], [0.5], [0.9]]))


@pytest.mark.may_warn("stretched")
def test_a_line_without_a_distribution_has_no_bounds(small):
    table = mn.fit(mn.models.CPD(rank=1, extrapolation="linear"), small).forecast(2, paths=20).indices()
    assert table["value"].notna().all() and table[["lower", "upper"]].isna().all(axis=None)


def test_the_spread_of_an_arima_is_that_of_scipys_filter():
    shocks = np.random.default_rng(0).normal(size=80)
    series = torch.tensor(lfilter([1, 0.4], [1, -0.5], shocks).cumsum())[None]
    arima = fit_arima(series, torch.tensor([80]), (1, 1, 1), False)
    response = lfilter([1, float(arima.ma[0, 0])], [1, -float(arima.ar[0, 0])], np.eye(8)[0]).cumsum()
    np.testing.assert_allclose(arima.sd(8)[0], float(arima.sigma) * np.sqrt((response**2).cumsum()))


def test_the_spread_of_an_arfima_is_near_that_of_the_simulated_process():
    response = np.abs(binom(-0.35, np.arange(600)))
    series = torch.tensor(lfilter(response, 1, np.random.default_rng(0).normal(size=600)))[None]
    found = arfima_sd(series, torch.tensor([600]), 10)[0]
    np.testing.assert_allclose(found, np.sqrt((response[:10] ** 2).cumsum()), rtol=0.1)


@pytest.mark.may_warn("truncated")
def test_li_lees_bounds_are_those_of_its_simulated_indices(regions):
    forecast = mn.fit("li_lee", regions).forecast(8, paths=20)
    model, table = forecast.fit.model, forecast.indices().query(f"year == {forecast.years[-1]}")
    credible = torch.ones(regions.axes.shape[:2], dtype=torch.float64)
    draws = Draws(regions.members[0], 8, 20_000, torch.Generator().manual_seed(0), None, credible)
    *_, errors = model.sample_of(0, draws)
    loading = model.terms(slice(1))[1][0, 0].detach()
    indices = np.linalg.lstsq(loading.T, errors[:, 0].detach().T)[0]
    own = table[table["region"] == regions.labels[0][0]]
    np.testing.assert_allclose(own["upper"] - own["value"], np.quantile(indices, 0.975, axis=1), rtol=0.04)
