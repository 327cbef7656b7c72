"""Files of R, Stata, ODS and XTbML, and archives of several tables, as other libraries write them."""

import gzip
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

import mortnet as mn
from tests.data.offices import save_sheets

TABLE = pd.DataFrame(
    {"year": [2018, 2018, 2019, 2019], "age": [60, 61] * 2, "deaths": [8.0, 9, 10, 11], "exposure": 900.0}
)
DEATHS = np.array([[8.0, 10], [9, 11]])
R_START = b"X\n" + struct.pack(">3i", 2, 0x40202, 0x20300)


def stmomo(**changes):
    parts = {
        "Dxt": DEATHS,
        "Ext": np.full((2, 2), 900.0),
        "ages": np.array([60, 61]),
        "years": np.array([2018, 2019]),
    }
    return parts | {"type": "central", "series": "female"} | changes


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_stmomo_s_object_is_read_however_r_compresses_it(compression):
    rdata.write_rda("t.rda", {"x": stmomo(), "n": 3}, compression=compression)
    data = mn.read("t.rda")
    assert (data.sex, data.deaths[0].tolist(), data.years.tolist()) == (
        "female",
        DEATHS.tolist(),
        [2018, 2019],
    )


def test_initial_exposures_are_made_central():
    rdata.write_rds("t.rds", stmomo(type="initial"))
    with pytest.warns(mn.MortnetWarning, match="initial"):
        np.testing.assert_array_equal(mn.read("t.rds").exposure, 900 - DEATHS / 2)


@pytest.mark.may_warn("sexes_summed")
def test_demography_s_object_gives_deaths_for_each_sex():
    sexes = {"female": 1.0, "male": 2.0}
    parts = {"age": np.array([60, 61]), "year": np.array([2018, 2019])}
    parts |= {
        "rate": {sex: n * DEATHS / 900 for sex, n in sexes.items()},
        "pop": dict.fromkeys(sexes, np.full((2, 2), 900.0)),
    }
    rdata.write_rds("t.rds", parts | {"type": "mortality"})
    np.testing.assert_allclose(mn.read("t.rds", sex="total").deaths[0], 3 * DEATHS)
    rdata.write_rds("t.rds", parts | {"type": "fertility"})
    with pytest.raises(mn.MortnetError, match="'fertility', not mortality"):
        mn.read("t.rds")


def test_one_of_several_objects_is_chosen_as_a_sheet_is():
    rdata.write_rda(
        "t.rda", {"a": TABLE.assign(sex=pd.Categorical(["Women"] * 4)), "b": stmomo(Dxt=2 * DEATHS)}
    )
    with pytest.raises(mn.MortnetError, match=r"objects a, b; choose one with data\.sheet"):
        mn.read("t.rda")
    first, second = (mn.read("t.rda", sheet=name) for name in "ab")
    assert (first.sex, first.deaths.sum(), second.deaths.sum()) == ("female", 38, 76)


def symbol(name):
    return struct.pack(">3i", 1, 0x40009, len(name)) + name


def compact_sequence(length):
    """As R stores 1:length."""
    about = b"".join(struct.pack(">i", 2) + part for part in (symbol(b"compact_intseq"), symbol(b"base")))
    return struct.pack(">i", 238) + about + struct.pack(">3i3di", 254, 14, 3, length, 1, 1, 254)


@pytest.mark.parametrize(
    ("content", "reason"),
    [(compact_sequence(2e9), "20,000,000 fields"), (struct.pack(">2i", 21, 2**31 - 1), "damaged"),
     (struct.pack(">2i", 19, 1) * 5000, "damaged"), (struct.pack(">2i", 16, 2**31 - 1), "damaged"),
     (struct.pack(">i", 6) + symbol(b"quit") + struct.pack(">i", 254), "no data frame")],
    ids=["sequence", "bytecode", "nesting", "strings", "call"],
)  # fmt: skip
def test_a_file_of_r_is_neither_run_nor_expanded_without_bound(content, reason):
    Path("t.rds").write_bytes(gzip.compress(R_START + content))
    with pytest.raises(mn.MortnetError, match=reason):
        mn.read("t.rds")


def test_matrices_that_do_not_fit_their_ages_are_refused():
    rdata.write_rds("t.rds", stmomo(ages=np.array([60, 61, 62])))
    with pytest.raises(mn.MortnetError, match="not of 3 ages by 2 years"):
        mn.read("t.rds")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_s_value_labels_are_read_in_place_of_their_codes(version):
    TABLE.assign(sex=1).to_stata("t.dta", version=version, value_labels={"sex": {1: "Women"}})
    data = mn.read("t.dta")
    assert (data.sex, data.deaths[0].tolist()) == ("female", DEATHS.tolist())
    Path("t.dta").write_bytes(Path("t.dta").read_bytes()[:300])
    with pytest.raises(mn.MortnetError, match="Stata file: it is damaged"):
        mn.read("t.dta")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [(b"<table:table-row>", b'<table:table-row table:number-rows-repeated="99999999">', "20,000,000 fields"),
     (b"<table:table-cell ", b'<table:table-cell table:number-columns-repeated="99999999" ',
      "20,000,000 fields"),
     (b"<text:p>year", b'<text:p><text:s text:c="999999999"/>year', "500 MB"),
     (b"</table:table>", b"", "not a readable workbook")],
)  # fmt: skip
def test_an_ods_file_is_measured_before_it_is_laid_out(old, new, reason):
    save_sheets({"Table": [[*TABLE], *TABLE.to_numpy().tolist()]}, "t.ods")
    assert mn.read("t.ods").deaths[0].tolist() == DEATHS.tolist()
    with zipfile.ZipFile("t.ods") as whole, zipfile.ZipFile("changed.ods", "w") as changed:
        for name in whole.namelist():
            changed.writestr(name, whole.read(name).replace(old, new))
    with pytest.raises(mn.MortnetError, match=reason):
        mn.read("changed.ods")


def test_xtbml_by_age_and_year_is_read_as_pymort_reads_it():
    import pymort

    tables = Path(pymort.__file__).parent / "table_xml"
    theirs = pymort.MortXML.from_id(1502).Tables[0].Values["vals"].unstack()
    data = mn.read(tables / "t1502.xml", ages=(0, 100))
    assert (data.sex, data.years.tolist()) == ("female", theirs.columns.tolist())
    np.testing.assert_array_equal(data.qx, theirs.loc[:100])
    with pytest.raises(mn.MortnetError, match=r"is by age, and .* base_table\.path"):
        mn.read(tables / "t1.xml")


def test_hmd_s_archive_gives_the_deaths_and_exposures_of_the_chosen_country():
    with zipfile.ZipFile("hmd.zip", "w") as archive:
        for n, country in enumerate(("AAA", "BBB"), 1):
            for kind, count in (
                ("Deaths_1x1", n),
                ("Exposures_1x1", 100),
                ("Deaths_5x1", 7),
                ("Exposures_5x1", 70),
            ):
                text = f"Year Age Female Male Total\n2018 60 {count} {count} {2 * count}\n"
                archive.writestr(f"{country}/STATS/{kind}.txt", text)
    assert mn.read("hmd.zip", sex="male", country="BBB").rates.item() == 0.02
    assert mn.read("hmd.zip", sex="male", sheet="AAA/STATS/Deaths_5x1.txt").rates.item() == 0.1
    with pytest.raises(mn.MortnetError, match=r"AAA/STATS/Deaths_1x1\.txt, BBB.*data\.sheet"):
        mn.read("hmd.zip", sex="male")


@pytest.mark.parametrize(
    ("content", "kind"),
    [(b"%PDF-1.7", "a PDF document"), (b"$FL2@(#) SPSS", "SPSS"), (b'{"class": "dataset"}', "JSON"),
     (b'CHARSET="ANSI";', "PC-Axis"), (b"<?xml version='1.0'?><a/>", "XML, but not XTbML"),
     (b"RDA3\nA\n3\n", "without ascii=TRUE")],
)  # fmt: skip
def test_a_format_that_is_not_read_is_named(content, kind):
    Path("file").write_bytes(content)
    with pytest.raises(mn.MortnetError, match=kind):
        mn.read("file")
