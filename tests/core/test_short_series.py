"""The pandemic in series that begin just before it, or that come in periods of several years."""

import pytest

import mortnet as mn
from tests.nations import PANDEMIC, nation


def in_periods(table, first=1973):
    start = (table["year"] - first) // 5 * 5 + first
    summed = table.assign(year=start).groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()
    return mn.read(summed.assign(year=[f"{year}-{year + 4}" for year in summed["year"]]))


def annuity(model, data, **options):
    return mn.fit(model, data, **options).forecast(5, paths=20).annuity(65, 0.03)["value"][0]


@pytest.mark.parametrize("first", [2018, 2019, 2020])
@pytest.mark.parametrize("model", ["local_trend", "lc"])
def test_a_series_that_begins_at_the_pandemic_warns_and_has_no_negative_excess(model, first):
    with pytest.warns(mn.MortnetWarning, match="trend and pandemic cannot be told apart"):
        fit = mn.fit(model, mn.read(nation(range(first, 2025), excess=PANDEMIC)))
    excess = fit.summary().get("shocks", {}).get("excess_deaths", {})
    assert all(excess.get(str(year), 0) >= 0 for year in PANDEMIC)


def test_a_period_that_holds_the_pandemic_is_a_shock():
    table = nation(range(1973, 2023), excess=PANDEMIC)
    assert mn.fit("local_trend", in_periods(table)).summary()["shocks"]["years"] == [2018]
    yearly = annuity("local_trend", mn.read(table))
    with pytest.warns(mn.MortnetWarning):
        untreated = annuity("local_trend", in_periods(table), shocks="none")
    assert abs(annuity("local_trend", in_periods(table)) - yearly) < abs(untreated - yearly) / 2


def test_a_model_that_leaves_such_a_period_in_its_trend_warns():
    with pytest.warns(mn.MortnetWarning, match="the period 2018-2022 holds years of the pandemic"):
        mn.fit("lc", in_periods(nation(range(1973, 2023), excess=PANDEMIC)))


def test_naming_an_old_shock_does_not_silence_the_warning_of_a_recent_one():
    with pytest.warns(mn.MortnetWarning, match="mortality in 2020-2022 was up to"):
        mn.fit("lc", mn.read(nation(range(1995, 2023), excess=PANDEMIC)), shocks=2000)


@pytest.mark.filterwarnings("ignore::mortnet.MortnetWarning")
def test_us_males_in_periods_are_valued_as_from_yearly_data(shared):
    yearly = mn.read(
        shared / "data/recent/USA/Deaths_1x1.txt.gz", sex="male", ages=(50, 110), years=(1973, 2022)
    )
    assert annuity("auto", in_periods(yearly.to_frame())) == pytest.approx(annuity("auto", yearly), rel=0.01)
