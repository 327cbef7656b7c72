"""One table, written in random mixes of languages, shapes, marks and formats, reads back the same."""

import numpy as np
import pytest

import mortnet as mn
from tests.data.offices import DEATHS, EXPOSURE, GROUPS, SEXES, YEARS, Office


@pytest.mark.may_warn(
    "dash", "exposure_derived", "footer", "marks", "rows_chosen", "sexes_summed", "totals_left_out"
)
@pytest.mark.parametrize("seed", range(48))
def test_a_table_reads_back_the_same_however_an_office_writes_it(seed):
    office = Office(seed)
    files, sex = office.files(), office.pick(*SEXES, "total")
    data = mn.read(*files, sex=sex, **office.options)
    kept = [0, 1] if sex == "total" else [SEXES.index(sex)]
    assert (data.sex, tuple(data.years), data.ages.tolist()) == (sex, YEARS, [first for first, _ in GROUPS])
    assert data.age_widths.tolist() == [1, 4, 10, 50, np.inf]
    np.testing.assert_array_equal(data.deaths[0], DEATHS[kept].sum(0))
    np.testing.assert_array_equal(data.exposure, EXPOSURE[kept].sum(0))
