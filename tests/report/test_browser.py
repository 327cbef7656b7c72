"""The pages in headless Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.support import three_regions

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


def test_the_reader_chooses_population_cause_and_age_and_reads_a_value_off_the_chart(opened, regions):
    forecast, path = regions
    page, one = opened(path), forecast["west", "male"]
    page.select_option("#population", label="West, males")
    page.select_option("#cause", label="Cause 1")
    page.select_option("#age", label="63")
    rates = one.to_frame().query("cause == 'cause 1' and age == 63")["rate"]
    np.testing.assert_allclose(drawn(page, "rates", "Forecast"), 1e5 * rates, rtol=1e-6)
    assert "West, males · Cause 1 · Age 63" in page.inner_text("figure:has(#rates) figcaption")

    area = page.locator("#expectancy .nsewdrag")
    area.hover(position={"x": area.bounding_box()["width"] - 3, "y": 50}, force=True)
    last = one.life_expectancy(63).iloc[-1]
    said = page.locator("#expectancy .hoverlayer .legend").text_content()
    assert f"{last['e']:.2f} (95%: {last['lower']:.2f} to {last['upper']:.2f})" in said


def test_labels_stay_text_in_the_choices_and_the_charts(opened, regions):
    page = opened(regions[1])
    page.select_option("#population", label=f"{ODD}, males")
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
    gain = forecast.scenario("cancer", -0.3).gain(65)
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
