"""Causes that hold others are found from their numbers, so that no death is counted twice."""

import numpy as np
import pandas as pd
import pytest

import mortnet as mn

pytestmark = pytest.mark.may_warn("causes_total")


def simulated_deaths(causes, seed=0, ages=12, years=5):
    """Return Poisson deaths [cause, age, year] of causes that differ in size and in their slope with age."""
    random = np.random.default_rng(seed)
    size, slope = random.lognormal(4, 1.3, (causes, 1, 1)), random.uniform(0, 0.3, (causes, 1, 1))
    return random.poisson(size * np.exp(slope * np.arange(ages)[:, None]) * np.ones(years)).astype(float)


def read(by_cause, **options):
    rows = [
        (cause, 30 + 5 * age, 2010 + year, count, 1e8)
        for cause, deaths in by_cause.items()
        for (age, year), count in np.ndenumerate(deaths)
    ]
    return mn.read(pd.DataFrame(rows, columns=["cause", "age", "year", "deaths", "exposure"]), **options)


def tree(seed, years=5):
    """Return 17 chapters, their total, and details of which some add up to a chapter and some do not."""
    leaves = simulated_deaths(68, seed, ages=18, years=years).reshape(17, 4, 18, years)
    chapters = {f"chapter {number}": own.sum(0) for number, own in enumerate(leaves)}
    details = {
        f"detail {number}.{at}": own[at] for number, own in enumerate(leaves) for at in range(number % 5)
    }
    details |= {f"group {number}": leaves[number, :2].sum(0) for number in range(0, 17, 3)}
    return chapters, leaves.sum((0, 1)), details


@pytest.mark.parametrize("years", [1, 8])
@pytest.mark.parametrize("seed", range(3))
def test_of_a_total_its_chapters_and_their_details_only_the_chapters_are_kept(seed, years):
    chapters, total, details = tree(seed, years)
    every = {"All causes of death (A00-Y89) excluding S00-T98": total, **chapters, **details}
    with pytest.warns(mn.MortnetWarning, match="left out as parts of other causes: detail"):
        data = read(every)
    assert set(data.causes) == set(chapters)
    np.testing.assert_array_equal(data.deaths.sum(0), total)


def test_the_chapters_are_found_though_counts_are_rounded_or_confidential():
    chapters, total, details = tree(4)
    shown = {
        name: np.where(each < 3, np.nan, each + 0.3).round(1) for name, each in (chapters | details).items()
    }
    assert set(read({"Total": total, **shown}).causes) == set(chapters)


@pytest.mark.parametrize("seed", range(3))
def test_without_a_total_a_cause_that_is_the_sum_of_others_is_left_out(seed):
    leaves = {f"leaf {number}": deaths for number, deaths in enumerate(simulated_deaths(30, seed))}
    diabetes = leaves["leaf 3"] + leaves["leaf 17"]
    metabolic = diabetes + leaves["leaf 8"] + leaves["leaf 21"]
    with pytest.warns(mn.MortnetWarning, match="left out as sums of other causes: diabetes, metabolic"):
        assert set(read(leaves | {"diabetes": diabetes, "metabolic": metabolic}).causes) == set(leaves)


def test_a_sum_is_found_among_causes_that_are_all_in_proportion():
    pattern = simulated_deaths(1)[0]
    shares = {"type 1": 0.2, "type 2": 0.8, "diabetes": 1, "stroke": 2.6}
    assert read({name: share * pattern for name, share in shares.items()}).causes == (
        "stroke",
        "type 1",
        "type 2",
    )


@pytest.mark.parametrize(("causes", "ages", "years"), [(100, 18, 1), (40, 6, 2), (20, 12, 5)])
def test_causes_that_do_not_overlap_are_all_kept(causes, ages, years):
    for seed in range(5):
        deaths = simulated_deaths(causes, seed, ages, years)
        assert len(read({f"cause {number}": each for number, each in enumerate(deaths)}).causes) == causes


def test_causes_that_pass_their_total_and_cannot_be_sorted_out_are_refused_unless_some_are_chosen():
    lung, other, heart, rest = simulated_deaths(4, 1) + 1000
    causes = {"Total": lung + other + heart + rest / 9, "cancer": lung + other, "lung": lung, "heart": heart}
    with pytest.raises(mn.MortnetError, match="% of the file's own total, so some are parts of others"):
        read(causes)
    for options in ({"where": {"cause": ["cancer", "heart"]}}, {"causes": ["cancer", "heart"]}):
        assert {"cancer", "heart"} <= set(read(causes, **options).causes)
