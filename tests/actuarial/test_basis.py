from pathlib import Path

import numpy as np
import pandas as pd
import pymort
import pytest

import mortnet as mn
from tests.actuarial.books import makeham
from tests.support import region_table, wandering

pytestmark = pytest.mark.may_warn("truncated")

SOA = Path(pymort.__file__).parent / "table_xml"


@pytest.fixture(scope="module")
def forecast():
    table = region_table({"a": wandering(2, 30, 20, cohort=0)}, 1e6, ages=range(60, 90))
    return mn.fit("lc", mn.read(table.drop(columns="region"))).forecast(6, paths=40)


def wide(table, column):
    return table.pivot(index="age", columns="year", values=column)


def test_pri_2012_under_mp_2020_gives_the_known_annuity():
    basis = mn.basis(SOA / "t3534.xml", 2012, SOA / "t3610.xml")
    assert basis.life_table(2020).query("age == 65")["q"].item() == pytest.approx(0.01113564, abs=6e-9)
    assert basis.annuity(65, 0.04, year=2020)["value"].item() == pytest.approx(13.782172, abs=6e-7)
    both = mn.basis(
        {"male": SOA / "t3534.xml", "female": SOA / "t3533.xml"},
        2012,
        {"male": SOA / "t3610.xml", "female": SOA / "t3609.xml"},
    )
    male, female = both.annuity(65, 0.04, year=2020)["value"]
    assert male == pytest.approx(13.782172, abs=6e-7) and female > male


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_improvements_are_the_changes_of_q_from_where_the_forecast_starts(forecast, jump_off):
    ahead = forecast.fit.forecast(6, paths=40, jump_off=jump_off)
    start = (forecast.fit if jump_off == "fitted" else ahead).life_table(2019)
    q, table = wide(pd.concat([start, ahead.life_table()]), "q").to_numpy(), ahead.improvements()
    assert [*table] == ["year", "age", "improvement", "lower", "upper", "trend", "shock"]
    np.testing.assert_allclose(wide(table, "improvement"), 1 - q[:, 1:] / q[:, :-1], atol=1e-12)
    paths = ahead.sample_paths().sum(2).numpy()
    paths = paths / (1 + paths / 2)
    np.testing.assert_allclose(
        wide(table, "upper")[2022], np.quantile(1 - paths[:, 2] / paths[:, 1], 0.975, axis=0), atol=1e-12
    )


def test_our_xtbml_is_read_by_pymort_and_as_a_scale_gives_the_rebased_forecast(forecast):
    forecast.save_improvements("scale.xml", (2016, 2030))
    read, ours = (
        pymort.MortXML.from_path("scale.xml"),
        wide(forecast.improvements((2016, 2030)), "improvement"),
    )
    assert read.ContentClassification.ContentType == "Projection Scale"
    assert [(axis.MinScaleValue, axis.MaxScaleValue) for axis in read.Tables[0].MetaData.AxisDefs] == [
        (60, 89),
        (2016, 2030),
    ]
    np.testing.assert_allclose(read.Tables[0].Values["vals"], ours.to_numpy().ravel(), atol=1e-10)
    base = makeham(range(60, 90))
    expected = base["qx"].to_numpy()[:-1, None] * (1 - ours.to_numpy()[:-1]).cumprod(1)
    for carried in (forecast.rebased(base, 2015), mn.basis(base, 2015, "scale.xml")):
        q = wide(carried.life_table((2016, 2030)), "q").to_numpy()
        np.testing.assert_allclose(q[:-1], expected, rtol=1e-8)
        np.testing.assert_allclose(q[-1], 1)


@pytest.mark.may_warn("table_ends")
def test_a_forecast_rebased_on_its_own_table_is_itself_on_every_path_and_under_a_scenario(forecast):
    rebased = forecast.rebased(forecast.fit.life_table(2010).rename(columns={"q": "qx"})[["age", "qx"]], 2010)
    assert isinstance(rebased, mn.Forecast) and rebased.causes == ("all",)
    np.testing.assert_allclose(rebased.upper[0], forecast.upper[-1], rtol=1e-9)
    cause = forecast.causes[0]
    pairs = [(rebased, forecast), (rebased.scenario(cause, -0.3), forecast.scenario(cause, -0.3))]
    for ours, theirs in pairs:
        pd.testing.assert_frame_equal(ours.annuity(62, 0.03), theirs.annuity(62, 0.03), rtol=1e-9)
    pd.testing.assert_frame_equal(rebased.improvements(), forecast.improvements(), rtol=1e-7)
    np.testing.assert_allclose(rebased.fit.forecast(2, paths=20).rate[0], forecast.rate[-1, :, :2], rtol=1e-9)


def test_beyond_the_forecasts_ages_the_improvement_falls_to_none_at_110(forecast):
    with pytest.warns(mn.MortnetWarning, match="beyond 89"):
        rates = wide(forecast.rebased(makeham(range(60, 121)), 2019).improvements(), "improvement")[2022]
    np.testing.assert_allclose(
        np.log1p(-rates[[96, 110, 115]]), np.log1p(-rates[89]) * np.array([2 / 3, 0, 0]), atol=1e-12
    )


@pytest.mark.may_warn("base_ages")
def test_each_sex_gets_its_own_base_table():
    rates = {("a", sex): wandering(1, 8, 12, k) for k, sex in enumerate(("female", "male"))}
    forecast = mn.fit("lc", mn.read(region_table(rates, 1e5).drop(columns="region"), by="sex")).forecast(
        3, paths=20
    )
    base = makeham(range(60, 100))[:-1]
    sides = pd.DataFrame({"age": base["age"], "Females": base["qx"] / 2, "Males": base["qx"]})
    rebased = forecast.rebased(sides, 2013)
    assert rebased.labels == (("female",), ("male",)) and rebased.rate.shape == (2, 1, 39, 3)
    np.testing.assert_allclose(rebased.life_table(2013)["q"], [*sides["Females"], *sides["Males"]], rtol=1e-9)
    with pytest.raises(mn.MortnetError, match="is for the sex male, and the rates are for the sex female"):
        forecast["female"].rebased(SOA / "t3534.xml", 2011)


def test_a_scale_may_be_long_wide_or_by_age_alone():
    base, rates = (
        makeham(range(60, 70)),
        pd.DataFrame({"age": [62, 63], "2001": [0.01, 0.02], "2002": [0.03, -0.01]}),
    )
    long = rates.melt("age", var_name="year", value_name="improvement")
    rates.to_csv("scale.csv", index=False)
    for scale in (rates, long, "scale.csv"):
        q = mn.basis(base, 2000, scale).life_table(2003)["q"]
        np.testing.assert_allclose((q / base["qx"])[[0, 8]], [0.99 * 0.97**2, 0.98 * 1.01**2])
    flat = mn.basis(base, 2000, pd.DataFrame({"age": [60], "improvement": 0.02})).life_table(2010)["q"]
    assert flat[3] == pytest.approx(base["qx"][3] * 0.98**10)


@pytest.mark.parametrize(
    ("table", "scale", "message"),
    [
        (makeham().drop(index=5), None, "lacks age 25"),
        (makeham().assign(qx=lambda rows: 1000 * rows["qx"]), None, "qx must be above 0 and at most 1"),
        (pd.concat([makeham()] * 2), None, "has a row already"),
        (SOA / "t3610.xml", None, "not a table of mortality"),
        (SOA / "t3534.xml", SOA / "t3533.xml", "not a scale of improvements"),
        (SOA / "t3534.xml", SOA / "t3609.xml", "is for the sex female"),
        (makeham(), pd.DataFrame({"age": [60], "improvement": 1.5}), "write 0.015"),
        (makeham(), pd.DataFrame({"age": [60], "year": 2020, "improvement": 0.01}), "needs it from 2013"),
    ],
)
def test_a_wrong_table_or_scale_is_refused(table, scale, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.basis(table, 2012, scale)


def test_damaged_xml_is_refused():
    for text, message in (
        ((SOA / "t3534.xml").read_bytes()[:900], "damaged XML"),
        (b'<?xml version="1.0"?><!DOCTYPE a []><a/>', "document type"),
    ):
        Path("table.xml").write_bytes(text)
        with pytest.raises(mn.MortnetError, match=message):
            mn.basis("table.xml", 2012)
