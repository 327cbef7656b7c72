"""`influence` and `sensitivities` against real refits. `test_combinations` has every kind of result."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from tests.models.refit_slopes import with_counts
from tests.nations import PANDEMIC, nation, scheme, stacked
from tests.support import ROOT

pytestmark = pytest.mark.may_warn("not_calibrated")
AGES = range(75, 101)
BOOK = pd.DataFrame({"age": [76, 80, 91], "amount": [300.0, 200.0, 50.0]})
CURVE = [0.01, 0.02, 0.03]
#: The arguments of `influence`, and how the same value is asked for.
VALUES = {
    "annuity": ({"age": 78, "interest": 0.03}, lambda each: each.annuity(78, 0.03)["value"]),
    "insurance": (
        {"age": 78, "interest": 0.03, "kind": "insurance", "term": 10},
        lambda each: each.insurance(78, 0.03, term=10)["value"],
    ),
    "expectancy": ({"age": 75}, lambda each: each.life_table(cohort=each.years[0] - 75)["e"]),
    "book": (
        {"portfolio": BOOK, "interest": CURVE, "kannisto": True},
        lambda each: each.portfolio(BOOK, CURVE, kannisto=True)["value"],
    ),
}


@pytest.fixture(scope="module")
def data():
    return mn.read(nation(range(2000, 2022), ages=AGES, excess=PANDEMIC))


def forecast(model, data, jump_off="fitted", **options):
    return mn.fit(model, data, **options).forecast(2, paths=20, calibrate=False, jump_off=jump_off)


def random_direction(data):
    return np.random.default_rng(0).normal(size=data.rates.shape)


def refits_slope(value_of, data, step=1e-4):
    """Return the slope of a value as the logs of the deaths move along `random_direction`."""
    moved = (data.deaths * np.exp(size * random_direction(data)) for size in (step, -step))
    above, below = (value_of(with_counts(data, deaths=deaths)).iloc[0] for deaths in moved)
    return (above - below) / (2 * step)


def influences_slope(table, data):
    return table["influence"].to_numpy() @ np.swapaxes(random_direction(data), -1, -3).ravel()


def test_the_tables_have_their_columns(data):
    result = forecast("local_trend", data)
    influence = result.influence(78, 0.03)
    assert [*influence] == ["year", "age", "cause", "influence"] and len(influence) == data.rates.size
    assert [*result.sensitivities(78, 0.03)] == ["assumption", "base", "derivative"]


@pytest.mark.parametrize("name", VALUES)
def test_each_kind_of_value_has_the_influence_of_refits(data, name):
    arguments, value_of = VALUES[name]
    table = forecast("local_trend", data).influence(**arguments)
    expected = refits_slope(lambda moved: value_of(forecast("local_trend", moved)), data)
    assert influences_slope(table, data) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("model", "jump_off"), [("auto", "fitted"), ("lc", "observed"), ("lc", "smoothed")])
def test_the_influence_passes_through_the_ensemble_and_the_jump_off(data, model, jump_off):
    def result(moved):
        return forecast(model, moved, jump_off, shocks="auto")

    expected = refits_slope(lambda moved: result(moved).annuity(78, 0.03)["value"], data)
    assert influences_slope(result(data).influence(78, 0.03), data) == pytest.approx(expected, rel=1e-3)


def test_the_influence_of_a_references_deaths_is_that_of_refits(data):
    own = mn.read(scheme(ages=range(76, 92)))

    def result(reference):
        return forecast("local_trend", own, reference=reference)

    expected = refits_slope(lambda moved: result(moved).annuity(78, 0.03)["value"], data)
    table = result(data).influence(78, 0.03, of="reference")
    assert influences_slope(table, data) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("model", ["li_lee", "auto"])
def test_a_book_rests_on_the_deaths_of_every_population_of_a_joint_fit(model):
    years = range(2002, 2020)
    regions = {"north": nation(years, ages=AGES), "south": nation(years, 3e4, seed=1, ages=AGES)}
    data = mn.read(stacked("region", regions), by="region")
    book = BOOK.assign(region="south")
    table = forecast(model, data).influence(portfolio=book, interest=0.03)
    assert table.query("region == 'north'")["influence"].abs().sum() > 1
    expected = refits_slope(lambda moved: forecast(model, moved).portfolio(book, 0.03)["value"], data)
    assert influences_slope(table, data) == pytest.approx(expected, rel=1e-3)


def test_data_without_counts_have_the_influence_of_their_rates(data):
    rates = replace(data.select(years=(2000, 2019)), deaths=None, exposure=None)
    moved = (rates.rates * np.exp(size * random_direction(rates)) for size in (1e-5, -1e-5))
    above, below = (forecast("lc_svd", replace(rates, rates=each)).annuity(78, 0.03) for each in moved)
    slope = influences_slope(forecast("lc_svd", rates).influence(78, 0.03), rates)
    assert slope == pytest.approx((above["value"] - below["value"])[0] / 2e-5, rel=1e-4)


@pytest.mark.parametrize("model", [mn.models.Auto, mn.models.LocalTrend, mn.models.APCI])
def test_the_sensitivities_to_the_long_run_and_the_fading_are_those_of_refits(data, model):
    base = {"long_run": 0.015, "shock.half_life": 2.0, "shock.lasting": 0.2}

    def result(values):
        shock = {"half_life": values["shock.half_life"], "lasting": values["shock.lasting"]}
        return forecast(model(long_run=values["long_run"]), data, shocks="auto", shock=shock)

    table = result(base).sensitivities(78, 0.03).set_index("assumption")
    assert table["base"].to_dict() == base | {"mortality_level": 1.0, "interest": 0.03}
    for name, value in base.items():
        above, below = (result(base | {name: value * factor}).annuity(78, 0.03) for factor in (1.001, 0.999))
        expected = (above["value"] - below["value"])[0] / (0.002 * value)
        assert table["derivative"][name] == pytest.approx(expected, rel=1e-3) and expected != 0


def test_an_assumption_that_does_not_apply_has_no_row(data):
    table = forecast("lc", data.select(years=(2000, 2019))).sensitivities(78)
    assert table["assumption"].tolist() == ["mortality_level"]


@pytest.mark.parametrize("model", ["auto", "lc"])
def test_a_mistyped_cell_is_named_with_about_its_true_count(data, model):
    data = data.select(years=(2000, 2019))
    cell = 0, 80 - AGES[0], -3
    deaths = data.deaths.copy()
    deaths[cell] *= 10
    with pytest.warns(mn.MortnetWarning) as caught:
        forecast(model, with_counts(data, deaths=deaths)).influence(78, 0.03)
    (text,) = (str(each.message) for each in caught if "typing error" in str(each.message))
    assert text.startswith("year 2017, age 80 stands out and moves the annuity at 78")
    suggested = float(re.search(r"suggest ([\d,]+)", text)[1].replace(",", ""))
    assert suggested == pytest.approx(data.deaths[cell], rel=0.05)


def test_a_mistyped_cell_that_does_not_move_the_value_is_not_named(data):
    data = data.select(years=(2000, 2019))
    deaths = data.deaths.copy()
    deaths[0, 0, 8] *= 1.3
    mistyped = forecast("lc", with_counts(data, deaths=deaths))
    with pytest.warns(mn.MortnetWarning, match="year 2008, age 75 stands out"):
        mistyped.influence(75, year=2008, basis="period")
    table = mistyped.influence(95, year=2018, basis="period")
    assert table.query("age == 75 and year == 2008")["influence"].abs().item() < 1e-3


def test_a_fit_that_was_changed_by_hand_says_that_the_influence_is_not_its_own(data):
    fit = mn.fit("local_trend", data)
    with torch.no_grad():
        fit.model.level += 0.1
    with pytest.warns(mn.MortnetWarning, match="that of a new fit to the same data"):
        fit.forecast(2, paths=20).influence(78, 0.03)


@pytest.mark.may_warn("few_deaths", "truncated")
@pytest.mark.filterwarnings("ignore:the influence is that of a new fit")
@pytest.mark.parametrize("name", ["v1/auto", "v1/local_trend", "v2/auto", "v2/joint_auto", "v2/reference"])
def test_a_checkpoint_of_an_earlier_format_has_the_influence_of_a_new_fit(name):
    old = mn.load(ROOT / f"tests/formats/{name}.ckpt")
    new = mn.fit(old.model.cloned(), old.data, reference=old.reference)
    age = int(old.data.ages[0])
    found, expected = (fit.forecast(2, paths=20).influence(age, 0.03, term=5) for fit in (old, new))
    assert np.corrcoef(found["influence"], expected["influence"])[0, 1] > 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give an age for life expectancy"),
        ({"age": 78, "term": 5}, "unknown term of a life expectancy"),
        ({"age": 78, "interest": 0.03, "kind": "bond"}, "kind must be"),
        ({"age": 78, "of": "reference"}, "this fit has no reference"),
        ({"age": 20, "interest": 0.03}, "20"),
    ],
)
def test_a_mistaken_question_is_refused_by_name(data, arguments, message):
    with pytest.raises(mn.MortnetError, match=message):
        forecast("local_trend", data).influence(**arguments)


@pytest.mark.slow
@pytest.mark.may_warn("outlier", "zeros", "thin_ages", "high_rates", "untreated_shock", "cohorts_unused")
@pytest.mark.parametrize("model", ["auto", "lc", "apci"])
def test_a_whole_real_file_has_the_influence_of_refits(shared, model):
    data = mn.read(shared / "data/recent/DNK/Deaths_1x1.txt.gz", sex="male")
    expected = refits_slope(lambda moved: forecast(model, moved).annuity(65, 0.03)["value"], data)
    slope = influences_slope(forecast(model, data).influence(65, 0.03), data)
    assert slope == pytest.approx(expected, rel=0.02)
