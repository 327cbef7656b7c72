import numpy as np
import pytest
from scipy.interpolate import BSpline

import mortnet as mn
from mortnet.models import GroupMCP
from mortnet.models.apc.age_functions import age_functions
from tests.support import fitted_log_rates, from_rates, hmd, poisson_population, wandering

EQUATION_49 = (
    "log m(x,t) = a(x) + k1(t) + (x-54.5) k2(t) + (x-70)+ k21(t) + (x-85)+ k24(t) + (25-x)+ k25(t) "
    "+ (30-x)+ k26(t) + (45-x)+ k29(t) + g(t-x)"
)
EQUATION_50 = "log m(x,t) = a(x) + k1(t) + (45-x)+ k29(t) + g(t-x)"


def dense_descent(values, weight, functions, penalties):
    """Group descent with an orthonormal basis of each group's centred columns, run until nothing moves."""
    ages, years = values.shape
    age, year = (part[weight] for part in np.indices(values.shape))
    blocks = [np.eye(years)[year] * f[age, None] for f in functions] + [
        np.eye(ages + years)[year - age + ages]
    ]
    bases = []
    for block in blocks:
        vectors, size, _ = np.linalg.svd(block - block.mean(0), full_matrices=False)
        bases.append(vectors[:, size > 1e-9])
    residual, parts, n = values[weight].copy(), [0.0] * len(bases), len(age)
    for penalty in penalties:
        for _ in range(3000):
            before = residual.copy()
            residual -= (np.bincount(age, residual) / np.bincount(age))[age]
            for j, basis in enumerate(bases):
                target = parts[j] + basis @ (basis.T @ residual)
                size, limit = np.linalg.norm(target) / n**0.5, penalty * basis.shape[1] ** 0.5
                new = target * (0 if size <= limit else 1 if size > 3 * limit else 1.5 * (1 - limit / size))
                residual, parts[j] = residual + parts[j] - new, new
            if np.abs(residual - before).max() < 1e-12:
                break
    return values[weight] - residual, [bool(np.any(part)) for part in parts]


@pytest.mark.usefixtures("either_kernel")
def test_the_path_is_the_authors(shared, reference):
    known, data = reference("gapc_mcp"), hmd(shared)
    tables = mn.fit("gapc_mcp", data).tables()
    path, sizes = tables["penalty_path"], tables["term_sizes"]
    number = {function.word: i for i, function in enumerate(age_functions(["gr1"], data.axes), start=1)}
    np.testing.assert_allclose(path["penalty"], known["lambda"], rtol=1e-9)
    chosen = [
        [number[term] for term in sizes["term"][sizes["penalty"] == p] if term != "cohort"]
        for p in path["penalty"]
    ]
    assert chosen == known["period_terms"]
    assert path["cohort"].tolist() == known["cohort"]
    np.testing.assert_allclose(path["rss"], known["rss"], rtol=0.07)
    assert path["formula"][[24, 11]].tolist() == [EQUATION_49, EQUATION_50]


@pytest.mark.may_warn("joined_models")
def test_block_cross_validation_is_the_authors_and_chooses_equations_49_and_50(shared, reference):
    known, tuning = reference("gapc_mcp"), mn.tune("gapc_mcp", hmd(shared), horizon=10)
    table = tuning.to_frame().sort_values("penalty", ascending=False)
    for horizon, curve in known["block_cv"].items():
        np.testing.assert_allclose(table[f"score_h{horizon}"], curve["mse"], rtol=0.1)
        np.testing.assert_allclose(table[f"se_h{horizon}"], curve["se"], rtol=0.1)
        place = np.abs(np.array(known["lambda"]) - tuning.best["penalty"][int(horizon) - 1]).argmin()
        assert curve["mse"][place] <= 1.03 * min(curve["mse"])
    summary = tuning.fit.summary()
    assert (summary["by_horizon"][0]["formula"], summary["formula"]) == (EQUATION_49, EQUATION_50)
    assert summary["selected_terms"] == ["constant", "put:45", "cohort"]


@pytest.mark.may_warn("gaps", "untreated_shock")
@pytest.mark.parametrize(("seed", "holes"), [(0, 0.0), (1, 0.1), (2, 0.1), (3, 0.0)])
@pytest.mark.usefixtures("either_kernel")
def test_the_fit_agrees_with_descent_on_a_dense_design(seed, holes):
    random, x = np.random.default_rng(seed), np.arange(10.0)
    values = wandering(causes=2, ages=10, years=12, seed=seed) + random.normal(0, 0.01, (2, 10, 12))
    weight = random.random(values.shape) >= holes
    weight[..., 4] = False
    functions, penalty = [x**0, x - 4.5, np.cos(x)], 0.0035
    model = GroupMCP(bases=["constant", "linear", np.cos(x)], penalty=penalty, tolerance=1e-10)
    fit = mn.fit(model, from_rates(np.where(weight, np.exp(values), np.nan)))
    rungs = [rung for rung in np.exp(np.linspace(-3.5, -9, 25)) if rung > penalty]
    for cause, label in enumerate(fit.data.causes):
        expected, chosen = dense_descent(values[cause], weight[cause], functions, [*rungs, penalty])
        np.testing.assert_allclose(fitted_log_rates(fit)[cause][weight[cause]], expected, atol=1e-7)
        words = np.array(["constant", "linear", "given", "cohort"])[chosen].tolist()
        assert fit.summary()["selected_terms"][label] == words
        assert 0 < len(words) < 4


@pytest.mark.parametrize(
    ("period", "cohort", "bases"),
    [
        (["constant"], True, ["gr1"]),
        (["constant", "linear"], True, ["gr1"]),
        # Among strikes five years apart, the method often takes a neighbour of the true one.
        (["constant", "put:45"], False, ["constant", "power:3", "call:70", "put:25", "put:45"]),
    ],
)
def test_the_terms_of_a_simulated_model_are_recovered(period, cohort, bases):
    random, x = np.random.default_rng(0), np.arange(20, 90.0)[:, None]
    shapes = {"constant": x**0, "put:45": np.maximum(45 - x, 0) / 20, "linear": (x - 54.5) / 50}
    truth = (
        -9
        + 0.08 * x
        + sum(
            shapes[term] * random.normal(-0.02 * (term == "constant"), 0.02, 30).cumsum() for term in period
        )
    )
    truth = truth + cohort * random.normal(0, 0.06, 99)[np.arange(30) - np.arange(70)[:, None] + 69]
    data = poisson_population(truth[None], exposure=2e6, ages=range(20, 90))
    tuning = mn.tune(GroupMCP(bases=bases), data, horizon=1, cv={"rule": "one_se"})
    assert tuning.fit.summary()["selected_terms"] == period + ["cohort"] * cohort


@pytest.mark.may_warn("joined_models", "truncated")
@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_each_horizon_is_forecast_with_its_own_penalty(jump_off):
    data, penalties = poisson_population(wandering(ages=20)), [2e-4, 2e-4, 0.004, 0.02]
    mn.fit(GroupMCP(penalty=penalties), data).save("fit.ckpt")
    with pytest.warns(mn.MortnetWarning, match="joins 3 models"):
        fit = mn.load("fit.ckpt")
    forecast = fit.forecast(6, jump_off=jump_off)
    assert [part["horizons"] for part in fit.summary()["by_horizon"]] == [[1, 2], [3, 3], [4, 4]]
    for step, penalty in enumerate([*penalties, 0.02, 0.02]):
        alone = mn.fit(GroupMCP(penalty=penalty), data).forecast(6, jump_off=jump_off)
        np.testing.assert_allclose(forecast.rate[..., step], alone.rate[..., step], rtol=1e-9)
        np.testing.assert_allclose(forecast.upper[..., step], alone.upper[..., step], rtol=0.05)


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("bases", [["gr1"], []])
def test_a_penalty_that_removes_every_term_still_forecasts(bases):
    data = poisson_population(wandering())
    fit = mn.fit(GroupMCP(bases=bases, penalty=10), data)
    assert (fit.summary()["formula"], fit.summary()["selected_terms"]) == ("log m(x,t) = a(x)", [])
    forecast = fit.forecast(3)
    np.testing.assert_allclose(np.log(forecast.rate), np.log(data.rates).mean(2, keepdims=True).repeat(3, 2))
    assert (forecast.lower < 0.9 * forecast.rate).all()
    assert set(fit.factors()["factor"]) == {"level"}


@pytest.mark.may_warn("zeros")
def test_omitted_zeros_bias_the_rates_upwards_and_the_user_is_told():
    truth = wandering(ages=20)
    data, bases = poisson_population(truth, exposure=80), ["constant", "linear"]
    with pytest.warns(
        mn.MortnetWarning, match=f"zero deaths in {(data.deaths == 0).sum()} cells.*biases the rates upwards"
    ):
        omitted = mn.fit(GroupMCP(bases=bases), data)
    assert (
        fitted_log_rates(omitted) - fitted_log_rates(mn.fit(GroupMCP(bases=bases, zeros="half"), data))
    ).mean() > 0.3


def test_grouped_ages_lose_the_cohort_term_unless_it_is_insisted_on(small):
    with pytest.warns(mn.MortnetWarning, match="no cohort term is considered: the age group 50-54"):
        mn.fit("gapc_mcp", small)
    with pytest.raises(mn.MortnetError, match="cohorts do not run along"):
        mn.fit(GroupMCP(cohort=True), small)


def test_the_sets_of_bases_are_the_papers_and_scale_to_other_ages():
    def functions(first, last, name):
        return age_functions(
            [name], from_rates(np.full((1, last + 1 - first, 3), 0.1), ages=range(first, last + 1)).axes
        )

    strikes = [f"{kind}:{age}" for kind in ("call", "put") for age in range(25, 90, 5)]
    assert [f.word for f in functions(20, 89, "gr1")] == [
        "constant",
        "linear",
        *(f"power:{j}" for j in range(2, 11)),
        *strikes,
    ]
    assert len(functions(20, 89, "gr2")) == len(functions(55, 89, "gr2")) == 67
    assert [f.word for f in functions(0, 97, "gr1")][11:13] == ["call:7", "call:14"]
    spline = BSpline.basis_element(19.5 + 10 * (2.5 + np.arange(-2, 3)), extrapolate=False)
    np.testing.assert_allclose(
        functions(20, 59, "bspline:4")[2].values, np.nan_to_num(spline(np.arange(20, 60))), atol=1e-12
    )
    with pytest.raises(mn.MortnetError, match="fixed age functions only"):
        GroupMCP(bases=["free"])


@pytest.mark.usefixtures("either_kernel")
def test_a_path_that_is_cut_short_below_the_chosen_penalty_says_so():
    data = poisson_population(wandering(ages=20), exposure=1e4)
    with pytest.warns(mn.MortnetWarning, match="the fit converged, but the table of its penalty path ends"):
        fit = mn.fit(GroupMCP(penalty=0.01, max_sweeps=30), data)
    path = fit.tables()["penalty_path"]["penalty"]
    assert fit.converged and 2e-4 < path.min() < 0.01
