"""The `report.html` of a backtest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.evaluation.backtest import Backtest
from mortnet.evaluation.backtest_plan import Entry
from mortnet.report.html import render
from mortnet.report.plain_warnings import plain_warnings
from mortnet.report.words import capitalised, population_words, shown_horizons, title_words
from mortnet.settings.plain_names import plain_name
from mortnet.settings.published import SHOWN, Published

#: A metric, its heading, the factor by which it is shown, and whether the lowest is the best.
_TABLES = (
    *(
        (metric, f"{shown.words[0].upper()}{shown.words[1:]}, times {shown.factor}", shown.factor, True)
        for metric, shown in SHOWN.items()
    ),
    ("e_mae", "Mean absolute error of life expectancy, in years", 1, True),
    ("coverage", "Rates inside their interval, in per cent", 100, False),
    ("e_coverage", "Life expectancies inside their interval, in per cent", 100, False),
    ("interval_score", "Interval score of log rates", 1, True),
    ("n_origins", "Origins scored", 1, False),
)


def render_backtest(
    backtest: Backtest,
    data: MortalityData | Populations,
    entries: Sequence[Entry],
    options: Mapping[str, Any],
    warnings: Sequence[str],
    published: Published | None,
    title: str | None = None,
) -> str:
    errors = backtest.by_horizon("log_mse")
    horizons = shown_horizons(list(errors.columns))
    tables = [
        {
            "metric": metric,
            "heading": heading,
            "values": factor * values.reindex(columns=horizons),
            "ranked": ranked,
            "digits": SHOWN[metric].digits if metric in SHOWN else 2 * ranked,
        }
        for metric, heading, factor, ranked in _TABLES
        if (not metric.startswith("jsd") or (published and metric in published.figures))
        and not (values := backtest.by_horizon(metric)).empty
    ]
    # Over the horizons that all have, so that a model gains nothing by failing at the long ones.
    best = errors.dropna(axis=1).mean(axis=1).fillna(errors.mean(axis=1)).idxmin()
    tests = backtest._averaged.comparisons()
    tests = tests[(tests["model"] == best) | (tests["other"] == best)]
    rivals = tests.assign(rival=tests["other"].where(tests["model"] == best, tests["model"]))
    names = {entry.label: _model_words(entry) for entry in entries}
    lines = [
        {"name": names[str(label)], "at": known.index.tolist(), "errors": known.tolist()}
        for label, row in (SHOWN["log_mse"].factor * errors).iterrows()
        if len(known := row[np.isfinite(row)])
    ]
    return render(
        "backtest",
        {"errors": lines},
        title=title or title_words(data.source, data.sex),
        names=names,
        backtest=backtest,
        data=data,
        entries=entries,
        options=options,
        warnings=plain_warnings(warnings, [entry.name for entry in entries if entry.label == entry.name]),
        published=published,
        best=best,
        tables=tables,
        each=_by_population(backtest),
        p_values=rivals.pivot(index="rival", columns="horizon", values="p_value").reindex(columns=horizons),
    )


def _model_words(entry: Entry) -> str:
    """Return a model's name in plain words. A label that the user gave stays as it is."""
    return capitalised(plain_name(entry.name)) if entry.label == entry.name else entry.label


def _by_population(backtest: Backtest) -> pd.DataFrame | None:
    """Return each model's mean `log_mse` over the horizons, with a row for each of several populations."""
    if not backtest.by:
        return None
    scores = backtest.to_frame().query("metric == 'log_mse'")
    names = [*map(population_words, scores[[*backtest.by]].itertuples(index=False))]
    table = scores.assign(name=names).pivot_table("value", "name", "model", sort=False)
    return SHOWN["log_mse"].factor * table.reindex(
        columns=[model for model in backtest.models if model in table]
    )
