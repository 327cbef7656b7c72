"""A base table is read as people keep it, and where several could be meant the user chooses."""

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.actuarial.inputs.made_up import (
    AGES,
    MEN,
    WOMEN,
    assert_read,
    by_age,
    gompertz,
    pension_workbook,
    q_of,
    rows_of,
    text,
    workbook,
    xtbml,
)
from tests.support import region_table, wandering

BOTH = {"male": MEN, "female": WOMEN}
ONE = rows_of(AGES, MEN)
TWO = rows_of(AGES, MEN, WOMEN)
ALIVE = 1e5 * np.append(1, (1 - MEN[:-1]).cumprod())
LIFE_TABLE = rows_of(AGES, ALIVE.round(), MEN, 111.5 - AGES, ALIVE.round(), WOMEN, 113.5 - AGES)
SITE = ["Table Name:,Example 2015 - Male", ",", '"Row, Column->AxisName:",Age', ","]

LAYOUTS = {
    "qx and qy": (["age,qx,qy", *TWO], BOTH),
    "symbols in brackets": (["x,q(x),q(y)", *TWO], BOTH),
    "letters": (["AGE,M,F", *TWO], BOTH),
    "suffixes": (["Age,qx_m,qx_f", *TWO], BOTH),
    "an empty corner": ([",Men,Women", *TWO], BOTH),
    "another language": (["Alter,Männer,Frauen", *TWO], BOTH),
    "a life table under each sex": (
        [
            '"Life tables, 2014-2016",,,,,,',
            ",Males,,,Females,,",
            ",lx,qx,ex,lx,qx,ex",
            "Age,no.,rate,years,no.,rate,years",
            *LIFE_TABLE,
        ],
        BOTH,
    ),
    "functions in brackets": (["Age,l(x),q(x),e(x)", *(row[:4] for row in LIFE_TABLE)], MEN),
    "blocks with their own ages": (
        ["Males,,,Females,", "Age,qx,,Age,qx", *([age, men, "", age, women] for age, men, women in TWO)],
        BOTH,
    ),
    "sections": (["age,qx", "Males,", *ONE, "Females,", *rows_of(AGES, WOMEN)], BOTH),
    "one table below another": (
        ["Males", "age,qx", *ONE, "", "Females", "age,qx", *rows_of(AGES, WOMEN)],
        BOTH,
    ),
    "a page break": (["age,qx", *ONE[:20], "", "Table 1 (continued)", "age,qx", *ONE[20:]], MEN),
    "ages across": ([["Sex", *AGES], ["Male", *MEN], ["Female", *WOMEN]], BOTH),
    "a download with metadata": ([*SITE, "Row\\Column,1", *ONE], MEN),
    "R's row names": ([",age,qx", *rows_of(AGES - 59, AGES, MEN)], MEN),
    "the age last": (["qx,age", *rows_of(MEN, AGES)], MEN),
    "ages downwards": (["age,qx", *ONE[::-1]], MEN),
    "zeros at unused ages": (["age,qx", "58,0", "59,0", *ONE, "111,0"], MEN),
    "an open last age": (["age,qx", *ONE[:-1], "110+,1"], MEN),
    "a row of units": (["age,qx", "years,probability", *ONE], MEN),
    "a row of totals": (["age,qx", *ONE, ["Total", MEN.sum()]], MEN),
    "footnotes": (["age,qx", *ONE, "", "Source: the compilers, 2021", '1,"Rates are graduated."'], MEN),
    "per thousand": (["age,1000 qx", *rows_of(AGES, (1000 * MEN).round(3))], MEN),
    "a unit in the title": (
        [
            "Deaths per 1,000 lives",
            "age,male,female",
            *rows_of(AGES, (1000 * MEN).round(3), (1000 * WOMEN).round(3)),
        ],
        BOTH,
    ),
    "signs of per cent": (["age,qx", *([age, f"{100 * q:.4f}%"] for age, q in ONE)], MEN),
    "semicolons": (["Age;qx", *(f"{age};{q:.6f}".replace(".", ",") for age, q in ONE)], MEN),
    "blanks": (["Table of 2015", "Age   qx", *(f"{age}   {q:.6f}" for age, q in ONE)], MEN),
    "several years": (["age,2014,2015", *rows_of(AGES, WOMEN, MEN)], MEN),
    "a scale beside it": (["age,qx,improvement", *rows_of(AGES, MEN, MEN / 100)], MEN),
}


@pytest.mark.may_warn("footer", "rows_chosen", "totals_left_out", "units")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_q(layout):
    rows, expected = LAYOUTS[layout]
    assert_read(mn.basis(text("base.csv", *rows), 2015), expected)


@pytest.mark.may_warn("footer", "rows_chosen", "totals_left_out", "units")
@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name not in ("semicolons", "blanks")])
def test_each_layout_gives_the_same_q_from_a_workbook(layout):
    rows, expected = LAYOUTS[layout]
    cells = pd.read_csv(text("base.csv", *rows), header=None, names=range(60), dtype=str).fillna("")
    assert_read(mn.basis(workbook("base.xlsx", {"Sheet1": cells.to_numpy().tolist()}), 2015), expected)


def test_a_dataframe_may_have_its_ages_as_index_and_several_levels_of_columns():
    frame = pd.DataFrame({("male", "qx"): MEN, ("female", "qx"): WOMEN}, pd.Index(AGES, name="age"))
    assert_read(mn.basis(frame, 2015), BOTH)
    assert_read(mn.basis(pd.DataFrame({"qx": MEN}, pd.Index(AGES, name="age")), 2015), MEN)


def test_a_life_table_of_mortnet_s_own_is_a_base_table():
    assert_read(mn.basis(mn.basis(text("base.csv", "age,qx", *ONE), 2015).life_table(), 2015), MEN)


def test_the_keyword_table_is_the_file_unless_that_is_given_by_position():
    file = text("two.csv", "age,heavy,light", *TWO)
    assert_read(mn.basis(file, 2015, table="light"), WOMEN)
    assert_read(mn.basis(table=text("one.csv", "age,qx", *ONE), year=2015), MEN)


def test_of_several_columns_none_is_taken_unasked():
    header = [",Pension table men,Pension table women,Before margins,", "Age,qx2015,qy2015,Male,Female"]
    file = text("two.csv", *header, *rows_of(AGES, gompertz(0.007), gompertz(0.004), MEN, WOMEN))
    with pytest.raises(mn.MortnetError, match=r"1 'Pension table men qx2015'.* 4 .* base_table.columns.qx$"):
        mn.basis(file, 2015)
    assert_read(mn.basis(file, 2015, columns={"qx": "qy2015"}), gompertz(0.004))
    assert_read(mn.basis(file, 2015, columns={"qx": 3}), MEN)
    assert_read(mn.basis(file, 2015, columns={"qx": "before margins"}), BOTH)
    assert_read(
        mn.basis(file, 2015, columns={"male": "Male", "female": "qy2015"}), BOTH | {"female": gompertz(0.004)}
    )


def test_columns_with_other_names_are_chosen_by_name_and_one_that_is_passed_over_is_told_of():
    rows = [
        [age, sex, q, min(1, 1.02 * q)]
        for sex in "mf"
        for age, q in rows_of(AGES, MEN if sex == "m" else WOMEN)
    ]
    file = text("base.csv", "age,sex,graduated,crude", *rows)
    with pytest.raises(mn.MortnetError, match="1 'graduated', 2 'crude'"):
        mn.basis(file, 2015)
    assert_read(mn.basis(file, 2015, columns={"qx": "Graduated"}), BOTH)
    with pytest.warns(mn.MortnetWarning, match="read from 'qx', and not from 'crude'"):
        assert_read(mn.basis(text("base.csv", "age,sex,qx,crude", *rows), 2015), BOTH)


@pytest.mark.may_warn("footer")
def test_a_workbook_of_pension_tables_is_read_by_its_sheet_and_its_column():
    file = pension_workbook()
    with pytest.raises(mn.MortnetError, match=r"1 'Total', 2 'Blue Collar'; .* base_table.sheet$"):
        mn.basis(file, 2014)
    with pytest.raises(mn.MortnetError, match="'Males Employee', 2 'Males Healthy Annuitant'"):
        mn.basis(file, 2014, sheet="Total")
    retired = mn.basis(file, 2014, sheet="blue collar", columns={"qx": "Healthy Annuitant"})
    assert_read(retired, {sex: np.append(1.1 * q[2:-1], 1) for sex, q in BOTH.items()})
    with pytest.warns(mn.MortnetWarning, match="stops at age 81"):
        mn.basis(file, 2014, sheet="Total", table="Employee").annuity(65, 0.03)


@pytest.mark.may_warn("footer")
def test_the_number_of_a_sheet_is_the_one_that_the_refusal_gave_it():
    book = pension_workbook()
    with pytest.raises(mn.MortnetError, match="2 'Blue Collar'"):
        mn.basis(book, 2014)
    by_name = mn.basis(book, 2014, sheet="Blue Collar", table="Healthy Annuitant")
    by_number = mn.basis(book, 2014, sheet=2, table="Healthy Annuitant")
    np.testing.assert_array_equal(q_of(by_number["male"]), q_of(by_name["male"]))


def test_the_number_of_a_column_is_the_one_that_the_refusal_gave_it_under_every_key():
    file = text("base.csv", "age,lx,TH,TF", *rows_of(AGES, 1e5 - AGES, MEN, WOMEN))
    with pytest.raises(mn.MortnetError, match="1 'TH', 2 'TF';"):
        mn.basis(file, 2015)
    assert_read(mn.basis(file, 2015, columns={"qx": 1}), MEN)
    assert_read(mn.basis(file, 2015, columns={"male": 1, "female": 2}), BOTH)


def test_an_unknown_option_is_refused_with_each_known_one_named_once():
    with pytest.raises(mn.MortnetError, match="unknown option 'zzz'") as refusal:
        mn.basis(text("base.csv", "age,qx", *rows_of(AGES, MEN)), 2015, zzz=1)
    assert str(refusal.value).count("sheet") == 1


def test_sheets_that_differ_only_in_their_sex_are_one_choice():
    sheets = {
        f"{work} {sex}s": [["age", "qx"], *rows_of(AGES, np.append(level * q[:-1], 1))]
        for work, level in (("Office", 1), ("Manual", 1.1))
        for sex, q in BOTH.items()
    }
    file = workbook("base.xlsx", sheets)
    assert_read(mn.basis(file, 2015, sheet="Office"), BOTH)
    assert_read(mn.basis(file, 2015, sheet="Office females"), WOMEN)


def test_one_of_several_tables_in_a_file_is_chosen_by_its_description_or_number():
    tables = {"Employee": (["Age"], by_age(WOMEN)), "Healthy annuitant": (["Age"], by_age(MEN))}
    lines = [
        line
        for name, q in (("Employee", WOMEN), ("Healthy annuitant", MEN))
        for line in (
            f"Table Description:,{name}",
            "Scaling Factor:,0",
            ",",
            "Row\\Column,1",
            *rows_of(AGES, q),
        )
    ]
    sections = ["age,qx", "Employee,", *rows_of(AGES, WOMEN), "Healthy annuitant,", *ONE]
    for file in (xtbml("t.xml", "Example", tables), text("t.csv", *SITE, *lines), text("s.csv", *sections)):
        with pytest.raises(
            mn.MortnetError, match=r"1 'Employee', 2 'Healthy annuitant'; .*base_table.table$"
        ):
            mn.basis(file, 2015)
        for name in ("healthy annuitant", "Annuitant", 2):
            assert_read(mn.basis(file, 2015, table=name), MEN)
        with pytest.raises(mn.MortnetError, match="has no table 'Widow', but 1 'Employee'"):
            mn.basis(file, 2015, table="Widow")


def test_an_ultimate_table_may_declare_its_one_duration():
    select = "".join(
        f'<Axis t="{age}"><Axis><Y t="1">0.001</Y><Y t="2">0.002</Y></Axis></Axis>' for age in AGES
    )
    axes = ["Age", "Duration"]
    file = xtbml("t.xml", "Example", {"Select": (axes, select), "Ultimate": (axes, by_age(MEN))})
    with pytest.warns(mn.MortnetWarning, match="its ultimate rates are used"):
        assert_read(mn.basis(file, 2015), MEN)
    with pytest.raises(mn.MortnetError, match=r"table 1 is by age and duration, .* base_table.table=2"):
        mn.basis(file, 2015, table="Select")


@pytest.mark.parametrize(
    ("header", "values"), [("lx", ALIVE), ("px", 1 - MEN), ("number", ALIVE), ("mx", MEN / (1 - MEN / 2))]
)
def test_q_is_found_from_survivors_or_rates_with_a_warning(header, values):
    with pytest.warns(mn.MortnetWarning, match="so q is found from them"):
        assert_read(mn.basis(text("base.csv", f"age,{header}", *rows_of(AGES, values)), 2015), MEN)


@pytest.mark.parametrize(
    ("words", "older"), [("ALB", 0.5), ("by age last birthday", 0.5), ("Age Next Birthday", -0.5)]
)
def test_a_table_by_another_age_basis_gives_the_q_of_exact_ages(words, older):
    def table(offset):
        return np.append(-np.expm1(-0.008 * np.exp(0.09 * (AGES[:-1] + offset - 60))), 1)

    file = text("base.csv", f"Example table {words}", "age,qx", *rows_of(AGES, table(older)))
    with pytest.warns(
        mn.MortnetWarning, match=r"moved by half a year to exact ages; base_table.age_basis=exact"
    ):
        assert_read(mn.basis(file, 2015), table(0))
    assert_read(mn.basis(file, 2015, age_basis="exact"), table(older))
    assert_read(mn.basis(pd.DataFrame({"age": AGES, "qx": table(0.5)}), 2015, age_basis="last"), table(0))


@pytest.fixture(scope="module")
def regions():
    rates = {(name, sex): wandering(1, 8, 12, k) for k, name in enumerate(("north", "south")) for sex in BOTH}
    return mn.fit("lc", mn.read(region_table(rates, 1e5), by=["region", "sex"])).forecast(3, paths=20)


@pytest.mark.may_warn("base_ages", "base_sum", "truncated")
def test_each_region_gets_its_own_table(regions):
    tables = {
        "north, male": MEN,
        "north, female": WOMEN,
        "south, male": gompertz(0.01),
        "south, female": gompertz(0.006),
    }
    rows = [[*label.title().split(", "), *row] for label, q in tables.items() for row in rows_of(AGES, q)]
    file = text("base.csv", "Region,sex,age,qx", *rows)
    assert_read(regions.rebased(file, 2013), tables, 2013)
    assert_read(mn.basis(file, 2013), {label.capitalize(): q for label, q in tables.items()})
    with pytest.raises(
        mn.MortnetError, match=r"each Region \(North, South\); keep one with base_table.where.Region"
    ):
        regions["north", "male"].rebased(file, 2013)
    assert_read(regions["north", "male"].rebased(file, 2013, where={"region": "south"}), gompertz(0.01), 2013)


@pytest.mark.may_warn("base_ages", "truncated")
def test_women_are_valued_on_qy_and_a_blend_serves_either_sex(regions):
    women = regions["north", "female"]
    assert_read(women.rebased(text("base.csv", "age,qx,qy", *TWO), 2013), WOMEN, 2013)
    for title in ("Table B (80% Male Blend)", "Unisex table"):
        assert_read(women.rebased(xtbml("t.xml", title, {"": (["Age"], by_age(MEN))}), 2013), MEN, 2013)
    with pytest.warns(mn.MortnetWarning, match=r"is used for the sex female, though its name .* says male"):
        women.rebased(text("base_male.csv", "age,qx", *ONE), 2013)


def test_a_table_that_has_passed_110_is_not_advised_to_go_on_to_it():
    ages = np.arange(60, 117)
    with pytest.warns(mn.MortnetWarning, match="stops at age 116, where the table ends$"):
        mn.basis(pd.DataFrame({"age": ages, "qx": gompertz(0.008, ages)})[:-1], 2015).annuity(65, 0.03)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["age,qx", *ONE[::5]], "it has the ages 60, 65, .* and single ages are needed"),
        (["age,qx", "60-64,0.04", "65-69,0.07"], "line 2: this is an age group"),
        (["age,qx", *ONE[:9], "69,", *ONE[10:]], "line 11: qx is missing"),
        (["age,deaths,exposure", "60,3,400", "61,4,390"], "it needs a column qx, and has deaths, exposure"),
        (["Cohort life table", "age,1950,1951", *TWO], "years of birth"),
        (["age,2010,2011", *TWO], "it has the years 2010, 2011"),
        (["Improvement scale", "age,male", *rows_of(AGES, MEN[::-1] / 100)], "do not rise with age"),
        (["age,duration,qx", *([age, k, q] for age, q in ONE for k in (0, 1))], "it is a select table"),
        (["Table ALB and ANB", "age,qx", *ONE], "base_table.age_basis says which holds"),
    ],
)
def test_what_is_no_base_table_is_refused_with_the_reason(rows, message):
    with pytest.raises(mn.MortnetError, match=message):
        q_of(mn.basis(text("base.csv", *rows), 2015))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "it is no workbook"),
        ({"table": "b"}, "has no column 'b'"),
        ({"where": {"region": "a"}}, "base_table.where: unknown column 'region'"),
        ({"columns": {"sex": "kind"}}, "base_table.columns.sex: no column is called 'kind'"),
        ({"columns": {"q": "qx"}}, "unknown role in base_table.columns 'q'"),
        ({"shet": "a"}, "unknown option 'shet'; did you mean sheet"),
        ({"scale_per": 100}, "needs a scale"),
    ],
)
def test_an_option_that_has_no_effect_is_refused(options, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.basis(text("base.csv", "age,qx", *ONE), 2015, **options)
