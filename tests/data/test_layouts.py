"""What holds for every layout, and the files as their publishers give them out."""

from pathlib import Path

import numpy as np
import pytest

import mortnet as mn
from tests.data import samples
from tests.data.samples import DEATHS, EXPOSURE, save
from tests.support import slow_unless

TWO_GROUPS = {"cancer": "C00-D48", "circulatory": "I00-I99"}


def written(layout, random):
    if layout == "who_bulk":
        rows = samples.who_deaths() + samples.who_deaths("4280")[1:]
        files = save("deaths", rows, random), save("people", samples.who_population(), random)
        return files, {"country": 4290, "causes": TWO_GROUPS}
    if layout == "wide":
        return [
            save(name, samples.wide(values, name, transposed=random.integers(2)), random)
            for name, values in (("Deaths by age", DEATHS.sum(0)), ("Population", EXPOSURE))
        ], {}
    return [save("export", {"wonder": samples.wonder, "who_portal": samples.portal}[layout](), random)], {}


@pytest.mark.may_warn("exposure_derived", "footer")
@pytest.mark.parametrize("seed", slow_unless(range(12), default=range(6)))
@pytest.mark.parametrize("layout", ["who_bulk", "who_portal", "wonder", "wide"])
def test_each_layout_reads_back_the_same_from_a_random_dialect(layout, seed):
    files, options = written(layout, np.random.default_rng(seed))
    data = mn.read(*files, sex="male", format=[None, layout][seed % 2], **options)
    assert (tuple(data.ages), tuple(data.years), data.age_widths[-1]) == (samples.AGES, samples.YEARS, np.inf)
    np.testing.assert_array_equal(data.deaths, DEATHS.sum(0, keepdims=True) if layout == "wide" else DEATHS)
    np.testing.assert_allclose(data.exposure, EXPOSURE, rtol=1e-8)


def test_several_files_are_joined_by_year_or_cause_but_never_summed():
    table = mn.simulate().to_frame()
    early, counts = table["year"] < 2000, table.drop(columns="exposure")
    cancer, people = table["cause"] == "cancer", table[["year", "age", "exposure"]].drop_duplicates()
    for parts in ([table[~early], table[early]], [counts[cancer], people, counts[~cancer]]):
        np.testing.assert_array_equal(mn.read(parts).rates, mn.simulate().rates)
    with pytest.raises(mn.MortnetError, match="both have year 1980, age 0, cause 'cancer'"):
        mn.read([table, table[early]])
    with pytest.raises(mn.MortnetError, match="their ages differ"):
        mn.read([table[early & (table["age"] > 0)], table[~early]])


def test_a_country_is_chosen_from_a_tidy_table():
    table = mn.simulate().to_frame()
    both = table.assign(Country="A").merge(table.assign(Country="B", deaths=1.0), how="outer")
    assert (mn.read(both, country="b").deaths == 1).all()
    with pytest.raises(mn.MortnetError, match="'C' is not in it; it holds A, B"):
        mn.read(both, country="C")


@pytest.mark.parametrize("option", [{"sheet": "a"}, {"exposure_sheet": "a"}, {"measure": "rate"}])
def test_an_option_that_would_do_nothing_is_refused(option):
    with pytest.raises(mn.MortnetError, match=f"data.{next(iter(option))} is for a"):
        mn.read(mn.simulate().to_frame(), **option)


def test_an_archive_of_several_files_is_refused():
    Path("two.zip").write_bytes(samples.zipped(b"a", b"b"))
    with pytest.raises(mn.MortnetError, match="holds table0, table1"):
        mn.read("two.zip")


REFUSED = {
    "by_race_tidied.tsv": "two rows .* differ in the column",
    "ucd_age10_subchapter.txt": "not by age and year",
    "JPN_d_short_idr.csv": "no exposures",
    "USA_e.csv": "exposures only",
    "LUX.Deaths_1x1.title_removed.txt": "no exposures",
    "USA.Deaths_lexis.txt": "Lexis",
    "USA.Population.txt": "1 January",
    "USA.cMx_1x1.txt": "cohort",
    "mort_country_codes.zip": "no header with a year and an age",
    "mort_pop.zip": "populations only",
    "population_distribution_gtm.csv": "exposures only",
}


@pytest.mark.may_warn("exposure_derived", "periods", "unknown_ages")
@pytest.mark.parametrize("folder", ["cdc_wonder", "hcd", "hmd", "spreadsheets", "who_bulk", "who_portal"])
def test_every_published_file_is_read_or_refused_with_the_reason(shared, folder):
    files = [file for file in (shared / "data/layouts" / folder).iterdir() if "Exposures" not in file.name]
    assert files
    for file in files:
        sex = (
            "total"
            if file.name.startswith("ucd") or "blt" in file.name
            else "female"
            if "flt" in file.name
            else "male"
        )
        options = {"country": 4290} if folder == "who_bulk" and "codes" not in file.name else {}
        options |= {"sheet": "EW male deaths"} if "ONS" in file.name else {}
        if file.name in REFUSED:
            with pytest.raises(mn.MortnetError, match=REFUSED[file.name]):
                mn.read(file, sex=sex, **options)
        else:
            data = mn.read(file, sex=sex, **options)
            at_20 = data.rates[:, np.searchsorted(data.ages, 20, side="right") - 1].sum(0)
            assert 2e-4 < np.median(at_20) < 4e-3, file.name
