"""The pages in headless Chromium."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.support import poisson_population, three_regions, wandering

pytestmark = pytest.mark.may_warn("truncated")

ODD = "<b>east</b> & </script>"


@pytest.fixture(scope="module")
def browser():
    names = os.environ.get("MORTNET_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"
    if (program := next(filter(None, map(shutil.which, filter(None, names))), None)) is None:
        pytest.skip("Chromium is not on the PATH; MORTNET_CHROMIUM names one elsewhere")
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright, of the extra dev, is absent")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser):
    """Opens a page offline, and in the end checks that it raised no error and asked for no other file."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1100, "height": 900}), []

    def open_page(path):
        page, address = context.new_page(), Path(path).resolve().as_uri()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda to: to.url.startswith((address, "data:", "blob:")) or faults.append(to.url))
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_page
    context.close()
    assert faults == []


@pytest.fixture(scope="module")
def regions(tmp_path_factory):
    data = mn.read(three_regions(2, 8, 12, sexes=True).replace({"east": ODD}), by=["region", "sex"])
    forecast, path = (
        mn.fit("lc_svd", data).forecast(4, paths=20),
        tmp_path_factory.mktemp("page") / "page.html",
    )
    mn.save_report(forecast, path)
    return forecast, path


def drawn(page, chart, name):
    return page.evaluate(
        "([id, name]) => document.getElementById(id).data.find(t => t.name === name).y", [chart, name]
    )


def pointed_at(page, chart, x, y):
    """Return the label that appears when the pointer is at a point of a chart."""
    position = page.evaluate(
        """([id, x, y]) => {
            const { xaxis, yaxis } = document.getElementById(id)._fullLayout;
            return { x: xaxis.d2p(x), y: yaxis.d2p(y) };
        }""",
        [chart, float(x), float(y)],
    )
    page.locator(f"#{chart} .nsewdrag").hover(position=position, force=True)
    return page.locator(f"#{chart} .hovertext").text_content()


def test_the_reader_chooses_population_cause_and_age_and_reads_a_value_off_the_chart(opened, regions):
    forecast, path = regions
    page, one = opened(path), forecast["west", "male"]
    page.select_option("[name=population]", label="West, males")
    page.select_option("[name=cause]", label="Cause 1")
    page.select_option("[name=age]", label="63")
    rates = one.to_frame().query("cause == 'cause 1' and age == 63")["rate"]
    np.testing.assert_allclose(drawn(page, "rates", "Forecast"), 1e5 * rates, rtol=1e-6)
    assert "West, males · Cause 1 · Age 63" in page.inner_text("figure:has(#rates) figcaption")

    last = one.life_expectancy(63).iloc[-1]
    said = pointed_at(page, "expectancy", last["year"], last["e"])
    assert (
        said
        == f"Forecast{last['year']:.0f}: {last['e']:.2f} (95%: {last['lower']:.2f} to {last['upper']:.2f})"
    )


def test_pointing_at_the_last_observed_year_shows_no_forecast(opened, regions):
    page = opened(regions[1])
    year = int(regions[0].years[0]) - 1
    said = pointed_at(page, "rates", year, drawn(page, "rates", "Observed")[-1])
    assert re.fullmatch(rf"Observed{year}: [\d,.]+", said)


def test_a_region_is_drawn_beside_its_whole_on_axes_that_stay(opened, regions):
    forecast, path = regions
    page = opened(path)
    ranges = set()
    for region in ("West, males", "North, females"):
        page.select_option("[name=population]", label=region)
        assert page.locator("[name=population]").last.input_value() == region
        ranges.add(
            page.evaluate("""() => JSON.stringify(["expectancy", "rates", "profile", "split"].map(
                (id) => document.getElementById(id)._fullLayout.yaxis.range))""")
        )
    assert len(ranges) == 1
    whole = forecast["all", "female"].life_expectancy(65)["e"]
    np.testing.assert_allclose(drawn(page, "expectancy", "All females")[-len(whole) :], whole, rtol=1e-6)


@pytest.mark.may_warn("few_deaths")
def test_years_without_deaths_stay_in_view(opened):
    data = poisson_population(wandering(), 40)
    mn.save_report(mn.fit("local_trend", data).forecast(2, paths=20), "page.html")
    page = opened("page.html")
    assert 0 in drawn(page, "rates", "Observed")
    assert page.locator("#rates .scatterlayer .point").count() == len(data.years)
    axis = page.evaluate("() => document.getElementById('rates').layout.yaxis")
    assert axis["type"] == "linear" and axis["range"][0] < 0
    assert len(drawn(page, "profile", "No deaths")) == (data.deaths[0, :, -1] == 0).sum() > 0


def test_the_charts_of_a_scheme_and_of_a_projection_are_drawn(opened):
    mn.simulate(members=1500).to_csv("members.csv", index=False)
    mn.simulate().all_causes().to_frame().to_csv("nation.csv", index=False)
    words = (
        "reference.path=nation.csv model=lc paths=20 rating=[amount,postcode_band] portfolio.interest=0.03"
    )
    assert (
        main(["members.csv", *words.split(), "portfolio.date=2019-12-31", "projection.population=last"]) == 0
    )
    page = opened("results/report.html")
    np.testing.assert_allclose(
        drawn(page, "cash_flows", "Payments"), pd.read_csv("results/cash_flows.csv")["payments"]
    )
    deaths = pd.read_csv("results/projected_deaths.csv").query("sex == 'all'")["deaths"]
    np.testing.assert_allclose(drawn(page, "deaths", "All causes"), deaths)
    assert page.locator("#expectancy .legendtext").all_text_contents() == ["Fitted", "Forecast"]
    assert all(page.locator(f"#{name} .point").count() for name in ("ratio", "rating", "rating1", "pyramid"))
    assert page.locator("[name=age] option").first.inner_text().startswith("60")


def test_labels_stay_text_in_the_choices_and_the_charts(opened, regions):
    page = opened(regions[1])
    page.select_option("[name=population]", label=f"{ODD}, males")
    assert ODD in page.inner_text("figure:has(#rates) figcaption")
    assert any(tick.startswith(ODD) for tick in page.locator("#ranking .ytick").all_text_contents())
    assert page.locator("b").count() == 0


def test_the_page_fits_a_phone_and_prints_whole(opened, regions):
    page = opened(regions[1])
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
    page.set_viewport_size({"width": 1100, "height": 900})
    page.evaluate("""() => addEventListener("beforeprint", () => {
        window.widths = Array.from(document.querySelectorAll(".main-svg"), (svg) => svg.width.baseVal.value);
    })""")
    assert page.pdf(format="A4").startswith(b"%PDF")
    assert set(page.evaluate("() => widths")) == {330, 680}


def test_a_scenario_and_a_search_have_their_charts(opened, small):
    small.to_frame().to_csv("causes.csv", index=False)
    words = "model=lc_svd model.grid.rank=[1,2] paths=20 horizon=3 scenario.cause=cancer scenario.change=-0.3"
    assert main(["tune", "causes.csv", *words.split()]) == 0
    page, forecast = opened("results/report.html"), mn.load("results/model.ckpt").forecast(3, paths=20)
    gain = forecast.scenario("cancer", -0.3).gain(50)
    np.testing.assert_allclose(drawn(page, "scenario", "Scenario"), gain["e"], rtol=1e-6)
    np.testing.assert_allclose(drawn(page, "gain", "Gain"), gain["gain"], atol=1e-5)
    assert page.locator("#search .point").count() > 1

    mn.save_report(forecast.scenario("cancer", -0.3), "page.html")
    np.testing.assert_allclose(drawn(opened("page.html"), "gain", "Gain"), gain["gain"], atol=1e-5)


def test_a_backtest_draws_each_models_errors_under_its_plain_name(opened, small):
    small.to_frame().to_csv("causes.csv", index=False)
    assert main(["backtest", "causes.csv", "models=[lc_svd,lc]", "horizon=2", "intervals=false"]) == 0
    scores = mn.backtest("lc", small, horizon=2, intervals=False).to_frame().query("metric == 'log_mse'")
    np.testing.assert_allclose(
        drawn(opened("results/report.html"), "errors", "Lee-Carter"), 1e3 * scores["value"]
    )
