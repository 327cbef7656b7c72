import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

import mortnet as mn
from mortnet.demography import (
    LifeTable,
    annuity,
    arriaga,
    arriaga_by_cause,
    extended_ages,
    insurance,
    kannisto,
    single_ages,
)

AGES, WIDTHS = (0, 1, *range(5, 90, 5)), (1, 4, *[5] * 16, np.inf)


def tensor(values):
    return torch.tensor(np.array(values, dtype=float))


def gompertz(ages=AGES, widths=WIDTHS, seed=0):
    middle = np.array(ages) + np.minimum(widths, 10) / 2
    return tensor(
        (5e-4 + 3e-5 * np.exp(0.095 * middle)) * np.random.default_rng(seed).uniform(0.8, 1.2, len(ages))
    )


@pytest.fixture
def preston(shared):
    """US females of 1991 (Preston, Heuveline and Guillot 2001, box 4.1), and the share of neoplasms."""
    text = (shared / "methods/lifetable.md").read_text().split("| age | all deaths |")[1].split("\n\n")[0]
    deaths, neoplasms, alive, a = tensor([line.split("|")[2:6] for line in text.splitlines()[2:]]).T
    return LifeTable(WIDTHS, torch.cat([1 - alive[1:] / alive[:-1], torch.ones(1)]), a), neoplasms / deaths


def test_the_worked_example_of_a_deleted_cause_is_matched(preston):
    table, share = preston
    deleted = table.cause_deleted(1 - share)
    found = table.e[0], table.dying_of(share)[0], deleted.l[-1], deleted.e[-1], deleted.e[0]
    assert [round(float(value), digits) for value, digits in zip(found, (4, 5, 5, 4, 4), strict=True)] == [
        78.9202,
        0.21205,
        0.52969,
        7.2828,
        82.4543,
    ]


def test_the_worked_example_of_arriagas_decomposition_is_matched(preston):
    table, share = preston
    parts = arriaga(table, table.cause_deleted(1 - share))
    np.testing.assert_allclose(
        [parts.sum(), *parts[[0, 13, 18]]], [3.534025, 0.002587, 0.457861, 0.310560], atol=1e-6
    )


def test_from_hmds_rates_life_expectancy_is_hmds_in_every_year(shared):
    file = shared / "data/layouts/hmd/USA.fltper_1x1.txt"
    theirs, ours = pd.read_csv(file, sep=r"\s+", skiprows=2), mn.life_table(mn.read(file))
    assert len(ours) == len(theirs) > 5000
    np.testing.assert_allclose(ours["e"], theirs["ex"], atol=0.01)


def test_a_constant_hazard_has_its_life_expectancy_and_as_much_disparity():
    table = LifeTable.from_rates(torch.full((8,), 0.05).double(), range(50, 90, 5), [*[5] * 7, np.inf])
    np.testing.assert_allclose(torch.stack([table.e, table.disparity, 1 / table.m]), 20)
    assert table.truncated(2).e[0] == pytest.approx(20 * (1 - np.exp(-0.5)))
    halved = table.cause_deleted(torch.full((8,), 0.5))
    np.testing.assert_allclose([*halved.l, halved.e[-1]], [*np.exp(-0.125 * np.arange(8)), 40])


def test_disparity_is_the_integral_of_minus_l_log_l():
    ages, widths, fine = range(130), [*[1] * 129, np.inf], np.linspace(0, 130, 130_001)
    hazard = 3e-5 / 0.095 * np.expm1(0.095 * fine)
    table = LifeTable.from_rates(tensor(3e-5 * np.exp(0.095 * (np.arange(130) + 0.5))), ages, widths)
    assert table.disparity[0] == pytest.approx(np.trapezoid(hazard * np.exp(-hazard), fine), rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_parts_of_a_change_add_up_and_are_finite_where_causes_cancel(seed):
    old = torch.stack([gompertz(seed=seed + k) for k in range(3)])
    new = old * tensor(np.random.default_rng(seed).uniform(0.5, 1.1, old.shape))
    new[:, 11:14] = old[:, 11:14]
    new[:, 12] += tensor([1e-3, -1e-3, 0])
    before, after = (LifeTable.from_rates(rates.sum(0), AGES, WIDTHS) for rates in (old, new))
    parts = arriaga_by_cause(before, after, new - old)
    assert parts.sum() == pytest.approx(float(after.e[0] - before.e[0]))
    assert parts[0, 12] == pytest.approx(-float(parts[1, 12])) and -0.2 < parts[0, 12] < 0
    quotient = arriaga(before, after) * (new - old) / (new - old).sum(0)
    np.testing.assert_allclose(parts[:, -1], quotient[:, -1])


def test_split_groups_keep_their_survivors_and_rise_within():
    rates = gompertz()
    split = single_ages(rates, AGES, WIDTHS)
    whole, parts = (
        LifeTable.from_rates(rates, AGES, WIDTHS),
        LifeTable.from_rates(split, range(86), [*[1] * 85, np.inf]),
    )
    np.testing.assert_allclose(parts.l[list(AGES)], whole.l)
    np.testing.assert_allclose(parts.e[list(AGES)], whole.e, atol=0.02)
    assert (split[70:75].diff() > 0).all()


def test_kannistos_law_is_the_maximum_that_scipy_finds():
    ages, exposure = np.arange(70, 106), 2e5 * np.exp(-0.0075 * np.arange(36) ** 2)
    deaths = np.random.default_rng(0).poisson(exposure * expit(-3 + 0.12 * (ages - 79.5)))

    def loss(p):
        rate = expit(p[0] + p[1] * (ages - 79.5))
        return (exposure * rate - deaths * np.log(rate))[10:].sum()

    best = minimize(loss, [-2, 0.1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12}).x
    found = kannisto(tensor(deaths / exposure), ages.tolist(), [1] * 36, tensor(exposure))
    np.testing.assert_allclose(found[25:], expit(best[0] + best[1] * (np.arange(95, 111) - 79.5)), rtol=1e-6)
    np.testing.assert_allclose(found[:25], (deaths / exposure)[:25])


def test_kannistos_law_gives_hmds_top_ages(shared):
    # The two files are of different releases, between which the later years' exposures were revised.
    theirs = mn.read(shared / "data/layouts/hmd/USA.fltper_1x1.txt", years=(1960, 1985))
    raw = mn.read(shared / "data/hmd/USA/Deaths_1x1.txt", sex="female", years=(1960, 1985))
    ours = mn.life_table(raw, kannisto=True).pivot(index="age", columns="year", values="m")
    np.testing.assert_allclose(ours.loc[95:], theirs.rates[0, 95:], rtol=2e-4)


def test_an_abridged_table_is_extended_in_single_ages():
    ages, widths = extended_ages(AGES, WIDTHS)
    assert ages == (*AGES[:-1], *range(85, 111)) and widths[-2:] == (1, np.inf)
    truth = expit(-3 + 0.12 * (np.array(AGES) - 77.5))
    found = kannisto(tensor(truth), AGES, WIDTHS, torch.full((19,), 1e6))
    np.testing.assert_allclose(found[18:], expit(-3 + 0.12 * (np.arange(85, 111) - 79.5)), rtol=1e-6)


@pytest.mark.parametrize("known", [0, 7])
@pytest.mark.parametrize(("hazard", "interest"), [(0.05, 0.03), (0.004, 0), (0.3, -0.01)])
def test_under_a_constant_hazard_values_have_their_closed_forms(hazard, interest, known):
    p, v = np.exp(-hazard), 1 / (1 + interest)
    life = torch.full((known,), 1 - p, dtype=torch.float64), interest
    whole, rest = 1 / (1 - v * p), {"open_rate": tensor(hazard)}
    cases = [
        (annuity(*life, **rest), whole),
        (annuity(*life, **rest, timing="arrears"), whole - 1),
        (annuity(*life, **rest, term=10), whole * (1 - (v * p) ** 10)),
        (annuity(*life, **rest, deferred=12), whole * (v * p) ** 12),
        (insurance(*life, **rest), v * (1 - p) * whole),
        (
            insurance(*life, **rest, term=3, deferred=2),
            v * (1 - p) * whole * (1 - (v * p) ** 3) * (v * p) ** 2,
        ),
    ]
    np.testing.assert_allclose(*zip(*cases, strict=True), rtol=1e-12)


def test_monthly_payments_follow_the_textbook_formula_for_evenly_spread_deaths():
    q, i = torch.cat([gompertz(range(60, 110), [1] * 50).clamp(max=0.9), torch.ones(1)]), 0.04
    d, i12, d12 = i / (1 + i), 12 * ((1 + i) ** (1 / 12) - 1), 12 * (1 - (1 + i) ** (-1 / 12))
    assert annuity(q, i, frequency=12) == pytest.approx((i * d * annuity(q, i) - (i - i12)) / (i12 * d12))


def test_a_curve_discounts_by_its_spot_rates_and_then_by_its_last_forward_rate():
    forward = 1.03**2 / 1.01
    expected = 1 + 1 / 1.01 + 1.03**-2 * (1 + 1 / forward + forward**-2)
    assert annuity(torch.zeros(5).double(), [0.01, 0.03]) == pytest.approx(expected)
    with pytest.raises(mn.MortnetError, match="infinite"):
        annuity(torch.zeros(5), -0.05, open_rate=torch.tensor(0.01))


def test_everything_is_differentiable_in_the_rates_for_a_batch_of_paths():
    def results(log_rate):
        rates = kannisto(log_rate.exp(), AGES, WIDTHS, torch.full((19,), 1e5))
        ages, widths = extended_ages(AGES, WIDTHS)
        table, single = LifeTable.from_rates(rates, ages, widths), single_ages(rates, ages, widths)
        deleted = table.cause_deleted(torch.full((len(ages),), 0.7))
        value = annuity(single[:, 60:-1] / (1 + single[:, 60:-1] / 2), 0.03, open_rate=single[:, -1])
        return table.disparity[:, 0] + deleted.e[:, 0] + arriaga(table, deleted)[:, 10] + value

    assert torch.autograd.gradcheck(
        results, torch.stack([gompertz(), gompertz(seed=1)]).log().requires_grad_()
    )


def test_a_runaway_rate_comes_back_from_its_table():
    rates = tensor([0.01, 1e17, 0.02])
    np.testing.assert_allclose(LifeTable.from_rates(rates, (40, 45, 50), (5, 5, 5)).m, rates)
