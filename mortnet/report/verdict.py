"""A backtest's verdict in words: which model won, whether by more than chance, and if its intervals held."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortnet.errors import counted
from mortnet.evaluation.backtest import Backtest
from mortnet.report.rows import Row, records

_MOST_RIVALS = 4
# Intervals held if the share of outcomes outside them is within this factor of what their level allows.
_TOLERANCE = 1.6


@dataclass(frozen=True)
class Verdict:
    """The sentences on each question. A question that the backtest does not raise has none."""

    winner: list[str]
    chance: list[str]
    intervals: list[str]


def verdict(backtest: Backtest, names: Mapping[str, str], options: Mapping[str, Any]) -> Verdict:
    """Return the verdict. `names` are the models' by their labels, and `options` those of the backtest."""
    best, *rivals = records(backtest.by_model())
    name = names[best["model"]]
    intervals = _interval_sentences(best, options["level"], options["interval"])
    if not rivals:
        return Verdict([f"{name} is the only model that was scored"], [], intervals)
    winner = [f"{name} has the lowest squared error, averaged over the horizons"]
    if pd.notna(ratio := rivals[0]["ratio"]):
        winner.append(f"the error of the next, {names[rivals[0]['model']]}, is {ratio:.2f} times as large")
    if not any(rival["horizons_tested"] for rival in rivals):
        chance = ["there are too few origins to test whether the differences are more than chance"]
        return Verdict(winner, chance, intervals)
    step = backtest._year_step
    chance = [text for rival in rivals[:_MOST_RIVALS] for text in _lead(rival, names[rival["model"]], step)]
    if others := rivals[_MOST_RIVALS:]:
        beaten = sum(bool(rival["worse_at"]) for rival in others)
        chance.append(f"it beats {beaten} of the other {counted(len(others), 'model')} at some horizon")
    horizons = backtest.by_horizon("log_mse").columns
    if (tested := max(rival["horizons_tested"] for rival in rivals)) < len(horizons):
        chance.append(f"only {tested} of the {len(horizons)} horizons have enough origins for a test")
    return Verdict(winner, chance, intervals)


def _lead(rival: Row, name: str, step: int) -> list[str]:
    """Say at which horizons the best model and one rival differ by more than chance."""
    if not rival["horizons_tested"]:
        return [f"there are too few origins to test it against {name}"]
    sentences = [f"its lead over {name} could be chance"]
    if rival["worse_at"]:
        sentences = [f"it beats {name} by more than chance, {_ahead(rival['worse_at'], step)}"]
    if rival["better_at"]:
        sentences.append(f"{name} beats it by more than chance, {_ahead(rival['better_at'], step)}")
    return sentences


def _ahead(listed: str, step: int) -> str:
    """Write horizons such as `1 2 3 5` as `1 to 3 and 5 years ahead`."""
    horizons = np.array(listed.split(), dtype=int)
    runs = np.split(horizons, np.flatnonzero(np.diff(horizons) > step) + 1)
    *others, last = (" to ".join(map(str, dict.fromkeys([run[0], run[-1]]))) for run in runs)
    spans = f"{', '.join(others)} and {last}" if others else last
    return f"{spans} {'year' if spans == '1' else 'years'} ahead"


def _interval_sentences(best: Row, level: float, interval: str) -> list[str]:
    if pd.isna(coverage := best.get("coverage")):
        return ["no intervals were scored"]
    missed = (1 - coverage) / (1 - level / 100)
    if missed < 1 / _TOLERANCE:
        judgement = "they are wider than they need be"
    elif missed <= _TOLERANCE:
        judgement = "they are about right"
    elif interval == "observed":
        judgement = "they are too narrow"
    else:
        judgement = "too few, but these intervals leave out the chance in the observed deaths"
    held = f"its {level:g}% intervals held {coverage:.0%} of the rates that followed"
    sentences = [f"{held}: {judgement}"]
    if pd.notna(of_expectancy := best.get("e_coverage")):
        sentences.append(f"they held {of_expectancy:.0%} of the life expectancies")
    return sentences
