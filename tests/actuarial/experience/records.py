"""Simulated members' records in the nation of `tests.nations`, and their tabulation day by day."""

import datetime
from calendar import isleap
from collections import defaultdict

import numpy as np
import pandas as pd

from tests.nations import true_rates

BANDS = {"north": 0.15, "south": -0.15}


def simulated_records(count, seed=0, size=-0.2, level=0.8, years=(2010, 2019), bands=None, excess=None):
    """Return men who die at `level` times the nation's rates, with effects of their pension and their band.

    The log of a pension is 9 plus a standard normal variable, and the log hazard has `size` times that.
    """
    random = np.random.default_rng(seed)
    first, last = years
    birth = first - random.triangular(60, 62, 90, count)
    standard = random.standard_normal(count)
    band = random.choice([*BANDS], count)
    factor = level * np.exp(size * standard + pd.Series(band).map(bands or {}).fillna(0).to_numpy())
    rates = true_rates(range(first, last + 1), excess=excess)
    death = np.full(count, np.nan)
    for step in range(4 * (last + 1 - first)):
        age = (first + (step + 0.5) / 4 - birth).astype(int).clip(60, 100)
        wait = random.exponential(size=count) / (factor * rates[age - 60, step // 4])
        dies = np.isnan(death) & (wait < 0.25)
        death[dies] = first + step / 4 + wait[dies]
    start = pd.Timestamp(first, 1, 1)
    born, died = (
        start + pd.to_timedelta(np.floor((each - first) * 365.2), unit="D") for each in (birth, death)
    )
    return pd.DataFrame(
        {
            "id": np.arange(count) + 7_000_000,
            "sex": "male",
            "date_of_birth": born,
            "entry_date": start,
            "exit_date": died,
            "exit_reason": np.where(np.isnan(death), "", "death"),
            "amount": np.exp(9 + standard).round(2),
            "band": band,
        }
    )


def awkward_records(count, seed):
    """Return short spells whose dates fall on and around birthdays, new years and 29 February."""
    random = np.random.default_rng(seed)

    def day(years):
        special = random.choice(["01-01", "12-31", "02-28", "02-29", "03-01", "07-15"])
        year = int(random.choice([year for year in years if isleap(year) or special != "02-29"]))
        return datetime.date.fromisoformat(f"{year}-{special}")

    rows = []
    for number in range(count):
        entry, exit = sorted(day(range(2015, 2021)) for _ in range(2))
        reason = random.choice(["death", "transfer", ""])
        born = day(range(1947, 1953))
        sex = random.choice(["female", "male"])
        rows.append((number, sex, born, entry, exit if reason else None, reason, 100.0 + number))
    names = ["id", "sex", "date_of_birth", "entry_date", "exit_date", "exit_reason", "amount"]
    return pd.DataFrame(rows, columns=names)


def day_by_day(records, start, end):
    """Return the table of `experience.csv`, by walking through the calendar."""
    cells = defaultdict(lambda: np.zeros(4))
    for row in records.itertuples():
        born = row.date_of_birth
        day = max(row.entry_date, start)
        while day <= min(row.exit_date or end, end):
            age = day.year - born.year - ((day.month, day.day) < (born.month, born.day))
            counts = np.array(
                [day == row.exit_date and row.exit_reason == "death", 1 / (365 + isleap(day.year))]
            )
            cells[row.sex, day.year, age] += [*counts, *(row.amount * counts)]
            day += datetime.timedelta(1)
    columns = ["sex", "year", "age", "deaths", "exposure", "deaths_amount", "exposure_amount"]
    return pd.DataFrame([(*key, *cells[key]) for key in sorted(cells)], columns=columns)
