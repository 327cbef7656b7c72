"""What a table's words say of its numbers. All numbers here are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.data.readers.words.units import multiples_named, per_named, times_named
from tests.data import samples

AGES, YEARS = np.arange(20, 90, 10), np.arange(2018, 2022)
RATES = 4e-5 * np.exp(0.09 * AGES)[:, None] * 0.98 ** (YEARS - 2018)


def wide(values=RATES, title="", footer="", name="table.csv", corner="age", years=YEARS):
    table = pd.DataFrame(values, index=pd.Index(AGES, name=corner), columns=years)
    Path(name).write_text(f"{title}\n{table.to_csv()}\n{footer}")
    return name


def tidy(columns, title="", footer="", name="table.csv"):
    labels = {"year": np.tile(YEARS, len(AGES)), "age": np.repeat(AGES, len(YEARS))}
    table = pd.DataFrame(
        labels | {key: np.broadcast_to(v, RATES.shape).ravel() for key, v in columns.items()}
    )
    Path(name).write_text(f"{title}\n{table.to_csv(index=False)}\n{footer}")
    return name


@pytest.mark.parametrize(
    ("text", "size"),
    [("per 1000 women", 1000), ("Per 100,000", 1e5), ("per 100 000 population", 1e5), ("per 10.000", 1e4),
     ("rate_per_100k", 1e5), ("RatePer1000", 1000), ("per million", 1e6), ("per 10^5", 1e5), ("qx (%)", 100),
     ("in per cent", 100), ("percent", 100), ("‰", 1000), ("deaths/1000", 1000), ("1000 q(x)", 1000),
     ("mx x 100,000", 1e5), ("(thousands)", 1000), ("in millions", 1e6), ("pop ('000)", 1000), ("000s", 1000),
     ("thousands of persons", 1000), ("95% bounds", None), ("at 2.3 percent", None), ("per year", None),
     ("1999/2000", None), ("the 2000s", None), ("(2000)", None), ("per 1005", None), ("per capita", None),
     ("Thousand Oaks", None), ("max 1000", None), ("(period 1x1)", None), ("to the nearest thousand", None)],
)  # fmt: skip
def test_a_unit_is_known_however_it_is_written(text, size):
    assert per_named(text) | times_named(text) | multiples_named(text) == ({size} if size else set())


PLACES = {
    "title": lambda values, unit: wide(values, f"Death rates {unit}"),
    "corner": lambda values, unit: wide(values, "Rates", corner=f"age / rate {unit}"),
    "footer": lambda values, unit: tidy({"mx": values}, footer=f"Rates are {unit}."),
    "header": lambda values, unit: tidy({f"Death rate ({unit})": values}),
    "deaths per": lambda values, unit: tidy({f"deaths {unit}": values}),
    "column": lambda values, unit: tidy({"rate": values, "Unit": unit}),
    "name": lambda values, unit: wide(values, name=f"rates {unit}.csv".replace(" ", "_")),
}


@pytest.mark.may_warn("footer")
@pytest.mark.parametrize("place", PLACES)
def test_rates_read_back_from_a_random_unit_and_cut_wherever_the_unit_is_stated(place):
    random = np.random.default_rng(list(PLACES).index(place))
    for per in random.permutation([100, 1000, 10_000, 100_000, 1_000_000])[:3].tolist():
        rates, last = RATES * random.uniform(0.5, 2, RATES.shape), random.integers(len(AGES))
        file = PLACES[place](rates * per, f"per {per:,}" if random.integers(2) else f"per {per}")
        with pytest.warns(mn.MortnetWarning, match=f"read as per {per:,},"):
            data = mn.read(file, ages=(20, AGES[last]))
        np.testing.assert_allclose(data.rates[0], rates[: last + 1], rtol=1e-12)
        with pytest.raises(mn.MortnetError, match=r"typical death rate.*data\.per"):
            mn.read(wide(rates * per, "Rates"), ages=(20, AGES[last]))
        np.testing.assert_allclose(mn.read("table.csv", per=per).rates[0], rates, rtol=1e-12)


@pytest.mark.may_warn("units")
def test_the_name_of_a_sheet_gives_the_unit():
    pd.DataFrame(1000 * RATES, index=AGES, columns=YEARS).to_excel("book.xlsx", sheet_name="Rates per 1000")
    np.testing.assert_allclose(mn.read("book.xlsx").rates[0], RATES)


@pytest.mark.may_warn("units")
def test_a_probability_in_per_cent_is_converted_before_it_becomes_a_rate():
    Path("q.csv").write_text("year,age,qx (%)\n2018,40,0.12\n2018,41,0.13\n")
    assert mn.read("q.csv").rates[0, 0, 0] == pytest.approx(0.0012 / 0.9994)


def test_the_radix_of_a_life_table_is_not_the_unit_of_its_rates():
    data = mn.read(tidy({"mx": RATES, "lx": 1e5}, "Life table per 100,000"))
    np.testing.assert_allclose(data.rates[0], RATES)


def test_the_option_wins_over_the_title_and_says_so():
    with pytest.warns(mn.MortnetWarning, match=r"per 1,000, but is read by data\.per=100000"):
        data = mn.read(wide(1e5 * RATES, "Rates per 1,000"), per=100_000)
    np.testing.assert_allclose(data.rates[0], RATES)


@pytest.mark.parametrize(
    ("title", "headers", "deaths", "exposure"),
    [("Deaths and population (thousands)", ("deaths", "population"), 1000, 1000),
     ("Deaths, and population in thousands", ("deaths", "population"), 1, 1000),
     ("Deaths (thousands) and population (millions)", ("deaths", "population"), 1000, 1e6),
     ("In thousands", ("deaths (number)", "population"), 1, 1000),
     ("", ("deaths", "Population ('000)"), 1, 1000), ("", ("deaths", "pop_thousands"), 1, 1000)],
)  # fmt: skip
def test_counts_in_thousands_become_persons(title, headers, deaths, exposure):
    file = tidy(dict(zip(headers, (RATES * 4e5 / deaths, 4e5 / exposure), strict=True)), title)
    with pytest.warns(mn.MortnetWarning, match="multiplied by 1,000"):
        data = mn.read(file)
    np.testing.assert_allclose(data.exposure, 4e5)
    np.testing.assert_allclose(data.deaths[0], RATES * 4e5)


@pytest.mark.parametrize(
    "title",
    ["Death rates with 95% intervals", "Rates, and survivors per 100,000 born alive",
     "Rates for a cohort of lives", "Death rates with improvement scale MP-2021 applied",
     "Rates; population in thousands", "Rates, Isle of Man",
     "Period and cohort life tables: period mx", "Rates; those of 2019 are incomplete"],
)  # fmt: skip
def test_words_about_something_else_change_nothing(title):
    for write in (lambda: wide(title=title), lambda: tidy({"mx": RATES}, title)):
        data = mn.read(write())
        assert (data.notes, data.sex) == ((), None)
        np.testing.assert_allclose(data.rates[0], RATES)


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [(lambda: wide(title="Cohort life table: qx by year of birth"), {}, "years of birth"),
     (lambda: wide(title="Rates", corner="age / birth year"), {}, "years of birth"),
     (lambda: tidy({"qx": RATES}, "Generational mortality table"), {}, "years of birth"),
     (lambda: wide(title="Mortality improvement rates, males"), {}, r"'improvement'.*data\.measure"),
     (lambda: wide(title="Scale MP-2021"), {}, "changes in mortality"),
     (lambda: tidy({"rate": RATES}, "Annual change in mortality"), {}, r"changes.*data\.columns\.rate"),
     (lambda: wide(RATES, "Rates (%)"), {}, r"look as if per person; set data\.per=100 or data\.per=1"),
     (lambda: wide(1000 * RATES, "Rates per 1,000 or per 100,000"), {}, "per 1,000 and per 100,000"),
     (lambda: tidy({"rate": RATES, "unit": np.where(YEARS < 2020, "%", "‰")}), {}, "keep the rows of one"),
     (lambda: tidy({"deaths (%)": 9, "exposure": 1e4}), {}, "shares or rates, not counts"),
     (lambda: wide(1000 * RATES, "Deaths (%)"), {}, "shares or rates, not counts"),
     (lambda: tidy({"deaths": 9, "exposure": 1e4}), {"per": 1000}, "unit of rates, and it has counts"),
     (lambda: samples.save("export", samples.portal()), {"per": 1000}, "has its own units"),
     (lambda: wide(title="Rates"), {"per": 0}, r"data\.per must be a number from 1"),
     (lambda: tidy({"mx": RATES}, "Death rates of women"), {"sex": "male"}, "it holds female")],
)  # fmt: skip
def test_what_is_not_certain_is_refused_by_name(write, options, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.read(write(), **options)


def test_the_user_may_overrule_a_title_and_is_warned():
    with pytest.warns(mn.MortnetWarning, match="changes in mortality.*read as asked"):
        mn.read(wide(title="Improvement study"), measure="rate")
    with pytest.warns(mn.MortnetWarning, match="years of birth.*read as calendar years"):
        mn.read(tidy({"mx": RATES}, "Cohort life table"), columns={"year": "year"})


@pytest.mark.parametrize(("word", "sex"), [("Total", "total"), ("Females", "female")])
def test_a_life_table_has_the_sex_of_its_title(word, sex):
    title = f"Nowhere, Life tables (period 1x1), {word}\tLast modified: 01 Jan 2020"
    Path("lt.txt").write_text(f"{title}\n\nYear Age mx qx lx\n2018 0 0.004 0.00399 100000\n")
    assert mn.read("lt.txt").sex == sex
    with pytest.raises(mn.MortnetError, match=f"male is not in it; it holds {sex}"):
        mn.read("lt.txt", sex="male")


def test_the_name_of_a_file_draws_a_warning_at_most():
    assert mn.read(tidy({"mx": RATES}, name="cohort.csv")).notes == ()
    with pytest.warns(mn.MortnetWarning, match="its name says 'improvement'"):
        mn.read(tidy({"mx": RATES}, name="improvement_study.csv"))
    with pytest.warns(mn.MortnetWarning, match="read as male, though its name says female"):
        mn.read(tidy({"mx": RATES}, name="females.csv"), sex="male")


def test_both_says_that_it_means_the_total():
    file = tidy({"mx": RATES, "sex": "Total"})
    with pytest.warns(mn.MortnetWarning, match="both means the total"):
        assert mn.read(file, sex="both").sex == "total"
    assert mn.read(file, sex="total").notes == ()


def test_wonder_s_partial_year_is_left_out_and_its_provisional_one_kept():
    rows, labels = samples.wonder(), {"1997": "1997 (provisional)", "1998": "1998 (provisional and partial)"}
    rows = [[row[0], labels.get(row[1], row[1]), *row[2:]] if row[1:] else row for row in rows]
    with pytest.warns(mn.MortnetWarning, match="left out 1998, which it gives as a partial year"):
        data = mn.read(samples.save("export", rows))
    np.testing.assert_array_equal(data.deaths, samples.DEATHS[..., :3])


@pytest.mark.may_warn("footer")
@pytest.mark.parametrize(
    "write",
    [lambda: wide(1e5 * RATES, "Deaths", years=[*YEARS[:3], "2021 (partial)"]),
     lambda: wide(1e5 * RATES, "Deaths", "Note: 2021 is January to June"),
     lambda: tidy({"deaths": 1e5 * RATES}, "Deaths; 2021 year to date"),
     lambda: tidy({"deaths": 1e5 * RATES, "status": np.where(YEARS < 2021, "final", "Partial")})],
)  # fmt: skip
def test_a_partial_year_is_left_out_of_the_exposures_too(write):
    with pytest.warns(mn.MortnetWarning, match="left out 2021"):
        data = mn.read(write(), tidy({"exposure": 1e5}, name="people.csv"))
    np.testing.assert_allclose(data.rates[0], RATES[:, :3])
