import numpy as np
import pandas as pd
import pytest
import torch

from mortnet.demography.life_table import (
    death_distribution,
    dying_probability,
    gini,
    life_expectancy,
    log_rate_of,
)

ABRIDGED = [0, 1, *range(5, 90, 5)]


def expectancy(rates, ages, sex=None, last=np.inf):
    widths = [*map(float, np.diff(ages)), last]
    return life_expectancy(torch.tensor(np.array(rates, dtype=float)), list(ages), widths, sex).numpy()


@pytest.mark.parametrize("ages", [range(20, 101), range(20, 101, 5), [20, 25, 35, 60], [85]])
def test_a_constant_hazard_gives_its_reciprocal(ages):
    np.testing.assert_allclose(expectancy([0.04] * len(ages), ages), 25)


def test_a_closed_table_counts_only_the_years_before_its_end():
    e = expectancy([0.04] * 7, range(55, 90, 5), last=5.0)
    np.testing.assert_allclose(e, (1 - np.exp(-0.04 * np.arange(35, 0, -5))) / 0.04)


def test_the_infant_rule_gives_the_published_example():
    lived, dying = 0.13931275, 0.00497858
    assert expectancy([0.005], [0], "male", last=1.0)[0] == pytest.approx(1 - dying + lived * dying, abs=1e-8)


def test_five_year_groups_give_the_integral_of_a_gompertz_survival_curve():
    x = np.linspace(30, 130, 100_001)
    alive = np.exp(-5e-5 / 0.095 * (np.exp(0.095 * x) - np.exp(0.095 * 30)))
    edges = [*range(0, 70_001, 5000), 100_000]
    parts = [slice(start, end + 1) for start, end in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    rates = [(alive[part][0] - alive[part][-1]) / np.trapezoid(alive[part], x[part]) for part in parts]
    assert expectancy(rates, range(30, 101, 5))[0] == pytest.approx(np.trapezoid(alive, x), abs=0.005)


@pytest.mark.parametrize("ages", [ABRIDGED, range(19)])
def test_any_rates_give_a_positive_finite_expectancy(ages):
    rates = 10 ** np.random.default_rng(0).uniform(-9, 3, (500, 19))
    rates[::3, :-1:2] = 0
    e = expectancy(rates, ages)
    assert np.isfinite(e).all()
    assert (e > 0).all()


def test_the_gradient_agrees_with_finite_differences():
    rates = torch.tensor(3e-4 * np.exp(0.07 * np.array(ABRIDGED)), requires_grad=True)
    widths = [*map(float, np.diff(ABRIDGED)), np.inf]
    assert torch.autograd.gradcheck(lambda m: life_expectancy(m, ABRIDGED, widths, "female"), rates, eps=1e-8)


@pytest.mark.parametrize(
    ("file", "sex", "within"), [("fltper_1x1", "female", 0.01), ("mltper_5x1", "male", 0.03)]
)
def test_hmds_life_expectancy_at_birth_follows_from_its_rates(shared, file, sex, within):
    table = pd.read_csv(shared / f"data/layouts/hmd/USA.{file}.txt", skiprows=2, sep=r"\s+")
    ages = [int(label.split("-")[0].rstrip("+")) for label in table["Age"].unique()]
    rates, published = (table[column].to_numpy().reshape(-1, len(ages)) for column in ("mx", "ex"))
    np.testing.assert_allclose(expectancy(rates, ages, sex)[:, 0], published[:, 0], rtol=0, atol=within)


@pytest.mark.parametrize("last_width", [5.0, np.inf])
def test_deaths_under_a_constant_hazard_are_exponential(last_width):
    ages = list(range(50, 90, 5))
    shares = death_distribution(
        torch.full((8,), 0.03, dtype=torch.float64), ages, [5.0] * 7 + [last_width], None
    )
    alive = np.exp(-0.15 * np.arange(8 if np.isinf(last_width) else 9))
    np.testing.assert_allclose(shares, -np.diff(alive, append=0))


@pytest.mark.parametrize("ages", [range(111), [0, 1, *range(5, 101, 5)], range(20, 90, 10)])
@pytest.mark.parametrize("is_open", [True, False])
def test_rates_come_back_from_their_probabilities(ages, is_open):
    ages, random = np.array(ages), np.random.default_rng(0)
    widths = [*np.diff(ages).tolist(), np.inf if is_open else 1]
    rates = torch.tensor(
        (0.05 * (ages == 0) + 2e-5 * np.exp(0.095 * ages)) * random.lognormal(0, 0.2, (9, len(ages)))
    )
    table = ages.tolist(), widths, "female"
    back = log_rate_of(dying_probability(rates, *table).log(), *table)
    np.testing.assert_allclose(back.exp(), rates[:, : len(ages) - is_open], rtol=1e-8)


@pytest.mark.parametrize(("first", "width", "end"), [(0, 1, None), (0, 5, None), (30, 1, None), (20, 1, 90)])
def test_gini_is_that_of_a_gompertz_lifetime(first, width, end):
    fine = np.arange(first, end or 130, 0.001)
    alive = np.exp(-5e-4 * (np.exp(0.09 * fine) - np.exp(0.09 * first)))
    lifetimes = fine[np.searchsorted(-alive, -np.linspace(0, 1, 4001)[1::2]).clip(max=len(fine) - 1)]
    expected = np.abs(lifetimes[:, None] - lifetimes).mean() / (2 * lifetimes.mean())
    ages = list(range(first, end or 101, width))
    starts = (np.array(ages) - first) * 1000
    rates = -np.diff(alive[starts], append=alive[-1]) / (np.add.reduceat(alive, starts) / 1000)
    widths = [width] * (len(ages) - 1) + [width if end else np.inf]
    assert gini(torch.tensor(rates), ages, widths, None).item() == pytest.approx(expected, rel=0.005)


def test_a_constant_hazard_has_a_gini_of_one_half():
    assert gini(torch.tensor([0.02]), [0], [np.inf], None).item() == pytest.approx(0.5)
