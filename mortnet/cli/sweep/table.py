"""The end of a sweep: its jobs as one table, their ranks and the best settings."""

import math
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mortnet.cli.arguments import as_typed
from mortnet.cli.describe import Lines
from mortnet.cli.publishing.ledger import JOB_RECORD
from mortnet.cli.publishing.outputs import retire, staged
from mortnet.cli.publishing.tables import write_csv
from mortnet.cli.sweep.job import JobRecord, read_record
from mortnet.errors import counted, listing
from mortnet.evaluation.best_file import write_best
from mortnet.report.words import briefly

_MOST_SHOWN = 10
_RANKING = "ranking.csv"
# Jobs that differ only in these are the same contest on another population.
_POPULATION_KEYS = ("data.path", "data.exposure", "data.sex", "data.country", "seed")


def merge(out: Path, run: str, *, finished: bool = True) -> tuple[Lines, list[int]]:
    """Write the sweep's table, ranks and best settings, for the jobs that this run has recorded.

    Return the lines to print, and the numbers of the jobs that failed.

    If the sweep has `finished`, the results of any other job are an earlier sweep's, and are retired.
    """
    folders = sorted((int(path.name), path) for path in out.iterdir() if re.fullmatch(r"[0-9]+", path.name))
    recorded = ((number, read_record(path)) for number, path in folders)
    records = {number: record for number, record in recorded if record and record.run == run}
    if not records:
        return [], []
    table, results, swept = _table(records)
    best = table.index[table["best"]]
    names = {i: "best.yaml" if table["group"].max() == 1 else f"best_{table['group'][i]}.yaml" for i in best}
    inputs = [Path(path) for record in records.values() for path in record.inputs if Path(path).exists()]
    ranks = ranking(table, [result.get("errors", {}) for result in results], swept)
    surplus = [path for number, path in folders if number not in records and (path / JOB_RECORD).exists()]
    notes = [note for path in surplus if finished for note in retire(path, inputs)]
    with staged(out, inputs) as outputs:
        write_csv(outputs.staging / "sweep.csv", table)
        if not ranks.empty:
            write_csv(outputs.staging / _RANKING, ranks)
        for i in best:
            if (settings := results[i]["settings"]) is not None:
                scoring = {**results[i]["scoring"], "job": int(table["job"][i])}
                write_best(outputs.staging / names[i], results[i]["name"], settings, scoring)
        written = outputs.names()
    write_hparams(out / "tensorboard" / "sweep", table, swept)

    failed = [number for number, record in records.items() if record.error]
    lines = [
        *notes,
        *outputs.notes,
        (
            "sweep",
            counted(len(records), "job")
            + (f"; {'job' if len(failed) == 1 else 'jobs'} {listing(failed)} failed" if failed else ""),
        ),
    ]
    for place, i in enumerate(best[:_MOST_SHOWN]):
        row = table.loc[i]
        words = " ".join(f"{key}={row[key]}" for key in swept if pd.notna(row[key]))
        saved = f", in {out / names[i]}" if names[i] in written else ""
        which = ", ".join(filter(None, [f"job {row['job']}", row["label"], words]))
        lines.append(("" if place else "best", f"{which}: {row['score']:.4g}{saved}"))
    lines.append(("table", str(out / "sweep.csv")))
    if _RANKING in written:
        lines.append(("ranks", str(out / _RANKING)))
    return lines, failed


def _table(records: Mapping[int, JobRecord]) -> tuple[pd.DataFrame, list[Mapping[str, Any]], list[str]]:
    """Return the sweep's table, the result behind each of its rows, and the swept keys.

    The table has a row for each job, or for each model of a backtest.
    """
    typed = {
        number: {
            key.lstrip("+"): value
            for key, _, value in (word.partition("=") for word in as_typed(record.overrides))
        }
        for number, record in records.items()
    }
    keys = dict.fromkeys(key for words in typed.values() for key in words)
    swept = [key for key in keys if len({words.get(key) for words in typed.values()}) > 1]
    groups: dict[str, int] = {}
    rows = []
    results = []
    for number, record in records.items():
        for result in record.results or [{}]:
            score = result.get("score")
            sound = result.get("sound", True)
            rows.append(
                {
                    "job": number,
                    **{key: typed[number].get(key) for key in swept},
                    "label": result.get("label"),
                    "status": "failed" if record.error else "ok" if sound else "not converged",
                    "score": math.nan if score is None else score,
                    "group": None if score is None else groups.setdefault(record.contest, len(groups) + 1),
                    "best": False,
                    "message": record.error or " | ".join(record.warnings),
                    **{f"chosen.{key}": _cell(value) for key, value in result.get("chosen", {}).items()},
                    **result.get("figures", {}),
                }
            )
            results.append(result)
    table = pd.DataFrame(rows).astype({"group": "Int64"})
    ranked = table.assign(unsound=table["status"] != "ok").dropna(subset="score")
    winners = ranked.sort_values(["unsound", "score"], kind="stable").drop_duplicates("group")
    table.loc[winners.index, "best"] = True
    return table[[*table.columns.drop("message"), "message"]], results, swept


def _cell(value: object) -> object:
    return briefly(value) if isinstance(value, list | dict) else value


def ranking(table: pd.DataFrame, errors: list[dict[str, float]], swept: list[str]) -> pd.DataFrame:
    """Rank the models of backtests, from the rows of `sweep.csv` and each row's `log_mse` by horizon.

    The result is empty for other tasks.
    """
    keys = [*(key for key in swept if key not in _POPULATION_KEYS), "label", "ahead"]
    rows = [
        {**table.loc[i, ["group", *keys[:-1]]], "ahead": int(horizon), "error": error}
        for i, by_horizon in enumerate(errors)
        for horizon, error in by_horizon.items()
    ]
    scores = pd.DataFrame(rows, columns=["group", *keys, "error"])
    ranked = scores.assign(rank=scores.groupby(["group", "ahead"])["error"].rank())
    return (
        ranked.groupby(keys, sort=False, dropna=False)
        .agg(backtests=("rank", "size"), mean_rank=("rank", "mean"), median_log_mse=("error", "median"))
        .reset_index()
    )


def write_hparams(folder: Path, table: pd.DataFrame, swept: list[str]) -> None:
    """Write a TensorBoard run for each row that has a figure, in place of those of an earlier sweep."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.hparams.summary_v2 import hparams_pb
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    shutil.rmtree(folder, ignore_errors=True)
    settings = [*swept, "label", *(key for key in table.columns if key.startswith("chosen."))]
    measures = table.drop(columns=["job", "group", "best", "status", "message", *settings])
    for i in table.index:
        figures = [
            Summary.Value(tag=tag, simple_value=value) for tag, value in measures.loc[i].dropna().items()
        ]
        if figures:
            name = f"job {table['job'][i]} row {i}"
            chosen = {key: _hparam(value) for key, value in table.loc[i, settings].dropna().items()}
            writer = EventFileWriter(str(folder / name))
            for summary in (hparams_pb(chosen, trial_id=name), Summary(value=figures)):
                writer.add_event(Event(summary=summary))
            writer.close()


def _hparam(value: Any) -> float | str:
    """Return a setting as a number if it is one, so that TensorBoard gives it an axis."""
    try:
        return float(value) if math.isfinite(float(value)) else str(value)
    except ValueError:
        return str(value).encode(errors="replace").decode()
