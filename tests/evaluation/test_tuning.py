import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.core.registry import model_spec
from mortnet.evaluation.choosing import Axis, make_search
from mortnet.evaluation.splits import rolling_origin
from mortnet.settings.catalogue import group_config
from mortnet.training.runner import Runner
from tests.support import from_rates

GRID = {"rank": [2, 3], "lambda_year": [1e-5, 1e-3]}


def tune(data, **options):
    model = mn.models.Adapt(order_age=1, order_year=2, lambda_age=1e-4)
    return mn.tune(model, data, 3, grid=GRID, cv={"folds": 2}, **options)


def test_origins_are_a_year_apart_and_end_with_the_data(small):
    folds = rolling_origin(small, 5, 3)
    assert [(fold.training.years[0], fold.training.years[-1]) for fold in folds] == [
        (2000, year) for year in (2012, 2013, 2014)
    ]
    assert [fold.validation.years.tolist() for fold in folds] == [
        [*range(year, year + 5)] for year in (2013, 2014, 2015)
    ]


def test_too_few_years_are_refused_with_the_number_needed(small):
    with pytest.raises(mn.MortnetError, match=r"5 folds at horizon 15 need 22 years.*has 20"):
        mn.tune("adapt", small, 15)


@pytest.mark.may_warn("gaps")
@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_every_score_is_that_of_a_separate_fit(small, jump_off):
    table = small.to_frame()
    table.loc[[40, 1150], "deaths"] = np.nan
    data = mn.read(table)
    tuning = tune(data, jump_off=jump_off)
    scores = tuning.to_frame()
    assert len(scores) == 12
    assert scores["score"].is_monotonic_increasing
    assert (
        tuning.score
        == scores["score"][0]
        == pytest.approx(scores.loc[0, ["score_2015", "score_2016"]].mean())
    )
    for row in scores.iloc[[0, 5, 11]].to_dict("records"):
        model = mn.models.Adapt(**tuning.fit.settings | {key: row[key] for key in tuning.best})
        forecast = mn.fit(model, data.select(years=(2000, 2015))).forecast(3, jump_off=jump_off)
        error = np.log(forecast.rate[:-1] / data.select(years=(2016, 2018)).rates)
        assert row["score_2015"] == pytest.approx(np.sqrt(np.nansum(error**2)), rel=1e-6)


def test_penalties_ranks_and_folds_are_one_batch(small, monkeypatch):
    batches, train = [], Runner.train

    def counting(self, model, windows, seed, variants=({},)):
        batches.append(len(windows) * len(variants))
        return train(self, model, windows, seed, variants)

    monkeypatch.setattr(Runner, "train", counting)
    tune(small)
    assert batches == [8, 1]


@pytest.mark.may_warn("untreated_shock")
def test_a_fold_does_not_see_later_years(small):
    table = small.to_frame()
    table.loc[table["year"] == 2019, "deaths"] *= 3
    before, after = (
        tune(data).to_frame().set_index([*GRID, "extrapolation"]).sort_index()
        for data in (small, mn.read(table))
    )
    pd.testing.assert_series_equal(before["score_2015"], after["score_2015"], check_exact=True)
    assert (after["score_2016"] > before["score_2016"]).all()


def test_the_rank_of_a_simulated_model_is_found():
    random = np.random.default_rng(0)
    age, year = np.linspace(-1, 1, 12)[:, None], np.arange(40)
    truth = -5 + age - 0.01 * year + 0.004 * age * (year - 20) ** 2 / 8
    data = from_rates(np.exp(truth + random.normal(0, 0.02, truth.shape))[None])
    assert mn.tune("lc_svd", data, 2).best == {"rank": 2}


def test_the_best_settings_are_saved_and_refit_to_the_same_model(small):
    tuning = tune(small)
    tuning.save_settings("best.yaml")
    pd.testing.assert_frame_equal(mn.fit(mn.load_settings("best.yaml"), small).fitted(), tuning.fit.fitted())
    Path("best.yaml").write_text(
        Path("best.yaml").read_text().replace("format_version: 1", "format_version: 9")
    )
    with pytest.raises(mn.MortnetError, match="format version 9"):
        mn.load_settings("best.yaml")


def test_candidates_that_did_not_converge_are_marked_and_passed_over(small):
    model = mn.models.CPD(rank=3, extrapolation="drift")
    with pytest.warns(mn.MortnetWarning, match="1 of 2 candidates did not converge"):
        tuning = mn.tune(model, small, 3, grid={"cpd_max_iterations": [20, 10_000]})
    assert tuning.to_frame()["converged"].tolist() == [True, False]


def test_the_published_grid_has_216000_fits():
    axes = model_spec("adapt").axes({}, ["extrapolation"])
    points = next(
        make_search(group_config("search", "published"), [Axis.of(values, None) for values in axes.values()])
    )
    assert len(points) * group_config("cv", "rolling_origin")["folds"] == 216_000
    np.testing.assert_allclose(np.diff(np.log(axes["lambda_age"])), math.log(2e-2 / 1e-6) / 19)


@pytest.mark.parametrize("seed", range(10))
def test_the_default_search_ends_near_the_bottom_of_a_bowl_at_a_small_cost(seed):
    sizes = np.array([12, 3, 3, 20, 20])
    bottom = np.random.default_rng(seed).integers(sizes)
    search = make_search(
        group_config("search", "coarse_to_fine"), [Axis(size, size > 3, 1) for size in sizes.tolist()]
    )
    tried = next(search)
    with pytest.raises(StopIteration):
        while True:
            tried.sort(key=lambda point: np.square((point - bottom) / sizes).sum())
            tried += search.send(list(tried))
    assert len(tried) == len(set(tried)) < 80
    assert (np.abs(tried[0] - bottom) <= [1, 0, 0, 2, 2]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"rank": []}}, "empty"),
        ({"grid": {"rank": [0]}}, "model.rank"),
        ({"grid": {"depth": [1]}}, "'depth'"),
        ({"cv": "shuffle"}, "unknown cv"),
        ({"cv": {"folds": 0}}, "folds must be"),
        ({"search": {"speed": 1}}, "'speed'"),
    ],
)
def test_a_wrong_search_is_refused(small, options, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.tune("adapt", small, 3, **options)


@pytest.mark.parametrize("metric", ["life_expectancy", "annuity"])
def test_a_search_by_a_value_scores_the_error_of_the_public_one(small, metric):
    cv = {"folds": 1, "metric": metric, "age": 60} | ({"interest": 0.02} if metric == "annuity" else {})
    table = mn.tune("lc_svd", small, 2, grid={"rank": [1, 2]}, cv=cv).to_frame()
    forecast = mn.fit(mn.models.LeeCarterSVD(rank=2), small.select(years=(2000, 2017))).forecast(2, paths=20)

    def value(total):
        if metric == "life_expectancy":
            return mn.demography.LifeTable.from_rates(total, small.ages, small.age_widths).e[2]
        single = mn.demography.single_ages(total, small.ages, small.age_widths)[10:]
        alive = np.cumprod([1, *((2 - single[:-1]) / (2 + single[:-1])), *[np.exp(-single[-1])] * 200])
        return alive @ 1.02 ** -np.arange(len(alive))

    errors = [
        float(value(forecast.rate[-1, :, at]) - value(small.rates[..., at - 2].sum(0))) for at in (0, 1)
    ]
    assert table.query("rank == 2")["score"].item() == pytest.approx(
        np.sqrt(np.mean(np.square(errors))), rel=1e-6
    )


def test_a_search_by_the_interval_score_gives_that_of_a_backtest(small):
    table = mn.tune(
        "lc_svd", small, 2, grid={"rank": [1, 2]}, cv={"folds": 2, "metric": "interval_score"}
    ).to_frame()
    errors = mn.backtest(
        mn.models.LeeCarterSVD(rank=2), small, (2017, 2017), 2, interval="observed", paths=200
    ).to_frame()
    expected = errors.query("metric == 'interval_score'")["value"].mean()
    assert table.query("rank == 2")["score_2017"].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("cv", "message"),
    [({"age": 60}, "cv.age is for"), ({"metric": "annuity", "age": 61}, "no age group begins at 61")],
)
def test_an_age_that_a_search_cannot_use_is_refused(small, cv, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.tune("lc_svd", small, 2, cv=cv)


def test_a_killed_search_goes_on_from_its_last_finished_batch(small, monkeypatch):
    monkeypatch.setattr("mortnet.training.resuming._INTERVAL", 0.0)
    train, fitted, options = Runner.train, [], {"grid": {"rank": [1, 2, 3]}, "resume_dir": "resume"}
    expected = mn.tune("lc_svd", small, 2, **options).to_frame()

    def counted(self, model, *arguments):
        fitted.append(model.settings.rank)
        if fitted == [1, 2, 3]:
            raise KeyboardInterrupt
        return train(self, model, *arguments)

    monkeypatch.setattr(Runner, "train", counted)
    with pytest.raises(KeyboardInterrupt):
        mn.tune("lc_svd", small, 2, **options)
    tuning = mn.tune("lc_svd", small, 2, **options)
    pd.testing.assert_frame_equal(tuning.to_frame(), expected, check_exact=True)
    assert fitted[3:] == [3, tuning.best["rank"]] and not Path("resume").exists()
