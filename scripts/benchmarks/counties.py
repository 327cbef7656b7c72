"""A simulated table of many small populations, of the size of the US counties."""

import numpy as np
import pandas as pd

AGES = (0, 1, *range(5, 90, 5))
YEARS = range(2000, 2020)


def simulated_counties(counties: int, seed: int = 0) -> pd.DataFrame:
    """Return Poisson deaths by county, sex, age and year. Sizes are lognormal about 26,000 people."""
    random = np.random.default_rng(seed)
    widths = np.diff(AGES, append=93)
    middle = np.array(AGES) + widths / 2
    national = 0.006 * np.exp(-2.5 * middle) + 1.5e-4 + 4e-5 * np.exp(0.092 * middle)
    by_sex = np.array([0.8, 1.25])[:, None, None] * national[:, None]
    trend = np.exp(np.cumsum(random.normal(-0.012, 0.01, len(YEARS))))
    level = np.exp(random.normal(0, 0.12, (counties, 1, 1, 1)))
    structure = widths * np.exp(-((middle / 80) ** 5))
    people = np.exp(random.normal(np.log(13_000), 1.4, (counties, 1, 1, 1))).clip(100, 5e6)
    rates = level * by_sex * trend
    exposure = np.broadcast_to(people * (structure / structure.sum())[:, None], rates.shape).round(1)
    labels = pd.MultiIndex.from_product(
        [
            [f"county {number:04}" for number in range(counties)],
            ["female", "male"],
            [*map(str, AGES[:-1]), f"{AGES[-1]}+"],
            YEARS,
        ],
        names=["county", "sex", "age", "year"],
    )
    columns = {"deaths": random.poisson(rates * exposure).ravel(), "exposure": exposure.ravel()}
    return pd.DataFrame(columns, labels).reset_index()
