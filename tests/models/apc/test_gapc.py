"""The GAPC engine against StMoMo's results, dense solvers and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mortnet as mn
from mortnet.core.registry import clone
from mortnet.models import GAPC, LeeCarter, RenshawHaberman
from tests.support import fitted_log_rates, hmd, poisson_population, slow_unless, tidy, wandering

PRESETS = ["lc", "lc2", "apc", "rh", "cbd", "m6", "m7", "m8", "cbdx", "splat", "cplat", "m7x"]
COUNTRIES = [
    "AUS",
    "BEL",
    "CZE",
    "DNK",
    "ESP",
    "FIN",
    "GBR_NP",
    "HUN",
    "ISL",
    "JPN",
    "LTU",
    "LUX",
    "POL",
    "SWE",
    "USA",
]


def factor(fit, name):
    table = fit.factors().query("factor == @name")
    return table["value"].to_numpy().reshape(max(1, table["component"].nunique()), -1)


def as_stmomo(fit, rate):
    return rate / (1 + rate / 2) if fit.settings["family"] == "binomial" else rate


def link_of(fit):
    share = as_stmomo(fit, np.exp(fitted_log_rates(fit)))
    return special.logit(share) if fit.settings["family"] == "binomial" else np.log(share)


def dense_fit(data, functions, cohort, level, binomial, weight=1.0, offset=0.0):
    """The link [age, year] and the rank of a linear model, by IRLS on its whole design matrix."""
    _, ages, years = data.rates.shape
    age, year = (part.ravel() for part in np.indices((ages, years)))
    blocks = [np.eye(ages)[age]] * level + [np.eye(years)[year] * f[age, None] for f in functions]
    if cohort is not None:
        blocks.append(np.eye(ages + years - 1)[year - age + ages - 1] * cohort[age, None])
    design, deaths = np.hstack(blocks), data.deaths[0].ravel()
    exposure = data.exposure.ravel() + deaths / 2 * binomial
    weight, offset = (np.broadcast_to(part, (ages, years)).ravel() for part in (weight, offset))
    link = np.log((deaths + 0.5) / exposure)
    for _ in range(30):
        mean = exposure * (special.expit(link) if binomial else np.exp(link))
        variance = mean * (1 - binomial * mean / exposure)
        root, target = np.sqrt(weight * variance), link - offset + (deaths - mean) / variance
        link = offset + design @ np.linalg.lstsq(design * root[:, None], target * root)[0]
    return link.reshape(ages, years), np.linalg.matrix_rank(design[weight > 0])


def cells(data, **columns):
    return data.to_frame()[["year", "age"]].assign(**{key: value.T.ravel() for key, value in columns.items()})


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_gives_stmomos_numbers(name, shared, reference):
    known = reference("gapc")[name]
    model = RenshawHaberman(algorithm="hunt_villegas") if name == "rh" else name
    fit = mn.fit(model, hmd(shared, ages=known["ages"]))
    summary = fit.summary()
    assert summary["converged"] == known["converged"]
    assert summary["n_parameters"] == known["npar"]
    assert summary["deviance"] == pytest.approx(known["deviance"], rel=1e-6)
    assert summary["loglik"] == pytest.approx(known["loglik"], rel=1e-6)
    np.testing.assert_allclose(link_of(fit)[0, :, -1], known["fitted_2000"], atol=1e-4, rtol=0)
    for key, jump_off in (
        ("forecast_rate_2010", "fitted"),
        ("forecast_rate_2010_observed_jump_off", "observed"),
    ):
        if key in known:
            rate = fit.forecast(10, jump_off=jump_off, paths=20).rate[0, :, -1]
            np.testing.assert_allclose(as_stmomo(fit, rate), known[key], rtol=0.005)


def test_rh_by_default_fits_a_little_better_than_stmomos_and_bends_no_thin_cohort(shared, reference):
    fit, known = mn.fit("rh", hmd(shared)), reference("gapc")["rh"]
    assert 0.999 < fit.summary()["deviance"] / known["deviance"] < 1
    # The plain constrained maximum is 0.025 away at the youngest age.
    np.testing.assert_allclose(link_of(fit)[0, :, -1], known["fitted_2000"], atol=0.002, rtol=0)


@pytest.mark.may_warn("thin_ages", "untreated_shock")
@pytest.mark.parametrize(("country", "sex"), [("BEL", "male"), ("DNK", "female")])
def test_rh_forecasts_from_a_whole_file_with_its_near_empty_cohorts(shared, country, sex):
    fit = mn.fit("rh", hmd(shared, country, sex, ages=None, years=None, rounded=False))
    assert fit.converged
    assert 78 < fit.forecast(20, paths=20).life_expectancy(0)["e"].iloc[-1] < 90


@pytest.mark.may_warn("cohorts_unused", "span_differs", "untreated_shock")
@pytest.mark.parametrize("country", slow_unless(COUNTRIES, default=["ISL", "LUX", "USA"]))
@pytest.mark.parametrize("sex", ["male", "female"])
def test_rh_converges_on_every_country(shared, country, sex):
    whole = hmd(shared, country, sex, ages=(0, 100), years=(1960, 2019), rounded=False)
    for data in (whole, whole.select(ages=(20, 89), years=(1960, 2000)), whole.select(ages=(55, 89))):
        fit = mn.fit("rh", data)
        assert fit.converged
        assert fit.summary()["deviance"] < mn.fit("lc", data).summary()["deviance"]


@pytest.mark.parametrize("seed", range(12))
def test_random_linear_models_agree_with_a_dense_fit(seed):
    random, x = np.random.default_rng(seed), np.arange(60.0, 72)
    own = random.normal(size=12)
    functions = {
        "constant": x**0,
        "linear": x - 65.5,
        "power:2": (x - 65.5) ** 2,
        "put:64": np.maximum(64 - x, 0),
        "call:67.5": np.maximum(x - 67.5, 0),
        "above:62": 1.0 * (x > 62),
        tuple(own): own,
    }
    period = [term for term in functions if term == "constant" or random.random() < 0.4]
    cohort, loading = [("none", None), ("constant", x**0), ("until:80", 80 - x)][seed % 3]
    level, binomial = bool(seed % 4), bool(seed % 2)
    data = poisson_population(wandering(years=14, seed=seed), seed=seed)
    weight, offset = random.uniform(0.2, 3, (12, 14)), random.normal(0, 0.1, (12, 14))
    weight[5, 5] = 0
    model = GAPC(
        period=period,
        cohort=cohort,
        age_level=level,
        family="binomial" if binomial else "poisson",
        weights=cells(data, weight=weight),
        offset=cells(data, offset=offset),
    )
    fit = mn.fit(model, data)
    link, rank = dense_fit(
        data, [functions[term] for term in period], loading, level, binomial, weight, offset
    )
    np.testing.assert_allclose(link_of(fit)[0], link, atol=1e-6)
    assert fit.summary()["n_parameters"] == rank


@pytest.mark.parametrize(
    "settings",
    [
        {"period": ["free", "free"]},
        {"period": ["constant", "free"]},
        {"period": ["free"], "age_level": False},
        {"period": ["free"], "cohort": "constant", "cohort_trend": 1},
        {"period": ["constant"], "cohort": "free", "cohort_trend": 1},
    ],
)
def test_a_general_optimiser_cannot_better_a_fit_with_free_loadings(settings):
    data = poisson_population(wandering(ages=8, years=12, cohort=0.1))
    fit = mn.fit(GAPC(**settings), data)
    assert fit.converged
    surface = link_of(fit)[0]
    names = [
        name
        for name in ("level", "age", "year", "cohort_age", "cohort")
        if name in set(fit.factors()["factor"])
    ]
    start = {name: factor(fit, name) for name in names}
    movable = {
        "age": np.array([[term == "free"] for term in settings["period"]]),
        "cohort_age": settings.get("cohort") == "free",
    }
    born = np.arange(12) - np.arange(8)[:, None] + 7

    def link(vector):
        parts = np.split(vector, np.cumsum([part.size for part in start.values()]))
        p = {
            n: start[n] + part.reshape(start[n].shape) * movable.get(n, 1)
            for n, part in zip(names, parts, strict=False)
        }
        total = p.get("level", np.zeros((1, 8))).T + p["age"].T @ p["year"]
        if "cohort" in p:
            index = p["cohort"][0]
            if "cohort_trend" in settings:
                # The trend is held as the cohorts' expected deaths weigh it.
                size = np.bincount(born.ravel(), (data.exposure * np.exp(surface)).ravel())
                line = np.polyfit(np.arange(19), index - start["cohort"][0], 1, w=size**0.5)
                index = index - np.polyval(line, np.arange(19))
            total = total + p["cohort_age"].T * index[born]
        return total

    def residuals(vector):
        expected, deaths = data.exposure * np.exp(link(vector)), data.deaths[0]
        return (np.sign(deaths - expected) * np.sqrt(2 * special.kl_div(deaths, expected).clip(0))).ravel()

    still = np.zeros(sum(part.size for part in start.values()))
    np.testing.assert_allclose(link(still), fitted_log_rates(fit)[0], atol=1e-9)
    nearby = optimize.least_squares(residuals, still + np.random.default_rng(0).normal(0, 1e-3, still.size))
    assert 2 * nearby.cost == pytest.approx(fit.summary()["deviance"], rel=1e-5)


def test_the_parameters_meet_the_papers_constraints():
    data = poisson_population(wandering())
    for name, degree in {
        "apc": 1,
        "rh": 1,
        "splat": 2,
        "cplat": 2,
        "m7x": 3,
        "m6": 1,
        "m7": 2,
        "m8": 0,
    }.items():
        fit = mn.fit(name, data)
        table = fit.factors().query("factor == 'cohort'")
        assert table["cohort"].tolist() == list(range(2000 - 71, 2019 - 60 + 1))
        # m8's oldest cohort is seen only where its loading is zero.
        index = table["value"].to_numpy()[name == "m8" :]
        # rh's constraint restricts its rates, and is met by iteration, to 1e-5 in each of the 31 cohorts.
        moments = np.linspace(-1, 1, len(index)) ** np.arange(degree + 2)[:, None] @ index
        assert np.abs(moments[:-1]).max() < (31e-5 if name == "rh" else 1e-9) < np.abs(moments[-1]), name
        assert not fit.settings["age_level"] or np.abs(factor(fit, "year").sum(1)).max() < 1e-9
    fit = mn.fit("lc2", data)
    loading, index = factor(fit, "age"), factor(fit, "year")
    np.testing.assert_allclose(loading.sum(1), 1)
    np.testing.assert_allclose([loading[0] @ loading[1], index[0] @ index[1], *index.sum(1)], 0, atol=1e-9)


@pytest.mark.may_warn("zeros")
def test_the_tables_agree_with_scipy_and_add_up_over_causes():
    data = poisson_population(wandering(causes=2), exposure=200)
    fit = mn.fit(LeeCarter(weights={"year": [2003], "weight": [0]}), data)
    statistics, residuals = (fit.tables()[name] for name in ("statistics", "residuals"))
    assert residuals["residual"].isna().tolist() == (residuals["year"] == 2003).tolist()
    used = residuals.dropna()
    assert (used["deaths"] == 0).any()
    loglik = stats.poisson.logpmf(used["deaths"], used["expected"]).sum()
    deviance = 2 * (stats.poisson.logpmf(used["deaths"], used["deaths"]).sum() - loglik)
    free, size = 2 * (12 + 12 + 19 - 2), 2 * 12 * 19
    expected = {
        "deviance": deviance,
        "loglik": loglik,
        "n_parameters": free,
        "n_cells": size,
        "aic": 2 * free - 2 * loglik,
        "bic": free * np.log(size) - 2 * loglik,
        "dispersion": deviance / (size - free),
    }
    assert statistics.set_index("cause").loc["all"].to_dict() == pytest.approx(expected)
    assert {key: fit.summary()[key] for key in expected} == pytest.approx(expected)
    assert (used["residual"] ** 2).sum() == pytest.approx(deviance)
    assert (np.sign(used["residual"]) == np.sign(used["deaths"] - used["expected"])).all()
    alone = mn.fit(clone(fit.model), mn.read(data.to_frame().query("cause == 'cause 1'")))
    assert alone.summary()["deviance"] == pytest.approx(statistics["deviance"][1])


def forecasts_with_and_without_a_shock(model, shocked, **options):
    table = poisson_population(wandering()).to_frame()
    cells = table.eval(shocked)
    fits = [mn.fit(model, mn.read(table.assign(deaths=table["deaths"] * (1 + k * cells)))) for k in (0, 4)]
    assert fits[0].summary()["n_cells"] == (~cells).sum()
    assert model.settings.clip or not fits[1].warnings
    return [fit.forecast(**options).to_frame() for fit in fits]


@pytest.mark.may_warn("truncated", "untreated_shock")
def test_clipped_cohorts_do_not_touch_the_forecast():
    one, other = forecasts_with_and_without_a_shock(clone("apc", clip=1), "year - age in (1929, 1959)")
    np.testing.assert_allclose(one["rate"], other["rate"], rtol=1e-8)


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_a_last_year_without_weight_touches_neither_the_forecast_nor_its_interval(jump_off):
    model = clone("apc", weights=pd.DataFrame({"year": [2019], "weight": [0]}))
    pd.testing.assert_frame_equal(
        *forecasts_with_and_without_a_shock(model, "year == 2019", jump_off=jump_off)
    )


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize(("lookback", "span"), [("all", 19), (6, 5), (500, 19)])
def test_the_forecast_continues_the_reported_index_with_the_drift_of_the_lookback(lookback, span):
    fit = mn.fit(LeeCarter(lookback=lookback), poisson_population(wandering()))
    index = factor(fit, "year")[0]
    drift = (index[-1] - index[-1 - span]) / span
    assert factor(fit, "drift").item() == pytest.approx(drift)
    expected = factor(fit, "level").T + factor(fit, "age").T * (index[-1] + drift * np.arange(1, 4))
    np.testing.assert_allclose(np.log(fit.forecast(3).rate[0]), expected)


@pytest.mark.may_warn("truncated")
def test_an_offset_enters_the_forecast_and_must_cover_it():
    other = wandering(years=25, seed=1)[0]
    gap = 0.2 - 0.01 * np.arange(25)
    data = mn.read(tidy(np.exp(other + gap)[None, :, :20]))
    offset = tidy(other[None], exposure=1.0)[["year", "age", "deaths"]]
    fit = mn.fit(GAPC(period=["constant"], age_level=False, offset=offset), data)
    fit.save("fit.ckpt")
    np.testing.assert_allclose(
        np.log(mn.load("fit.ckpt").forecast(5).rate[0]), (other + gap)[:, 20:], atol=1e-7
    )
    with pytest.raises(mn.MortnetError, match="offset has no value for year 2025, age 60"):
        fit.forecast(6)


def test_zeros_count_and_leave_the_maximum_exact_where_there_is_one():
    data = poisson_population(wandering(), exposure=150)
    assert (data.deaths == 0).mean() > 0.15
    x = np.arange(12.0)
    fit = mn.fit("cbdx", data)
    np.testing.assert_allclose(link_of(fit)[0], dense_fit(data, [x**0, x], None, True, False)[0], atol=1e-6)
    assert not fit.warnings


@pytest.mark.may_warn("truncated")
def test_a_cohort_without_deaths_is_left_out_as_the_likelihood_would_have_it():
    table = poisson_population(wandering()).to_frame()
    table.loc[(table["year"] == 2019) & (table["age"] == 60), "deaths"] = 0
    data = mn.read(table)
    with pytest.warns(mn.MortnetWarning, match="no weight is given to 1 cell in cohorts without deaths"):
        fit = mn.fit("apc", data)
    weight = data.deaths[0] > 0
    link = dense_fit(data, [np.ones(12)], np.ones(12), True, False, weight)[0]
    np.testing.assert_allclose(link_of(fit)[0][weight], link[weight], atol=1e-6)
    assert np.abs(np.log(fit.forecast(5).rate[0, 0]) - link[0, -2]).max() < 0.4


def test_a_likelihood_without_a_maximum_is_held_at_a_floor_and_says_so():
    table = poisson_population(wandering(), exposure=1e4).to_frame()
    table.loc[(table["age"] == 60) & (table["year"] > 2000), "deaths"] = 0
    with pytest.warns(mn.MortnetWarning, match="would send the rate towards zero"):
        fit = mn.fit(GAPC(period=["constant", "below:61"]), mn.read(table))
    assert fit.converged
    np.testing.assert_allclose(1e4 * np.exp(link_of(fit)[0, 0, 1:]), 0.01, rtol=0.05)


@pytest.mark.may_warn("no_age_level")
@pytest.mark.parametrize("name", ["lc", "apc", "cbd", "gapc_mcp"])
def test_belgiums_war_years_have_no_weight_and_keep_their_place(shared, name):
    data = hmd(shared, "BEL", years=(1900, 1930), rounded=False)
    with pytest.warns(mn.MortnetWarning, match="no weight is given to 350 cells"):
        fit = mn.fit(name, data)
    index = factor(fit, "year")[0]
    np.testing.assert_allclose(np.diff(index[13:20], 2), 0, atol=1e-9)
    assert factor(fit, "drift")[0].item() == pytest.approx((index[-1] - index[0]) / 30)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"period": ["constant", "put45"]}, "'put45', which is no age function"),
        ({"period": ["bspline:4:5"]}, "no age function"),
        ({"cohort": "gr1"}, "no age function"),
        ({"period": [[1, 2, 3]]}, "a list of 3 numbers, and the DataFrame has 12 ages"),
        ({"period": [], "age_level": False}, "no term at all"),
        ({"cohort_order": [1, 1]}, "a list of 3, each a whole number"),
        ({"age_level": "no"}, "true or false"),
        ({"clip": 16}, "leave 0 years with weight"),
        ({"weights": np.ones((12, 20))}, "must be a table of year, age or both"),
        ({"weights": {"year": [2001, 2001], "w": [1, 0]}}, "two rows for year 2001"),
        ({"weights": {"year": [2001], "age": [61], "w": [-1]}}, "-1, not a number from 0.*year 2001, age 61"),
        ({"weights": {"year": [2001], "w": [np.nan]}}, "nan, not a number"),
        ({"weights": {"year": range(2002, 2020), "w": [0] * 18}}, "leave 2 years with weight"),
        ({"offset": {"age": [60], "value": [0.1]}}, "no value for year 2000, age 61"),
        ({"algorithm": "hunt_villegas"}, "must be newton"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.fit(GAPC(**settings), poisson_population(wandering()))


def test_a_curve_for_old_ages_warns_when_it_is_given_young_ones():
    with pytest.warns(mn.MortnetWarning, match="suits old ages only, and these begin at 20"):
        mn.fit("cbd", poisson_population(wandering(), ages=range(20, 32)))


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"weights": {"year": [1900], "weight": [0]}}, "no row of model.weights falls on the data"),
        ({"cohort": "constant", "max_iterations": 2}, "set model.cohort_trend=1"),
        ({"period": ["constant", "linear", "until:80"]}, "only 2 of the 3 period terms differ"),
    ],
)
def test_doubtful_settings_draw_a_warning(settings, advice):
    with pytest.warns(mn.MortnetWarning, match=advice):
        mn.fit(GAPC(**settings), poisson_population(wandering()))
