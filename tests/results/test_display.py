"""A result's repr, HTML, chart and labelled arrays."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mortnet as mn
from tests.nations import PANDEMIC, base_table, by_cause, nation, scheme, stacked

CAUSES = (("stroke", 0.3), ("<b>heart</b>", 0.7))


@pytest.fixture(scope="module")
def fit():
    return mn.fit("lc", mn.read(by_cause(nation(), CAUSES)))


@pytest.fixture(scope="module")
def regions():
    tables = {"west": nation(), "east": nation(range(1998, 2017), seed=1)}
    return mn.fit("lc", mn.read(stacked("region", tables), by="region"))


def test_a_scenario_and_a_base_table_print_unlike_their_baseline(fit, regions):
    forecast = fit.forecast(5, paths=20)
    scenario = forecast.scenario("stroke", -0.3)
    (name,) = scenario.summary()["scenarios"]
    assert repr(forecast) == "Forecast(2020 to 2024, 95% intervals)"
    assert repr(scenario) == f"Forecast(2020 to 2024, 95% intervals; scenario: {name})"
    assert name in scenario._repr_html_() and "scenario" not in forecast._repr_html_()
    assert repr(forecast.rebased(base_table(), 2015)).endswith("; on a base table)")
    assert "; scenario: " in repr(regions.forecast(5, paths=20).scenario("all", -0.1))


def test_the_html_of_a_fit_has_its_facts_and_keeps_labels_as_text(fit, regions):
    page = fit._repr_html_()
    assert all(words in page for words in ("Fit of lc", "60 to 100+", "1995 to 2019", "&lt;b&gt;heart"))
    assert "<b>" not in page + fit.forecast(paths=20).scenario("<b>heart</b>", -0.1)._repr_html_()
    assert "2 by region" in regions._repr_html_() and "1998 to 2016" in regions["east"]._repr_html_()
    assert "Reference" in mn.fit("lc", mn.read(scheme()), reference=mn.read(nation()))._repr_html_()


def test_the_html_lists_the_warnings_and_raises_none_of_its_own():
    table = nation(range(1995, 2022), excess=PANDEMIC, ages=range(60, 80), is_open=False)
    with pytest.warns(mn.MortnetWarning):
        fit = mn.fit("lc", mn.read(table))
        forecast = fit.forecast(paths=20)
    assert "<li>mortality in 2020" in fit._repr_html_()
    assert "Forecast of lc" in forecast._repr_html_()


def test_a_dataset_has_the_arrays_in_their_own_order(fit):
    forecast = fit.forecast(5, paths=20, level=80)
    dataset = forecast.to_xarray()
    assert dataset["rate"].dims == ("cause", "age", "year")
    assert dataset["cause"].values.tolist() == list(forecast.causes)
    assert (dataset.attrs["model"], dataset.attrs["level"]) == ("lc", 80)
    for name in ("rate", "lower", "upper"):
        assert_array_equal(dataset[name], getattr(forecast, name))
    fitted = fit.to_xarray()["rate"].sel(cause=list(fit.data.causes))
    np.testing.assert_allclose(np.log(fitted), fit.log_rates(fit.data.years.tolist()).detach())


def test_a_dataset_of_several_populations_has_nan_in_the_years_that_one_lacks(regions):
    east = regions.to_xarray()["rate"].sel(region="east")
    assert east.dropna("year")["year"].values.tolist() == [*range(1998, 2017)]
    forecast = regions.forecast(3, paths=20)
    assert_array_equal(forecast.to_xarray()["rate"].sel(year=forecast.years), forecast.rate)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("life_expectancy", {"age": 65}), ("rates", {"cause": "stroke"}), ("age_profile", {})],
)
def test_a_forecast_draws_the_chart_of_that_name(fit, kind, options):
    forecast = fit.forecast(5, paths=20)
    found, expected = forecast.plot(kind, **options), getattr(mn.plots, kind)(forecast, **options)
    assert found.axes[0].lines
    for line, other in zip(found.axes[0].lines, expected.axes[0].lines, strict=True):
        assert_array_equal(line.get_xydata(), other.get_xydata())


def test_a_fit_draws_its_residuals(fit):
    found, expected = fit.plot(cause="stroke"), mn.plots.residuals(fit, "stroke")
    assert_array_equal(*(figure.axes[0].collections[0].get_array() for figure in (found, expected)))


def test_an_unknown_chart_or_option_is_refused(fit):
    with pytest.raises(mn.MortnetError, match="unknown chart 'rates'"):
        fit.plot("rates")
    with pytest.raises(mn.MortnetError, match="colour"):
        fit.forecast(paths=20).plot(colour="red")
