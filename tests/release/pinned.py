"""Comparisons with what a release gave. They let additions pass, and nothing else."""

import pytest

from tests.release import observe

# Values that are zero in theory, such as a constrained factor's, differ by rounding.
ROUNDING = 1e-10


def assert_kept(found, pinned):
    assert observe.changes(pinned, narrowed(observe.plain(found), pinned)) == {}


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
