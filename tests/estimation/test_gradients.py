"""`fit.log_rates` for the filters, the ensemble and a user's model, and through the adjustments."""

import numpy as np
import pytest
import torch

import mortnet as mn
from mortnet.models import Auto, LocalTrend
from tests.models.refit_slopes import cohort_annuity, slopes, with_counts, with_gaps
from tests.nations import PANDEMIC, by_cause, nation, scheme, stacked
from tests.own_models import CellLine, Gompertz, SharedTrend

AGES = range(70, 86)
YEARS = range(2000, 2025)
FUTURE = torch.arange(2025.0, 2035.0, dtype=torch.float64)


def table(**options):
    return nation(YEARS, ages=AGES, is_open=False, **options)


@pytest.fixture(scope="module")
def pandemic():
    return mn.read(table(excess=PANDEMIC))


@pytest.fixture(scope="module")
def fit(pandemic):
    return mn.fit("local_trend", pandemic)


def assert_agree(pair, tolerance=1e-3):
    gradient, difference = pair
    assert gradient == pytest.approx(difference, rel=tolerance) and difference != 0


def test_without_keywords_the_log_rates_are_the_models(fit):
    assert torch.equal(fit.log_rates(FUTURE), fit.model(FUTURE))


@pytest.mark.parametrize("moved", ["deaths", "exposure", "long_run"])
@pytest.mark.parametrize("kind", [Auto, LocalTrend])
def test_a_trend_has_the_slopes_of_refits_through_a_pandemic(pandemic, kind, moved):
    assert_agree(slopes(kind, pandemic, moved, long_run=0.015))


@pytest.mark.parametrize("moved", ["damping", "agility", "rise_damping"])
def test_the_local_trend_has_the_slopes_of_refits_in_its_other_settings(moved):
    rising = mn.read(table(excess={year: 0.03 * (year - 2000) for year in YEARS}))
    assert_agree(slopes(LocalTrend, rising, moved, follow_cohorts=True, agility=1.0, rise_damping=0.2))


@pytest.mark.may_warn("gaps")
def test_auto_has_the_slope_of_refits_by_cause_and_with_gaps():
    assert_agree(slopes(Auto, with_gaps(mn.read(by_cause(table()))), "deaths"))


@pytest.mark.parametrize("kind", [Auto, SharedTrend, LocalTrend])
def test_several_populations_have_the_slope_of_refits(kind):
    regions = {"north": table(excess=PANDEMIC), "south": table(people=2e4, seed=1, excess=PANDEMIC)}
    data = mn.read(stacked("region", regions), by="region")
    assert_agree(slopes(kind, data, "deaths", step=3e-4, options={"shocks": "auto"}), 0.02)


def test_a_users_model_has_the_slope_of_refits_with_no_code_of_its_own():
    assert_agree(slopes(Gompertz, mn.read(table()), "deaths", step=1e-2), 0.02)


def test_other_deaths_give_the_fit_to_those_deaths(fit, pandemic):
    deaths = pandemic.deaths * np.linspace(1.0, 1.02, len(YEARS))
    expected = mn.fit("local_trend", with_counts(pandemic, deaths=deaths)).model(FUTURE)
    torch.testing.assert_close(fit.log_rates(FUTURE, deaths=torch.tensor(deaths)), expected)


@pytest.mark.parametrize(("key", "value"), [("half_life", 2.0), ("lasting", 0.3)])
def test_the_fading_of_a_shock_has_the_slope_of_refits(pandemic, key, value):
    data = pandemic.select(years=(2000, 2021))
    given = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    mn.fit("local_trend", data).log_rates([2023], shock={key: given}).sum().backward()
    refits = (mn.fit("local_trend", data, shock={key: value + step}) for step in (1e-5, -1e-5))
    above, below = (each.log_rates([2023]).sum().item() for each in refits)
    assert_agree((given.grad.item(), (above - below) / 2e-5))


def test_a_scheme_has_the_slopes_of_refits_in_its_own_deaths_and_in_its_references(pandemic):
    own = mn.read(scheme(ages=range(72, 84), years=range(2014, 2024)))
    assert_agree(slopes(LocalTrend, own, "deaths", options={"reference": pandemic}))

    deaths = torch.tensor(pandemic.deaths, requires_grad=True)
    fit = mn.fit("local_trend", own, reference=pandemic)
    fit.log_rates(FUTURE, reference={"deaths": deaths}).sum().backward()
    change = pandemic.deaths * np.random.default_rng(0).normal(size=deaths.shape)
    nations = (with_counts(pandemic, deaths=pandemic.deaths + step * change) for step in (1e-5, -1e-5))
    above, below = (mn.fit("local_trend", own, reference=each).model(FUTURE).sum().item() for each in nations)
    assert_agree(((deaths.grad.numpy() * change).sum(), (above - below) / 2e-5))


@pytest.mark.may_warn("not_converged", "untreated_shock")
def test_a_model_that_stops_short_of_a_minimum_refuses_by_name(pandemic):
    fit = mn.fit(CellLine(), pandemic, trainer={"max_epochs": 1})
    with pytest.raises(mn.MortnetError, match=r"CellLine.*mini-batches"):
        fit.log_rates(FUTURE, deaths=torch.tensor(pandemic.deaths, requires_grad=True))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"deaths": torch.ones(2, 3)}, r"shape of the fit's own, \[1, 16, 25\], not \[2, 3\]"),
        ({"deaths": -torch.ones(1, 16, 25)}, "deaths must be finite and not negative"),
        ({"exposure": torch.zeros(16, 25)}, "exposure must be finite and positive"),
        ({"follow_cohorts": torch.tensor(1.0)}, "follow_cohorts is a discrete setting"),
        ({"dumping": 0.1}, "unknown local_trend setting"),
        ({"damping": torch.ones(2)}, "damping must be one number"),
        ({"damping": 5.0}, "damping must be"),
        ({"reference": {"deaths": 1}}, "this fit has no reference"),
        ({"shock": {"frequency": 0.1}}, "unknown key of shock"),
    ],
)
def test_an_unsuitable_input_is_refused_by_name(fit, keywords, message):
    with pytest.raises(mn.MortnetError, match=message):
        fit.log_rates(FUTURE, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("moved", ["deaths", "long_run"])
@pytest.mark.parametrize("kind", [Auto, LocalTrend])
@pytest.mark.parametrize("country", ["ISL", "USA"])
def test_a_real_country_has_the_slopes_of_refits_through_the_pandemic(shared, country, kind, moved):
    file = shared / "data/recent" / country / "Deaths_1x1.txt.gz"
    data = mn.read(file, sex="male", ages=(40, 95), years=(1970, 2023))
    assert_agree(slopes(kind, data, moved, value=cohort_annuity, steps=30, long_run=0.015), 0.02)
