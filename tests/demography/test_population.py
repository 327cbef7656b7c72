"""The cohort-component projection on tensors, against a Leslie matrix and the stationary population."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mortnet as mn
from mortnet.demography import LifeTable, project_population
from tests.results import by_hand

AGES, YEARS = 91, 12
WIDTHS = [1.0] * (AGES - 1) + [np.inf]


def made_up(seed, *leading):
    """Return people [age], rates [..., year, age], fertility [age] and migrants [year, age]."""
    random = np.random.default_rng(seed)
    ages = np.arange(AGES)
    rates = (2e-4 + 0.01 * (ages == 0) + np.exp(0.1 * ages - 10.5)) * random.lognormal(
        0, 0.2, (*leading, YEARS, AGES)
    )
    fertility = 0.05 * np.exp(-(((ages - 30) / 7) ** 2)) * (ages > 12)
    return random.uniform(500, 1500, AGES), rates, fertility, random.normal(0, 5, (YEARS, AGES))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_open", [True, False])
def test_the_people_are_those_of_a_leslie_matrix(seed, is_open):
    people, rates, fertility, migrants = made_up(seed)
    found = project_population(
        people, rates, fertility=fertility, migration=migrants, open_age=is_open, infant="half"
    )
    for year in range(YEARS):
        matrix = by_hand.leslie(rates[year], is_open)
        newborn_surviving = 1 / (1 + rates[year, 0] / 2)
        matrix[0] = newborn_surviving * (fertility + fertility @ matrix) / 2
        people = matrix @ (people + migrants[year] / 2) + migrants[year] / 2
        assert_allclose(found.population[year + 1], people, rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_open", [True, False])
def test_people_are_conserved_even_where_all_die_or_too_many_emigrate(seed, is_open):
    people, rates, fertility, migrants = made_up(seed, 4)
    rates[..., 80] = 3
    found = project_population(
        people, rates, births=50, fertility=fertility, migration=100 * migrants, open_age=is_open
    )
    change = found.births + found.migration - found.deaths.sum(-1) - found.exits
    assert_allclose(found.population.sum(-1).diff(), change, atol=1e-8)
    assert found.population.min() >= 0 and found.deaths.min() >= 0
    assert (found.migration > torch.tensor(100 * migrants.sum(1))).all() and found.exits.any() != is_open


@pytest.mark.parametrize("sex", ["male", None])
def test_a_stationary_population_stays_so_and_dies_as_its_life_table_says(sex):
    rates = torch.tensor(made_up(0)[1][0])
    table = LifeTable.from_rates(rates, range(AGES), WIDTHS, sex)
    found = project_population(1000 * table.L, rates.expand(50, -1), births=1000, sex=sex)
    assert_allclose(found.population, 1000 * table.L.expand(51, -1), rtol=1e-11)
    assert_allclose(found.deaths, 1000 * table.d.expand(50, -1), rtol=1e-9)


def test_the_gradients_are_those_of_finite_differences():
    people, rates, fertility, migrants = made_up(0)
    ages = slice(25, 31)
    given = people[ages], 100 * rates[:3, ages], fertility[ages], migrants[:3, ages], np.full(3, 20.0)

    def project(people, rates, fertility, migration, births):
        return project_population(people, rates, fertility=fertility, migration=migration, births=births)[:3]

    assert torch.autograd.gradcheck(project, [torch.tensor(each, requires_grad=True) for each in given])


def test_arguments_with_their_own_leading_axes_give_what_each_gives_alone():
    people, rates, _, _ = made_up(0, 2)
    births = np.array([10.0, 500.0, 900.0])[:, None, None] * np.ones(YEARS)
    found = project_population(people, rates, births=births)
    assert_allclose(found.deaths[2, 1], project_population(people, rates[1], births=900).deaths)


def test_shapes_that_do_not_fit_are_refused():
    people, rates, _, _ = made_up(0)
    with pytest.raises(mn.MortnetError, match="must have the same ages"):
        project_population(people[1:], rates)
    with pytest.raises(mn.MortnetError, match="does not end in"):
        project_population(people, rates, births=[1, 2])
