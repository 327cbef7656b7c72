"""Simulated nations and schemes with realistic ages and sizes, which draw no warning of their own."""

import numpy as np
import pandas as pd

AGES = np.arange(60, 101)
#: Excess log rates by year.
PANDEMIC = {2020: 0.18, 2021: 0.2, 2022: 0.1}


def true_rates(years, ages=AGES, excess=None):
    """Return death rates [age, year] whose improvement is fastest at the youngest ages."""
    years, above = np.array(years), np.array(ages)[:, None] - 60
    walk = np.random.default_rng(1).normal(-0.018, 0.008, 100).cumsum()[years - 1950] + 0.018 * 50
    shock = np.array([(excess or {}).get(year, 0.0) for year in years])
    return np.exp(-4.6 + 0.1 * above + walk * (1 - above / 60) + shock)


def nation(years=range(1995, 2020), people=2e5, level=1.0, seed=0, excess=None, ages=AGES, is_open=True):
    """Return a table with `people` at its first age, and `level` times the `true_rates`."""
    ages = np.array(ages)
    exposure = people * np.exp(-(((ages - 60) / 26) ** 3))[:, None] * 1.01 ** (np.array(years) - 2019)
    deaths = np.random.default_rng(seed).poisson(level * exposure * true_rates(years, ages, excess))
    labels = [*map(str, ages[:-1]), f"{ages[-1]}+" if is_open else str(ages[-1])]
    table = pd.MultiIndex.from_product([labels, years], names=["age", "year"]).to_frame(index=False)
    return table.assign(deaths=deaths.ravel(), exposure=exposure.ravel())


def scheme(level=0.8, people=2000, seed=5, years=range(2010, 2020), ages=range(65, 95)):
    return nation(years, people, level, seed, ages=ages, is_open=False)


def by_cause(table, shares=(("cancer", 0.3), ("heart", 0.7)), seed=0):
    """Split a table's deaths among causes at random."""
    counts = np.random.default_rng(seed).multinomial(table["deaths"], [share for _, share in shares])
    parts = [table.assign(cause=name, deaths=counts[:, at]) for at, (name, _) in enumerate(shares)]
    return pd.concat(parts, ignore_index=True)


def stacked(name, tables):
    """Join a mapping of tables, with their keys in the column `name`."""
    return pd.concat([table.assign(**{name: key}) for key, table in tables.items()], ignore_index=True)


def base_table():
    """Return a published table's q, which ends with 1."""
    return pd.DataFrame({"age": AGES, "qx": np.append(0.007 * 1.105 ** (AGES[:-1] - 60), 1)})
