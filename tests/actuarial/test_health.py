import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from mortnet.actuarial.inputs.people import STANDARDS
from mortnet.demography import LifeTable, annuity, insurance, kannisto, single_ages
from tests.actuarial.books import makeham


@pytest.fixture(scope="module")
def forecast():
    return mn.fit("lc_svd", mn.simulate()).forecast(3, paths=40)


def test_the_standards_are_those_that_others_publish():
    # SEER's standard million, which is WHO's scaled and rounded; and Eurostat's 100,000.
    million = [88569, 86870, 85970, 84670, 82171, 79272, 76073, 71475, 65877, 60379, 53681, 45484, 37187]
    million += [29590, 22092, 15195, 9097, 4398, 1500, 400, 50]
    europe = [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000]
    europe += [4000, 2500, 1500, 800, 200]
    who = np.array(STANDARDS["who"][1])
    np.testing.assert_allclose(1e6 * who / who.sum(), million, atol=0.53)
    np.testing.assert_allclose(1000 * np.array(STANDARDS["europe"][1]), europe)


def test_coale_and_demenys_rule_gives_the_table_of_austrian_males_in_1992():
    # Preston, Heuveline and Guillot (2001), page 49, who round a to three places.
    table = LifeTable.from_rates([419 / 47925, 70 / 189127], [0, 1], [1.0, 4.0], "male", "coale_demeny")
    np.testing.assert_allclose(table.a, [0.068, 1.626], atol=5e-4)
    np.testing.assert_allclose(table.q, [0.008672, 0.001479], atol=5e-7)


def test_a_standardised_rate_weighs_the_rates_of_the_standards_groups(forecast):
    data, table = forecast.fit.data, forecast.standardised("europe").query("year == 2021")
    weight = np.array(STANDARDS["europe"][1]) / 100
    np.testing.assert_allclose(table["rate"], forecast.rate[..., 1] @ weight)
    total = forecast.sample_paths()[:, 1].sum(1).numpy() @ weight
    assert table["upper"].iloc[-1] == pytest.approx(np.quantile(total, 0.975))
    own = pd.DataFrame({"age": ["0-64", "65+"], "population": [3, 1]})
    deaths, lived, young = data.deaths[..., -1].sum(0), data.exposure[:, -1], data.ages < 65
    expected = sum(
        share * deaths[ages].sum() / lived[ages].sum() for share, ages in ((0.75, young), (0.25, ~young))
    )
    assert forecast.standardised(own, 2019)["rate"].iloc[-1] == pytest.approx(expected)


def test_cut_ages_are_standardised_among_themselves_with_a_warning():
    fit = mn.fit("lc_svd", mn.simulate().select(ages=(60, 65)))
    with pytest.warns(mn.MortnetWarning, match="hold 6.7% of the standard"):
        found = fit.standardised("who", 2019)["rate"].iloc[-1]
    rates = fit.fitted().query("year == 2019 and cause == 'all'")["rate"]
    assert found == pytest.approx(np.average(rates, weights=[3.72, 2.96]))


@pytest.mark.may_warn("held_fixed")
def test_expected_deaths_are_the_rates_times_each_years_people(forecast):
    np.testing.assert_allclose(
        forecast.expected_deaths()["deaths"],
        (forecast.rate.swapaxes(1, 2) @ forecast.fit.data.exposure[:, -1]).T.ravel(),
    )
    people = pd.DataFrame(
        {"year": [2021, 2021, 2021, 2040], "age": [60, 61, 62, 70], "population": [100, 200, 300, 50]}
    )
    table = forecast.expected_deaths(people).query("cause == 'all'")
    later = forecast.fit.forecast(21, paths=20).rate[-1]
    at = {age: forecast.ages.tolist().index(age) for age in (60, 70)}
    assert [*table["year"]] == [2021, 2040]
    np.testing.assert_allclose(table["deaths"], [600 * later[at[60], 1], 50 * later[at[70], 20]])
    with pytest.raises(mn.MortnetError, match="row 2: the population is missing or negative"):
        forecast.expected_deaths(people.assign(population=[1, -1, 1, 1]))


def test_the_rule_for_infants_can_be_chosen(forecast):
    rows = {
        rule: forecast.life_table(2020, infant=rule).iloc[0]
        for rule in ("andreev_kingkade", "coale_demeny", "half")
    }
    m = rows["half"]["m"]
    expected = [
        (0.14929 + 0.14903 - (1.99545 + 2.05527) * m) / 2,
        (0.045 + 0.053 + (2.684 + 2.8) * m) / 2,
        0.5,
    ]
    np.testing.assert_allclose([row["a"] for row in rows.values()], expected)
    with pytest.raises(mn.MortnetError, match="infant"):
        forecast.life_table(2020, infant="none")


def test_the_functions_of_tensors_take_arrays_and_lists():
    q = makeham()["qx"].to_numpy()
    rates, labels = q[40:80:5], (range(60, 100, 5), [5.0] * 8)
    calls = [
        lambda kind: annuity(kind(q[45:]), 0.05, second=kind(q[42:])),
        lambda kind: insurance(kind(q[45:80]), 0.05, open_rate=kind(np.array(0.4))),
        lambda kind: single_ages(kind(rates), *labels),
        lambda kind: kannisto(kind(rates), *labels, kind(np.full(8, 1e5))),
    ]
    for call in calls:
        for kind in (np.asarray, np.ndarray.tolist):
            found = call(kind)
            assert isinstance(found, np.ndarray)
            np.testing.assert_array_equal(found, call(torch.tensor).numpy())
    assert LifeTable.from_rates(rates, *labels).e.equal(LifeTable.from_rates(torch.tensor(rates), *labels).e)
