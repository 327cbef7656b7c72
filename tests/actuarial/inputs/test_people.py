"""A standard population, or one whose deaths are expected, and its last age."""

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.actuarial.inputs.made_up import rows_of, text, workbook

pytestmark = pytest.mark.may_warn("footer", "totals_left_out", "units")

STARTS = [70, 75, 80, 85]
LABELS = ["70-74", "75-79", "80-84", "85+"]
PEOPLE = np.array([5000, 4000, 2500, 2500])


@pytest.fixture(scope="module")
def fit():
    return mn.fit(
        "lc", mn.read(mn.simulate().select(ages=(70, 95), years=(2010, 2019)).to_frame(), sex="male")
    )


def rate(fit, standard, **options):
    return fit.standardised(standard, 2019, **options).query("cause == 'all'")["rate"].item()


def deaths(fit, people, **options):
    return fit.expected_deaths(people, 2019, **options).query("cause == 'all'")["deaths"].item()


@pytest.fixture(scope="module")
def expected(fit):
    rates = fit.fitted().query("year == 2019 and cause == 'all'")["rate"].to_numpy()
    oldest = np.average(rates[3:], weights=fit.data.exposure[3:, -1])
    return PEOPLE @ np.append(rates[:3], oldest)


LAYOUTS = {
    "a total": ["Age group,Standard population", *rows_of(LABELS, PEOPLE), "Total,14000"],
    "a title and a source": [
        "People, 2019",
        "",
        "AGE,Persons",
        *rows_of(LABELS, PEOPLE),
        "",
        "Source: made up",
    ],
    "sexes across": [
        "age,Females,Males,Total",
        *rows_of(LABELS, PEOPLE[::-1], PEOPLE, PEOPLE + PEOPLE[::-1]),
    ],
    "thousands": ["age,population (thousands)", *rows_of(LABELS, PEOPLE / 1000)],
    "separators": [
        "Alter;Bevölkerung",
        *(f"{age};{count:,}".replace(",", " ") for age, count in rows_of(LABELS, PEOPLE)),
    ],
}


@pytest.mark.may_warn("column_chosen")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_rate_and_deaths(fit, expected, layout):
    file = text("people.csv", *LAYOUTS[layout])
    assert rate(fit, file) == pytest.approx(expected / PEOPLE.sum(), rel=1e-9)
    assert deaths(fit, file) == pytest.approx(expected, rel=1e-9)


def test_weights_may_be_shares_and_be_chosen_among_several(fit, expected):
    shares = [f"{share:.10%}" for share in PEOPLE / PEOPLE.sum()]
    rows = [["age", "World", "Europe"], *rows_of(LABELS, PEOPLE[::-1], shares)]
    file = workbook("standards.xlsx", {"1976": rows[:3], "2013": rows})
    with pytest.raises(mn.MortnetError, match=r"'World', 2 'Europe'; .* standard_table.columns.population"):
        rate(fit, file, sheet=2013)
    found = rate(fit, file, sheet=2013, columns={"population": "Europe"})
    assert found == pytest.approx(expected / PEOPLE.sum(), rel=1e-9)


def test_a_last_bare_85_is_open_unless_the_user_closes_it(fit, expected):
    people = pd.DataFrame({"age": STARTS, "population": PEOPLE})
    with pytest.warns(mn.MortnetWarning, match=r"its last age, 85, is read as 85\+"):
        assert rate(fit, people) == pytest.approx(expected / PEOPLE.sum(), rel=1e-9)
        assert deaths(fit, people) == pytest.approx(expected, rel=1e-9)
    closed = people.assign(age=[*LABELS[:-1], "85-89"])
    assert deaths(fit, people, open_age=False) == deaths(fit, closed) < expected
    with pytest.warns(mn.MortnetWarning, match="the deaths at older ages have no weight"):
        rate(fit, closed)


def test_a_younger_last_age_is_open_only_if_it_has_more_people_than_the_one_before(fit):
    few, many = (pd.DataFrame({"age": [70, 75], "population": [900, last]}) for last in (700, 2000))
    assert deaths(fit, few) == deaths(fit, few.assign(age=["70-74", "75-79"]))
    with pytest.warns(mn.MortnetWarning, match=r"is read as 75\+"):
        assert deaths(fit, many) == deaths(fit, many.assign(age=["70-74", "75+"]))
