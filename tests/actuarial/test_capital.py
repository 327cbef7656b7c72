from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats.mstats import hdquantiles

import mortnet as mn
from mortnet.actuarial.capital import harrell_davis, quantile_error
from mortnet.core.refit_cache import RefitCache
from mortnet.core.registry import clone
from mortnet.core.windows import Windows
from mortnet.errors import quietly
from mortnet.estimation.runners import open_runner
from mortnet.forecasting.next_year import NextYear
from mortnet.training.options import TrainerOptions
from tests.actuarial.books import makeham, random_book
from tests.nations import PANDEMIC, by_cause, nation
from tests.support import poisson_population, region_table, three_regions, wandering


@pytest.fixture(scope="module")
def data():
    table = region_table({"a": wandering(1, 10, 25, cohort=0)}, 1e5, ages=range(55, 105, 5))
    return mn.read(table.drop(columns="region"))


@pytest.mark.parametrize("draws", [20, 150, 1000])
def test_the_quantile_is_scipys_harrell_davis(draws):
    sample = np.random.default_rng(0).normal(size=(draws, 2))
    np.testing.assert_allclose(harrell_davis(sample, 0.995), hdquantiles(sample, 0.995, axis=0)[0], rtol=1e-9)


@pytest.mark.parametrize("freedom", [7, 1000])
@pytest.mark.parametrize("draws", [100, 1000])
def test_the_standard_error_is_near_the_spread_of_the_quantile_over_samples(draws, freedom):
    samples = np.random.default_rng(0).standard_t(freedom, (draws, 2000))
    ratio = quantile_error(samples, 0.995).mean() / harrell_davis(samples, 0.995).std()
    assert 1 / 1.6 < ratio < 1.6


@pytest.mark.parametrize("split", [lambda table: table, by_cause], ids=["all causes", "by cause"])
def test_updating_autos_trends_gives_nearly_the_value_at_risk_of_whole_refits(split, monkeypatch):
    forecast = mn.fit("auto", mn.read(split(nation()))).forecast(paths=200)
    updated = forecast.capital(65, 0.03, refits=20)
    monkeypatch.delattr(mn.models.Auto, "_updated_forecasts")
    refitted = forecast.capital(65, 0.03, refits=20)
    assert updated["one_year"].item() == pytest.approx(refitted["one_year"].item(), rel=0.05)
    assert updated["one_year"].item() != refitted["one_year"].item()


@pytest.mark.parametrize("model", ["auto", "local_trend"])
def test_what_built_up_during_a_shock_is_not_taken_for_one_years_trend(model, monkeypatch):
    data = mn.read(nation(range(1990, 2023), people=2e6, excess=PANDEMIC))
    forecast = mn.fit(model, data).forecast(calibrate=True)
    table = forecast.capital(65, 0.03, refits=200)
    assert 0 < table["one_year"].item() < table["run_off"].item()
    monkeypatch.setattr(type(forecast.model), "_has_local_slope", False)
    with quietly():
        assert forecast.capital(65, 0.03, refits=200)["one_year"].item() > table["one_year"].item()


def test_a_model_that_revises_its_trend_beyond_its_intervals_is_warned_of():
    forecast = mn.fit(mn.models.LocalTrend(agility=50, damping=0.001), mn.read(nation(people=2e6))).forecast()
    with pytest.warns(mn.MortnetWarning, match="above the run-off's"):
        forecast.capital(65, 0.03, refits=200)


@pytest.mark.parametrize("model", ["lc", "local_trend", "lc_svd"])
def test_the_batch_gives_the_value_at_risk_of_refits_made_one_by_one(data, model):
    forecast, values = mn.fit(model, data, shocks="none").forecast(2, paths=20), []
    year = NextYear(forecast._first.projection, 20)
    for draw in range(20):
        later = mn.fit(model, replace(year.table(draw)), shocks="none").forecast(2, paths=20)
        rates = mn.demography.single_ages(
            year.log_rate[draw, 0, :, 0].exp(), data.ages.tolist(), data.age_widths.tolist()
        )
        q = float(rates[15] / (1 + rates[15] / 2))
        values.append(1 + (1 - q) / 1.03 * later.annuity(71, 0.03)["value"].item())
    table = forecast.capital(70, 0.03, refits=20)
    assert table["one_year"].item() == pytest.approx(
        hdquantiles(values, 0.995)[0] / np.mean(values) - 1, rel=1e-5
    )
    assert table["refits"].item() == 20


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize(
    ("model", "causes", "ages"),
    [("lc2", 2, 6), ("rh", 1, 20), ("m7", 1, 6), ("local_trend", 3, 6), ("auto", 1, 6), ("auto", 2, 6)],
)
def test_refits_that_share_their_past_are_the_fits_of_their_own_tables(model, causes, ages):
    future = (
        mn.fit(model, poisson_population(wandering(causes, ages, 14), 1e6))
        .forecast(paths=20)
        ._first.projection
    )
    tables, years = [*map(NextYear(future, 20).table, range(3))], torch.arange(2010, 2025)
    with open_runner(TrainerOptions()) as runner:
        runner.refit_cache = RefitCache(1000)
        fits = runner.train(clone(model), Windows(tables, runner.device, "points"), 0)
    for at in (1, 2):
        alone = mn.fit(model, tables[at], shocks="none").model
        torch.testing.assert_close(fits[at](years), alone(years), rtol=0, atol=1e-5)


@pytest.mark.may_warn("truncated")
def test_a_joint_refit_is_the_same_with_the_past_shared_as_without(monkeypatch):
    data = mn.read(three_regions(ages=5, sexes=True).query("region == 'west'"), by="sex")
    forecast = mn.fit(mn.models.Auto(members=["cohort_trend"]), data).forecast(1, paths=20)
    shared = forecast.capital(61, 0.03, term=3, refits=20)
    monkeypatch.setattr("mortnet.results.capital.RefitCache", lambda refits: None)
    pd.testing.assert_frame_equal(shared, forecast.capital(61, 0.03, term=3, refits=20), rtol=1e-7)


def test_the_run_off_and_the_stress_are_those_of_the_paths_and_of_a_lighter_table(data):
    forecast = mn.fit("lc", data).forecast(2, paths=100)
    row, annuity = forecast.capital(70, 0.03, refits=20).iloc[0], forecast.annuity(70, 0.03).iloc[0]
    assert (row["value"], row["run_off"]) == pytest.approx(
        (annuity["value"], annuity["quantile_995"] / annuity["value"] - 1)
    )
    cohort = forecast.life_table(cohort=2025 - 70).query("age >= 70")
    q = 0.8 * np.append(cohort["q"][:-1], [-np.expm1(-cohort["m"].iloc[-1])] * 500)
    assert row["stress"] == pytest.approx(
        np.append(1, (1 - q).cumprod()) @ 1.03 ** -np.arange(len(q) + 1.0) / row["value"] - 1
    )


def test_a_book_of_one_life_needs_the_capital_of_its_annuity_on_a_base_table_too(data):
    forecast, book = (
        mn.fit("lc", data).forecast(2, paths=20).rebased(makeham(range(55, 111)), 2020),
        random_book(1),
    )
    whole = forecast.capital(interest=0.03, portfolio=book, refits=20)
    single = forecast.capital(interest=0.03, refits=20, **book.drop(columns="amount").to_dict("records")[0])
    columns = ["one_year", "run_off", "stress"]
    pd.testing.assert_frame_equal(whole[columns], single[columns], rtol=1e-6)
    assert (whole[columns] > 0.001).all(axis=None)


@pytest.mark.may_warn("few_deaths")
@pytest.mark.parametrize("model", ["lc", "li_lee", "auto"])
def test_several_populations_are_refitted_as_they_were_fitted(model):
    rates = {name: wandering(1, 5, 12, cohort=0) + 0.2 * k for k, name in enumerate("ab")}
    table = region_table(rates, {"a": 1e5, "b": 3e3}, ages=range(70, 95, 5))
    forecast = mn.fit(model, mn.read(table, by="region")).forecast(2, paths=40)
    found = forecast.capital(75, 0.03, refits=20)
    np.testing.assert_allclose(found["value"], forecast.annuity(75, 0.03)["value"][:2])
    assert [*found["region"]] == ["a", "b"] and found["one_year"].between(0.001, 0.15).all()


@pytest.mark.may_warn("not_converged")
def test_refits_that_do_not_converge_give_no_figure(data):
    forecast = mn.fit(mn.models.LeeCarter(max_iterations=1), data).forecast(2, paths=20)
    with pytest.raises(mn.MortnetError, match="20 of 20 refits did not converge"):
        forecast.capital(70, 0.03, refits=20)


def test_two_saved_fits_are_compared_in_the_same_year(data):
    fits = [mn.fit("lc", data.select(years=(2000, last))) for last in (2020, 2024)]
    for fit, name in zip(fits, ("old.ckpt", "new.ckpt"), strict=True):
        fit.save(name)
    table = mn.compare("old.ckpt", "new.ckpt", 70, 0.03, frequency=12).set_index("measure")
    assert (table["year"] == 2025).all()
    for fit, column in zip(fits, ("before", "after"), strict=True):
        forecast = fit.forecast(5, paths=20)
        cohort = forecast.life_table(cohort=1955).query("age == 70")["e"].item()
        annuity = forecast.annuity(70, 0.03, year=2025, frequency=12)["value"].item()
        np.testing.assert_allclose(table[column][1:], [cohort, annuity], rtol=1e-9)
        # The group's own table spreads its deaths a little differently.
        assert table[column].iloc[0] == pytest.approx(
            forecast.life_table(2025).query("age == 70")["e"].item(), abs=0.02
        )
    np.testing.assert_allclose(table["relative"], table["after"] / table["before"] - 1, atol=1e-12)
    book = mn.compare(
        *fits, interest=0.03, portfolio=pd.DataFrame({"age": [70], "amount": 10, "frequency": 12})
    )
    assert book["change"].iloc[-1] == pytest.approx(10 * table["change"]["annuity"])


def test_an_annuity_at_birth_is_compared_at_birth():
    fit = mn.fit("lc_svd", mn.simulate().all_causes())
    assert set(mn.compare(fit, fit, 0, 0.03)["age"]) == {0}
