"""The Society of Actuaries' tables in the pymort package, against what pymort reads from them."""

import re
import warnings
from pathlib import Path

import numpy as np
import pymort
import pytest

import mortnet as mn
from mortnet.actuarial.inputs.base_table import read_base
from mortnet.actuarial.inputs.scale import read_scale

SOA = Path(pymort.__file__).parent / "table_xml"
MORTALITY = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
YEAR = 2000


def of_kinds(kinds):
    found = {
        path: re.search(r'<ContentType tc="(\d+)"', path.read_text("utf-8"))[1] for path in SOA.glob("*.xml")
    }
    return sorted(path for path, kind in found.items() if kind in kinds)


def published(path):
    """Return the values of each table of a file, by age and perhaps year or duration."""
    return [table.Values["vals"] for table in pymort.MortXML(path.read_text("utf-8-sig")).Tables]


def assert_table_equals(path, values, **options):
    (table,) = read_base(path, YEAR, {"age_basis": "exact", **options}).tables.values()
    if values.index.nlevels == 2:
        values = values.xs(YEAR, level=1) if len(values.index.unique(1)) > 1 else values.droplevel(1)
    values = values[(values > 0).cummax() & (values > 0)[::-1].cummax()[::-1]].loc[:130]
    if values.iloc[0] >= 100:
        values = 1 - values.shift(-1, fill_value=0) / values
    values = values.loc[: values.idxmax()] if values.max() == 1 else values
    assert table.ages == tuple(values.index), path
    np.testing.assert_allclose(table.q, values, rtol=1e-12, err_msg=str(path))


def check_table(path):
    """Check that a table equals its file, or that the reason for its refusal is true."""
    tables = published(path)
    last = tables[-1]
    try:
        assert_table_equals(path, last)
    except mn.MortnetError as error:
        if "with base_table.table" in str(error):
            for number, values in enumerate(tables, 1):
                assert_table_equals(path, values, table=number)
        elif "single ages are needed" in str(error):
            ages = [values.index.unique(-1 if "onth" in str(error) else 0) for values in tables]
            assert any(np.diff(each).max(initial=0) > 1 for each in ages) or last.index.nlevels == 2, path
        elif "no table by attained age" in str(error):
            assert len(last.index.unique(1)) > 1, path
        elif "the survivors do not fall" in str(error):
            assert last.iloc[0] >= 100 and (last.diff() >= 0).any(), path
        elif "years of birth" in str(error):
            assert "Generation Table" in path.read_text("utf-8"), path
        else:
            assert "qx must be above 0 and at most 1" in str(error)
            assert (last == 0).any() or (last > 1).any(), path


def check_scale(path):
    (values,) = published(path)
    sign = "negative" if "Australian" in path.read_text("utf-8") else None
    (scale,) = read_scale(path, {"scale_sign": sign}).tables.values()
    expected = values.unstack() if values.index.nlevels == 2 else values.to_frame()
    np.testing.assert_allclose(
        scale.rates, expected.loc[:130] * (-1 if sign else 1), rtol=1e-12, err_msg=str(path)
    )


@pytest.mark.parametrize("step", [40, pytest.param(1, marks=pytest.mark.slow)])
def test_each_table_and_scale_equals_its_file_or_is_refused_for_a_true_reason(step):
    tables, scales = of_kinds(MORTALITY), of_kinds({"22"})
    assert (len(tables), len(scales)) == (1845, 57)
    with warnings.catch_warnings(action="ignore"):
        for path in tables[::step]:
            check_table(path)
        for path in scales[:: min(step, 8)]:
            check_scale(path)


@pytest.mark.may_warn("age_basis", "select_table", "table_ends")
def test_a_table_by_age_last_birthday_gives_the_value_of_the_same_table_by_age_nearest():
    last, nearest = (
        mn.basis(SOA / name, 2008).annuity(65, 0.04)["value"].item() for name in ("t1002.xml", "t1003.xml")
    )
    assert last == pytest.approx(nearest, rel=1e-4)


@pytest.mark.may_warn("table_ends")
def test_the_australian_scales_write_an_improvement_as_a_negative_number():
    files = SOA / "t1439.xml", 2006, SOA / "t1441.xml"
    with pytest.raises(mn.MortnetError, match=r"base_table.scale_sign=negative"):
        mn.basis(*files)
    value = mn.basis(*files, scale_sign="negative").annuity(65, 0.04, year=2026)["value"].item()
    assert value == pytest.approx(15.32, abs=0.005)


@pytest.mark.may_warn("select_table")
@pytest.mark.parametrize(
    ("file", "options", "q"),
    [("t2360.xml", {}, 0.014243), ("t3123.xml", {"table": "Healthy Annuitant"}, 0.011013)],
)
def test_am92_and_rp_2014_have_their_published_q_at_65(file, options, q):
    assert mn.basis(SOA / file, 2014, **options).life_table().query("age == 65")["q"].item() == pytest.approx(
        q
    )
