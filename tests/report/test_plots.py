from pathlib import Path

import numpy as np
import pytest

import mortnet as mn
from tests.support import poisson_population, wandering


@pytest.fixture(scope="module")
def forecast(small):
    return mn.fit("lc", small).forecast(4, paths=50)


def test_the_fans_draw_the_numbers_of_the_forecast(forecast):
    drawn = mn.plots.life_expectancy(forecast, 65).axes[0].lines
    np.testing.assert_allclose(drawn[0].get_ydata(), mn.life_table(forecast.fit.data).query("age == 65")["e"])
    np.testing.assert_allclose(drawn[1].get_ydata(), forecast.life_expectancy(65)["e"])
    np.testing.assert_allclose(
        mn.plots.rates(forecast, "cancer").axes[0].lines[1].get_ydata(), 1e5 * forecast.rate[0, 0]
    )
    np.testing.assert_allclose(
        mn.plots.age_profile(forecast).axes[0].lines[1].get_ydata(), 1e5 * forecast.rate[-1, :, -1]
    )


def test_the_residual_map_holds_the_deviance_residuals_of_the_fit(forecast):
    drawn = mn.plots.residuals(forecast.fit, "cancer").axes[0].collections[0].get_array()
    table = forecast.fit.tables()["residuals"].query("cause == 'cancer'")
    np.testing.assert_allclose(drawn, table.pivot(index="age", columns="year", values="residual"), atol=1e-6)


def test_the_bars_of_a_decomposition_add_up_with_any_number_of_causes_and_ages():
    table = mn.fit("lc_svd", poisson_population(wandering(14, 33) - 2)).decomposition()
    bars = mn.plots.decomposition(table).axes[0].containers
    assert len(bars) == 10
    assert sum(each.datavalues.sum() for each in bars) == pytest.approx(table["contribution"].sum())


@pytest.mark.may_warn("not_converged", "truncated")
@pytest.mark.parametrize(
    ("model", "title"),
    [
        ("auto", "Weights of the members"),
        (mn.models.CPD(rank=2), "Factor cause"),
        (mn.models.GroupMCP(bases=["constant", "linear"]), "Penalty path: cause"),
        ("coda", "Choice of kappa"),
        ("coherent_spline", "The causes' sum less the modelled total"),
        (mn.models.Autoencoder(max_epochs=10), "Sensitivities: cause 1"),
        ("apc", "Factor cohort"),
    ],
)
def test_each_kind_of_model_has_its_own_picture(model, title):
    forecast = mn.fit(model, poisson_population(wandering(2, 8, 15))).forecast(2, paths=20)
    assert any(each.startswith(title) for each in mn.plots.model(forecast))


def test_a_tuning_and_a_backtest_are_drawn_from_their_scores(small):
    tuning = mn.tune("lc_svd", small, 2, grid={"rank": [1, 2, 3], "extrapolation": ["drift", "linear"]})
    line = mn.plots.cross_validation(tuning).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), tuning.to_frame().groupby("rank")["score"].min())
    assert (
        min(mn.plots.cross_validation(tuning, "extrapolation").axes[0].lines[0].get_ydata()) == tuning.score
    )
    backtest = mn.backtest("lc_svd", small, horizon=2, intervals=False)
    np.testing.assert_allclose(
        mn.plots.errors(backtest, "kld").axes[0].lines[0].get_ydata(),
        backtest.to_frame().query("metric == 'kld'")["value"],
    )
    with pytest.raises(mn.MortnetError, match="unknown metric"):
        mn.plots.errors(backtest, "coverage")


@pytest.mark.may_warn("not_converged", "truncated")
def test_a_saved_report_needs_no_other_file_and_owns_up_to_a_scenario_and_to_not_converging():
    fit = mn.fit(mn.models.LeeCarter(max_iterations=1), poisson_population(wandering()))
    forecast = fit.forecast(3, paths=20).scenario("all", -0.1)
    mn.save_report(forecast, "page.html")
    page = Path("page.html").read_text()
    assert page.count(' src="') == page.count(' src="data:image/png') > 0 and ' href="' not in page
    answer = f"{forecast.gain(60)['gain'].iloc[-1]:+.2f} years"
    assert (
        page.index("did not converge")
        < page.index("All causes -10% at once")
        < page.index(answer)
        < page.index("<figure")
    )


def test_a_backtest_of_more_models_than_colours_names_each_line():
    models = {f"model {i}": "lc_svd" for i in range(22)}
    data = poisson_population(wandering(ages=3, years=5))
    figure = mn.plots.errors(mn.backtest(models, data, (2003, 2003), 1, intervals=False))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [*models]
    assert len({(line.get_color(), line.get_marker()) for line in figure.axes[0].lines}) == 22


def test_the_map_of_influence_draws_the_table(small):
    forecast = mn.fit("lc_svd", small.all_causes()).forecast(2, paths=20)
    table = forecast.influence(65, 0.03)
    (mesh,) = mn.plots.influence(table).axes[0].collections
    np.testing.assert_allclose(mesh.get_array()[:, -1], table.query("year == 2019")["influence"])
