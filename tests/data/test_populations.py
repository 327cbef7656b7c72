"""`data.by`, the container that it gives, and pools."""

from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet import limits
from mortnet.core.pools import pooled, summed
from mortnet.data.readers import sources
from tests.support import region_table, straight_lines, three_regions

BOTH = ["region", "sex"]


@pytest.fixture(scope="module")
def table():
    return three_regions(ages=4, years=5, sexes=True)


def assert_holds(data, table):
    keys = [*data.by, "year", "age", "cause"]
    expected = table.sort_values(keys)[[*keys, "deaths", "exposure"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(data.to_frame(), expected, check_dtype=False)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_in_any_order_is_read_back_with_its_causes_and_each_populations_years(seed):
    table = three_regions(2, 4, 6, sexes=True).query("region != 'north' or 2001 < year < 2005")
    table.sample(frac=1, random_state=seed).rename(columns={"region": "Region "}).to_csv(
        "all.csv", index=False
    )
    data = mn.read("all.csv", by=BOTH)
    assert_holds(data, table)
    assert data["north", "male"].years.tolist() == [2002, 2003, 2004] and data["north", "male"].sex == "male"
    assert data.rates.shape == (6, 2, 4, 6) and data.exposure.shape == (6, 4, 6)
    assert data.missing[2].all((0, 1)).tolist() == [True, True, False, False, False, True]
    assert_holds(mn.read(data.to_frame(), by=BOTH), table)


def test_exposures_in_a_second_file_are_matched_by_population(table):
    table = table.assign(exposure=table["exposure"] + table["region"].map(ord_of_first))
    table.drop(columns="exposure").to_csv("deaths_all.csv", index=False)
    table.drop(columns="deaths")[::-1].to_csv("exposures_all.csv", index=False)
    assert_holds(mn.read("deaths_all.csv", "exposures_all.csv", by=BOTH), table)
    assert_holds(mn.read("deaths_all.csv", by=BOTH), table)
    with pytest.raises(mn.MortnetError, match="needs a column 'region'"):
        mn.read("deaths_all.csv", table.query("region == 'east'").drop(columns=["deaths", "region"]), by=BOTH)


def ord_of_first(name):
    return ord(name[0])


@pytest.mark.parametrize(
    "pattern", ["{region}/table.csv", "{region}.csv", "deaths in {region} 2024.csv", "{region}_{sex}.csv"]
)
def test_the_files_of_a_folder_or_a_list_are_named_by_what_tells_them_apart(table, pattern):
    keys = [name for name in BOTH if f"{{{name}}}" in pattern]
    for values, rows in table.groupby(keys):
        path = Path("folder", pattern.format(**dict(zip(keys, values, strict=True))))
        path.parent.mkdir(parents=True, exist_ok=True)
        rows.drop(columns=keys).to_csv(path, index=False)
    assert_holds(mn.read("folder", by=BOTH), table)
    assert_holds(mn.read(sorted(Path("folder").rglob("*.csv")), by=BOTH), table)


def test_sexes_on_sheets_in_files_and_in_wide_tables_are_told_apart(table):
    east = table.query("region == 'east'").drop(columns="region")
    with pd.ExcelWriter("book.xlsx") as book:
        for sex, rows in east.groupby("sex"):
            rows.drop(columns="sex").to_excel(book, sheet_name=f"{sex}s", index=False)
            rows.drop(columns="sex").to_csv(f"{sex}.csv", index=False)
    for source in ("book.xlsx", ["male.csv", "female.csv"]):
        assert_holds(mn.read(source, by="sex"), east)
    wide = [
        table.pivot(index=[*BOTH, "age"], columns="year", values=name).reset_index()
        for name in ("deaths", "exposure")
    ]
    assert_holds(mn.read(*wide, by=BOTH), table)


def test_files_of_other_years_are_still_joined(table):
    for name, rows in table.groupby(table["year"] > 2002):
        rows.to_csv(f"{name}.csv", index=False)
    assert_holds(mn.read(["True.csv", "False.csv"], by=BOTH), table)


@pytest.mark.may_warn("span_differs")
def test_hmds_sexes_and_countries_are_those_read_one_by_one(shared):
    data = mn.read(
        shared / "data/recent",
        by=["country", "sex"],
        files=[["ISL/Deaths*", "LUX/Deaths*"]],
        years=(1950, 2030),
    )
    assert data.labels == (("ISL", "female"), ("ISL", "male"), ("LUX", "female"), ("LUX", "male"))
    alone = mn.read(shared / "data/recent/LUX/Deaths_1x1.txt.gz", sex="male")
    np.testing.assert_array_equal(data["LUX", "male"].rates, alone.rates)


@pytest.mark.may_warn("totals_left_out")
@pytest.mark.parametrize("name", ["Total", "The whole country"])
def test_a_total_among_the_regions_is_not_counted_twice(table, name):
    total = table.groupby(["sex", "cause", "age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    with pytest.warns(mn.MortnetWarning, match=f"left out {name}, female"):
        assert_holds(mn.read(pd.concat([table, total.assign(region=name)]), by=BOTH), table)


def test_a_population_that_cannot_be_read_is_named_with_its_line_and_the_others_are_kept(table):
    broken = table.copy()
    broken.loc[45, "deaths"] = -1
    broken.to_csv("all.csv", index=False)
    with pytest.warns(mn.MortnetWarning, match="left out north, female: all.csv, line 47: negative deaths"):
        data = mn.read("all.csv", by=BOTH)
    assert_holds(data, table.query("region != 'north' or sex != 'female'"))


def test_a_damaged_file_in_a_folder_loses_no_other(table):
    Path("folder").mkdir()
    for region, rows in table.groupby("region"):
        rows.drop(columns="region").to_csv(f"folder/{region}.csv", index=False)
    Path("folder/east.csv").write_text("<html>")
    with pytest.warns(mn.MortnetWarning, match="left out east.*web page"):
        assert_holds(mn.read("folder", by=BOTH), table.query("region != 'east'"))


@pytest.mark.parametrize(
    ("change", "by", "message"),
    [
        (lambda table: table, "district", "needs a column 'district'; it has cause, age"),
        (lambda table: table, "region", "choose one with data.sex, or fit both with data.by=sex"),
        (lambda table: table, "sex", "data.by=region reads them as populations"),
        (lambda table: table, "age", "cannot be age"),
        (lambda table: table, ["sex", "Gender"], "a name twice"),
        (lambda table: table, 3, "must be sex, a column"),
        (lambda table: table.query("sex == 'male'").drop(columns="sex"), BOTH, "does not name any"),
        (lambda table: table.replace({"west": None}), BOTH, "row 81: the column of data.by is empty"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(table, change, by, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.read(change(table), by=by)


def test_the_limit_is_far_above_a_countrys_districts_and_is_checked_before_any_is_read():
    assert limits.POPULATIONS.most > 5 * 3000
    rows = pd.DataFrame(
        {"region": range(limits.POPULATIONS.most + 1), "year": 2000, "age": 60, "rate": "no number"}
    )
    with pytest.raises(mn.MortnetError, match="more than 20,000 populations"):
        mn.read(rows, by="region")


@pytest.mark.may_warn("truncated")
def test_populations_are_selected_and_prepared_together(table):
    data = mn.read(table, by=BOTH)
    some = data.select(years=(2001, 2003), region=["east", "west"], sex="male")
    assert_holds(some, table.query("2001 <= year <= 2003 and region != 'north' and sex == 'male'"))
    assert mn.prepare(data, age_groups=2).ages.tolist() == [60, 62]
    assert len(mn.life_table(data, 2002)) == 6 * 4
    with pytest.raises(mn.MortnetError, match="did you mean west"):
        data.select(region="wesst")
    with pytest.raises(mn.MortnetError, match="unknown population 'east'"):
        data["east"]


def test_a_pool_does_not_jump_where_a_population_joins_or_leaves():
    truth = straight_lines(1, 6, 20)
    table = region_table({"low": truth, "high": truth + 0.7}, 1e10).query(
        "region == 'low' or 2005 <= year < 2014"
    )
    data = mn.read(table, by="region")
    np.testing.assert_allclose(np.log(pooled(data.members, data.axes, "").rates), truth, atol=0.002)
    whole = summed(data.members, data.axes, "")
    assert whole.years[~whole.missing.all((0, 1))].tolist() == list(range(2005, 2014))
    np.testing.assert_allclose(
        whole.rates[..., :9], np.exp(truth[..., 5:14]) * (1 + np.exp(0.7)) / 2, rtol=0.002
    )


def test_a_file_is_parsed_once_for_all_its_populations(table, monkeypatch):
    table.to_csv("all.csv", index=False)
    parser = Mock(wraps=sources.tables_in_text)
    monkeypatch.setattr(sources, "tables_in_text", parser)
    assert_holds(mn.read("all.csv", by=BOTH), table)
    assert parser.call_count == 1


def test_each_population_has_its_own_decimal_mark_and_its_own_faults(table):
    table = table.assign(exposure=table["exposure"].round() + 0.5)
    written = table.astype({"exposure": str})
    north = written["region"] == "north"
    written.loc[north, "exposure"] = written.loc[north, "exposure"].str.replace(".", ",")
    unclear = written[north].assign(region="unclear", exposure="1.234")
    pd.concat([written, unclear]).assign(deaths=1).to_csv("all.csv", sep=";", index=False)
    with pytest.warns(mn.MortnetWarning, match="may have a decimal mark or a thousands separator"):
        data = mn.read("all.csv", by=BOTH)
    assert [label for label, _ in data.left_out] == [("unclear", "female"), ("unclear", "male")]
    assert_holds(data, table.assign(deaths=1))


def test_a_note_on_some_populations_keeps_its_fields_and_has_a_form_without_keys(table):
    with pytest.warns(mn.MortnetWarning, match="data.years=2000-2004 gives"):
        data = mn.read(table.query("region != 'north' or year > 2000"), by=BOTH, years=(2000, 2004))
    assert [note.populations for note in data.notes] == [(("north", "female"),), (("north", "male"),)]
    assert {note.kind for note in data.notes} == {"span_differs"}
    assert data.notes[0].plain == (
        "north, female: the years 2000-2004 were asked for, and the data give the years 2001 to 2004"
    )
