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
from mortnet.report.verdict import verdict
from mortnet.report.words import capitalised, population_words, shown_horizons, title_words
from mortnet.settings.plain_names import plain_name
from mortnet.settings.published import SHOWN, Published

#: A metric, its heading, the factor by which it is shown, and whether the lowest is the best.
_TABLES = (
    *(
        (metric, f"{capitalised(shown.words)}, times {shown.factor}", shown.factor, True)
        for metric, shown in SHOWN.items()
    ),
    ("e_mae", "Mean absolute error of {expectancy}, in years", 1, True),
    ("coverage", "Rates inside their interval, in per cent", 100, False),
    ("e_coverage", "Values of {expectancy} inside their interval, in per cent", 100, False),
    ("interval_score", "Interval score of log rates", 1, True),
    ("n_origins", "Origins scored", 1, False),
)
#: The metrics whose tables are in view. The others are folded away, unless a paper has figures for them.
_LEADING = ("log_mse", "coverage")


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
    horizons = shown_horizons([int(horizon) for horizon in errors.columns])
    expectancy = "life expectancy" if data.axes.open_age else "truncated life expectancy"
    ranking = backtest.by_model()
    order = ranking["model"].tolist()
    of_paper = published.figures if published else {}
    tables = [
        {
            "metric": metric,
            "heading": heading.format(expectancy=expectancy),
            "values": factor
            * values.reindex(columns=horizons).loc[[one for one in order if one in values.index]],
            "means": factor * ranking.set_index("model")[metric] if metric in ranking else None,
            "ranked": ranked,
            "form": f".{SHOWN[metric].digits if metric in SHOWN else 2 * ranked}f",
            "leads": metric in _LEADING or metric in of_paper,
        }
        for metric, heading, factor, ranked in _TABLES
        if (not metric.startswith("jsd") or metric in of_paper)
        and not (values := backtest.by_horizon(metric)).empty
    ]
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
        best=order[0],
        verdict=verdict(backtest, names, options),
        tables=tables,
        each=_by_population(backtest),
        p_values=_p_values(backtest, order[0]).reindex(columns=horizons),
    )


def _p_values(backtest: Backtest, best: str) -> pd.DataFrame:
    """Return the p-values [rival, horizon] of the tests against the best model."""
    tests = backtest._averaged.comparisons()
    tests = tests[(tests["model"] == best) | (tests["other"] == best)]
    rivals = tests.assign(rival=tests["other"].where(tests["model"] == best, tests["model"]))
    return rivals.pivot(index="rival", columns="horizon", values="p_value")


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
