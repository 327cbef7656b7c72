"""Comparisons with what a release gave. They let additions pass, and nothing else."""

from unittest.mock import ANY

import pytest

from tests.release import observe

# Values that are zero in theory, such as a constrained factor's, differ by rounding.
ROUNDING = 1e-10
# The columns, and a backtest's metrics, that are taken from simulated paths.
DRAWN_COLUMNS = {
    *("lower", "upper", "e_lower", "e_upper", "disparity_lower", "disparity_upper"),
    *("quantile_995", "sd", "run_off", "one_year"),
}
DRAWN_METRICS = {"coverage", "interval_score"}


def assert_kept(found, pinned):
    assert observe.changes(pinned, narrowed(observe.plain(found), pinned)) == {}


def assert_files_kept(found, pinned):
    """Compare the layouts of files. A table keeps its columns in their places, and may gain more."""
    tables = {
        name: found[name][: len(pinned[name])] for name in pinned.keys() & found if name.endswith(".csv")
    }
    assert_kept(found | tables, pinned)


def narrowed(found, pinned):
    """Return what was found, without the keys that were added since."""
    if not (isinstance(found, dict) and isinstance(pinned, dict)):
        return found
    return {key: narrowed(value, pinned[key]) for key, value in found.items() if key in pinned}


def assert_tables_kept(found, pinned, rtol):
    """Compare two mappings from names to the excerpts of tables."""
    for name, table in pinned.items():
        assert found[name]["rows"] == table["rows"], name
        for column, values in table["columns"].items():
            expected = [
                pytest.approx(value, rel=rtol, abs=ROUNDING) if isinstance(value, float) else value
                for value in values
            ]
            assert found[name]["columns"][column] == expected, (name, column)


def without_draws(tables):
    """Return the excerpts of tables, with any value accepted where it is taken from simulated paths."""
    return {name: table | {"columns": _without_draws(table["columns"])} for name, table in tables.items()}


def _without_draws(columns):
    kept = {
        name: [ANY] * len(values) if name in DRAWN_COLUMNS else values for name, values in columns.items()
    }
    if "metric" in columns:
        rows = zip(columns["metric"], columns["value"], strict=True)
        kept["value"] = [ANY if metric in DRAWN_METRICS else value for metric, value in rows]
    return kept
