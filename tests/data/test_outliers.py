import numpy as np
import pytest

from mortnet.data.outliers import isolated_outliers
from tests.support import poisson_population, straight_lines

TRUTH = straight_lines(1, 20, 20) + 3
AGE, YEAR = np.ogrid[:20, :20]


def outliers(raised, factor=1.5, exposure=1e5):
    data = poisson_population(TRUTH + np.log(factor) * raised, exposure)
    return isolated_outliers(data, np.exp(TRUTH), np.ones(TRUTH.shape, bool))


@pytest.mark.parametrize("factor", [0.1, 1.5, 10])
@pytest.mark.parametrize("cell", [(7, 11), (0, 19)])
def test_one_wrong_cell_is_found_inside_the_table_and_in_its_corner(cell, factor):
    assert outliers((cell[0] == AGE) & (cell[1] == YEAR), factor) == [(0, *cell)]


@pytest.mark.parametrize(
    "raised", [YEAR == 11, AGE == 7, YEAR - AGE == 3, YEAR < 0], ids=["year", "age", "cohort", "nothing"]
)
def test_a_pattern_is_no_outlier(raised):
    assert outliers(raised) == []


def test_a_cell_is_judged_by_the_scatter_of_its_own_age_too():
    scatter = np.random.default_rng(1).normal(size=(20, 20)) * (AGE == 0)
    assert outliers(scatter, 1.05, exposure=1e8) == []


def test_a_cell_is_judged_by_the_scatter_around_it_where_that_is_more_than_chance():
    scatter = np.random.default_rng(1).normal(size=(20, 20))
    assert outliers(scatter, 1.05, exposure=1e8) == []
