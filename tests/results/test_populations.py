"""What a fit to several populations gives, whatever the model."""

from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.core.registry import clone
from tests.own_models import Gompertz, SharedTrend
from tests.support import (
    QUICK_SETTINGS,
    model_cases,
    on_each_report,
    region_table,
    three_regions,
    wandering,
    with_own,
)

pytestmark = pytest.mark.may_warn("truncated")

JOINT = ["auto", "coherent_spline", "common_age_effect", "li_lee", "product_ratio"]
BOTH = ["region", "sex"]


@pytest.fixture(scope="module")
def uneven():
    """North begins late, and west ends early."""
    table = three_regions(2, 8, 14).query(
        "(region != 'north' or year > 2001) and (region != 'west' or year < 2012)"
    )
    table = table.assign(exposure=table["exposure"] * (1 + table["age"] % 3 * (table["region"] == "east")))
    return mn.read(table.eval("deaths = deaths * exposure / 1e5"), by="region")


@pytest.fixture(scope="module")
def forecast():
    data = mn.read(three_regions(2, sexes=True), by=BOTH)
    return mn.fit("li_lee", data).forecast(3, paths=40)


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize("model", [*model_cases(), Gompertz])
def test_fitted_apart_each_population_gets_the_forecast_that_it_has_alone(model, uneven):
    model = with_own(model, joint=False, rank=1, max_epochs=5, seeds=1)
    together = mn.fit(model, uneven).forecast(2, paths=20)
    assert together["west"].years.tolist() == [2012, 2013, 2014, 2015]
    alone = mn.fit(model, uneven["west"]).forecast(4, paths=20)
    np.testing.assert_allclose(together["west"].rate, alone.rate, rtol=1e-5)
    np.testing.assert_allclose(
        together.model(torch.tensor([2015]))[2].exp().detach(), alone.rate[:2, :, -1:], rtol=1e-5
    )


def test_populations_with_the_same_years_are_one_batch(monkeypatch):
    members = []
    on_each_report(monkeypatch, lambda progress: members.append(progress.members))
    mn.fit("lc", mn.read(three_regions(2), by="region"))
    assert set(members) == {3 * 2}


@pytest.mark.parametrize("name", [*JOINT, "lc", SharedTrend])
def test_the_whole_is_the_exposure_weighted_mean_on_every_path_and_a_checkpoint_restores_it(name, uneven):
    fit = mn.fit(name, uneven, shocks=2009)
    forecast = fit.forecast(3, paths=20)
    assert fit.converged and forecast.labels[-1] == ("all",)
    last = np.stack([data.exposure[:, -1] for data in uneven.members])
    share = last / last.sum(0)
    np.testing.assert_allclose(forecast.rate[-1], np.einsum("px,pcxt->cxt", share, forecast.rate[:-1]))
    paths = np.einsum("px,pntcx->ntcx", share, forecast.sample_paths())
    np.testing.assert_allclose(forecast["all"].sample_paths(), paths)
    np.testing.assert_allclose(
        forecast.model(torch.tensor(forecast.years)).exp().detach(), forecast.rate[:-1, :-1]
    )
    fit.save("model.ckpt")
    loaded = mn.load("model.ckpt")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(
        loaded.forecast(3, paths=20).to_frame(), forecast.to_frame(), check_exact=True
    )
    pd.testing.assert_frame_equal(loaded.factors(), fit.factors())


@pytest.mark.parametrize("name", ["auto", "coherent_spline", "product_ratio"])
def test_a_model_of_one_population_keeps_the_contract_when_it_is_joint(name, uneven):
    model = with_own(name, members=["cohort_trend"], **QUICK_SETTINGS.get(name, {}))
    mn.testing.check_model(model, mn.read(three_regions(2, 6, 10), by="region"))


def test_a_users_joint_model_keeps_the_contract_and_reaches_its_optimum():
    mn.testing.check_model(SharedTrend)
    data = mn.read(three_regions(), by="region")
    fit = mn.fit(SharedTrend(), data)
    assert type(fit.model) is SharedTrend
    residual = (
        data.deaths - data.exposure[:, None] * fit.model(torch.tensor(data.years)).exp().detach().numpy()
    )
    np.testing.assert_allclose(residual.sum(3), 0, atol=0.01)
    np.testing.assert_allclose((residual * np.arange(14)).sum((0, 3)), 0, atol=0.1)


@pytest.mark.parametrize("model", ["li_lee", SharedTrend])
def test_a_joint_model_refuses_one_population(model, small):
    with pytest.raises(mn.MortnetError, match=r"two or more populations together; read them with data.by"):
        mn.fit(model, small)


def test_a_subclass_of_a_model_that_can_be_joint_is_not_replaced(uneven):
    class Mine(mn.models.ProductRatio):
        pass

    assert {type(model) for model in mn.fit(Mine(rank=1), uneven).model.members} == {Mine}


@pytest.mark.may_warn("table_ends")
@pytest.mark.parametrize(
    "ask",
    [
        lambda one: one.to_frame(),
        lambda one: one.life_expectancy(62),
        lambda one: one.life_table(cohort=1950),
        lambda one: one.annuity([62, 65], 0.03),
        lambda one: one.insurance(62, 0.03, term=5),
        lambda one: one.annuity_gradient(62, 0.03),
        lambda one: one.life_expectancy_gradient(),
        lambda one: one.death_distribution(),
        lambda one: one.gini(),
        lambda one: one.dying_of(),
        lambda one: one.decomposition(),
        lambda one: one.scenario("cause 0", -0.2).gain(),
        lambda one: one.fit.fitted(),
        lambda one: one.fit.annuity(62, 0.03, basis="period"),
    ],
)
def test_every_table_gains_a_column_for_each_name_and_has_the_sums(forecast, ask):
    table = ask(forecast)
    labels = list(table[BOTH].drop_duplicates().itertuples(index=False, name=None))
    assert labels == [*forecast.fit.data.labels, ("all", "female"), ("all", "male"), ("all", "all")]
    for region in ("north", "all"):
        rows = table[(table["region"] == region) & (table["sex"] == "male")].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows.iloc[:, 2:], ask(forecast[region, "male"]))


def test_any_populations_can_be_added_up_and_compared(forecast):
    np.testing.assert_allclose(forecast.sum(sex="male").upper, forecast["all", "male"].upper)
    np.testing.assert_allclose(forecast.sum().lower, forecast["all", "all"].lower)
    east = forecast.scenario("all", -0.5).sum(region="east")
    np.testing.assert_allclose(east.rate, forecast.rate[:2].mean(0) / 2)
    gap = forecast.gap(("east", "female"), ("west", "male"), 62)
    one, other = (
        forecast[label].life_expectancy(62)["e"] for label in [("east", "female"), ("west", "male")]
    )
    np.testing.assert_allclose(gap["gap"], one - other)
    assert forecast.gaps().query("region == 'east' and sex == 'female'")["against"].unique().tolist() == [
        "all, female",
        "east, male",
    ]


@pytest.mark.may_warn("table_ends")
def test_a_sum_of_more_parts_than_steps_and_one_carried_further_have_the_same_paths(forecast):
    short, long = (forecast.fit.forecast(horizon, paths=40) for horizon in (1, 12))
    np.testing.assert_allclose(short["all", "all"].sample_paths(), long["all", "all"].sample_paths()[:, :1])
    pd.testing.assert_frame_equal(short.annuity(60, 0.03), long.annuity(60, 0.03))


def test_the_workbook_has_each_population_and_keeps_labels_as_text():
    data = mn.read(three_regions().replace({"east": "=1+1"}), by="region")
    forecast = mn.fit("lc", data).forecast(2, paths=20)
    forecast.save_q("q.xlsx")
    sheet = openpyxl.load_workbook("q.xlsx")["q"]
    assert [cell.value for cell in sheet[1]] == ["region", "age", 2014, 2015]
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet.max_row) == ("=1+1", "s", 1 + 4 * 10)
    assert sheet["D41"].value == pytest.approx(forecast["all"].life_table(2015)["q"].iloc[-1])


@pytest.mark.may_warn("few_deaths", "left_out", "zeros")
@pytest.mark.parametrize("model", ["auto", "lc"])
def test_one_with_almost_no_data_gets_a_result_or_is_left_out_by_name(model):
    table = three_regions()
    tiny = table.query("region == 'east'").assign(region="hamlet", deaths=0, exposure=2.0)
    tiny.iloc[30, tiny.columns.get_loc("deaths")] = 1
    new = table.query("region == 'east' and year == 2013").assign(region="new town")
    data = mn.read(pd.concat([table, tiny, new, tiny.assign(region="empty", deaths=0)]), by="region")
    fit = mn.fit(model, data)
    assert fit.data.labels == (("east",), ("hamlet",), ("north",), ("west",))
    assert "left out empty" in fit.warnings[0] and "left out new town" in fit.warnings[1]
    assert "a fit needs 3" in fit.summary()["left_out"][1]["reason"]
    assert np.isfinite(fit.forecast(3, paths=20).to_frame()[["rate", "lower", "upper"]]).all(axis=None)


def test_a_fit_that_breaks_down_loses_no_other():
    class Fussy(Gompertz):
        def build(self, batch):
            if "north" in batch.data.source:
                raise mn.MortnetError("not that one")
            super().build(batch)

    with pytest.warns(mn.MortnetWarning, match="left out north: not that one"):
        fit = mn.fit(Fussy(), mn.read(three_regions(), by="region"))
    assert fit.labels == (("east",), ("west",), ("all",))


def test_other_age_grids_are_fitted_apart_and_named_in_a_joint_fit():
    table = three_regions()
    wide = mn.prepare(mn.read(table.query("region == 'west'")), age_groups=5).to_frame().assign(region="west")
    data = mn.read(pd.concat([table.query("region != 'west'"), wide]), by="region")
    with pytest.warns(mn.MortnetWarning, match="not added up, since west has other causes, ages"):
        apart = mn.fit("lc", data).forecast(2, paths=20)
    assert apart.to_frame().groupby("region")["age"].nunique().tolist() == [10, 10, 2]
    with pytest.warns(mn.MortnetWarning, match="left out west: it has 2 age groups.*data.age_groups"):
        assert mn.fit("li_lee", data).data.labels == (("east",), ("north",))
    with pytest.raises(mn.MortnetError, match=r"auto cannot fit west together with east.*model.joint=false"):
        mn.fit("auto", data.select(region=["east", "west"]))


@pytest.mark.may_warn("gaps")
def test_one_that_lacks_the_top_ages_is_given_them_by_a_joint_fit():
    data = mn.read(three_regions().query("region != 'west' or age < 68"), by="region")
    rate = mn.fit("auto", data).forecast(2, paths=20).rate
    np.testing.assert_allclose(rate[2, :, -2:], rate[1, :, -2:], rtol=0.2)


def test_rates_without_counts_are_forecast_and_not_added_up():
    table = three_regions().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"])
    with pytest.warns(mn.MortnetWarning, match="not added up, since east has no exposures"):
        forecast = mn.fit("auto", mn.read(table, by="region")).forecast(2, paths=20)
    assert len(forecast) == 3 and np.isfinite(forecast.upper).all()


def walks(correlation, seed=0):
    """Two simulated regions, whose yearly changes are that much alike."""
    random, level = np.random.default_rng(seed), wandering(1, 8, 1, cohort=0)
    changes = random.multivariate_normal(
        [-0.02] * 2, 0.02**2 * np.array([[1, correlation], [correlation, 1]]), 60
    )
    rates = {name: level + walk for name, walk in zip("ab", changes.cumsum(0).T, strict=True)}
    return mn.read(region_table(rates, 1e8, years=range(1950, 2010)), by="region")


# Li-Lee draws its populations together in the long run, whatever their past.
@pytest.mark.parametrize(
    ("name", "horizon"), [("lc", 6), ("lc_svd", 6), ("product_ratio", 6), ("li_lee", 1), ("auto", 6)]
)
def test_paths_are_as_dependent_as_the_past_changes_were(name, horizon):
    found = []
    for correlation in (0.0, 0.9):
        errors = (
            mn.fit(name, walks(correlation)).forecast(horizon, paths=600).sample_paths().log().mean((3, 4))
        )
        found.append([np.corrcoef(errors[:, :, step])[0, 1] for step in (0, -1)])
    assert np.abs(found[0]).max() < 0.4 and min(found[1]) > 0.7


@pytest.mark.may_warn("table_ends")
@pytest.mark.parametrize("options", [{}, {"calibrate": True}])
def test_tying_the_paths_leaves_each_populations_intervals_as_wide_as_alone(options):
    data, widths = walks(0.6), []
    for forecast in (
        mn.fit("lc", data).forecast(20, paths=20_000, **options)["a"],
        mn.fit("lc", data["a"]).forecast(20, paths=20_000, **options),
    ):
        annuity = forecast.annuity(60, 0.03)
        widths.append(
            [*np.log(forecast.upper / forecast.lower)[0, 3, [0, 5, 19]], annuity.eval("upper - lower").item()]
        )
    np.testing.assert_allclose(*widths, rtol=0.06)


def test_observed_deaths_are_drawn_apart_for_each_population():
    table = (
        three_regions()
        .query("region == 'east'")
        .eval("deaths = deaths // 100")
        .eval("exposure = exposure / 100")
    )
    data = mn.read(pd.concat([table, table.assign(region="twin")]), by="region")
    paths = mn.fit("auto", data).forecast(1, interval="observed").sample_paths()[:, :, 0, 0, 0]
    assert abs(np.corrcoef(paths)[0, 1]) < 0.2


def test_a_joint_models_intervals_are_calibrated_on_joint_refits(uneven, monkeypatch):
    fit, origins, train = mn.fit("li_lee", uneven), [], mn.models.LiLee.solve
    monkeypatch.setattr(
        mn.models.LiLee,
        "solve",
        lambda self, batch: origins.append(int(batch.years[-1])) or train(self, batch),
    )
    forecast = fit.forecast(2, paths=20, calibrate=True)
    assert forecast.calibrated and origins[0] == 2012 and all(a > b for a, b in pairwise(origins))


def test_each_sex_of_a_scheme_leans_on_that_of_its_nation():
    nation = three_regions(years=20, sexes=True).query("region == 'east'").drop(columns="region")
    share = nation["sex"].map({"female": 0.7, "male": 0.9})
    scheme = nation.assign(deaths=nation["deaths"] * share / 2, exposure=nation["exposure"] / 2).query(
        "year > 2013 and age > 61"
    )
    reference, data = mn.read(nation, by="sex"), mn.read(scheme, by="sex")
    fit = mn.fit("auto", data, reference=reference)
    fit.save("model.ckpt")
    own, national = (
        mn.load("model.ckpt").forecast(5, paths=20),
        mn.fit("auto", reference).forecast(5, paths=20),
    )
    np.testing.assert_allclose((own.rate / national.rate)[:2].mean((1, 2, 3)), [0.7, 0.9], rtol=0.02)
    assert fit.tables()["actual_expected"].columns[0] == "sex" and own.labels[-1] == ("all",)
    with pytest.warns(mn.MortnetWarning, match="left out male: the reference has no population male"):
        mn.fit("lc", data, reference=reference.select(sex="female"))
    with pytest.raises(mn.MortnetError, match="the reference has several populations"):
        mn.fit("lc", data["male"], reference=reference)


def test_several_schemes_share_the_paths_of_one_reference():
    table = three_regions(years=20)
    nation, schemes = (
        mn.read(table.query("region == 'east'")),
        mn.read(table.query("year > 2016"), by="region"),
    )
    errors = (
        mn.fit(clone("lc"), schemes, reference=nation)
        .forecast(20)
        .sample_paths()[:, :, -1]
        .log()
        .mean((2, 3))
    )
    assert np.corrcoef(errors).min() > 0.7
