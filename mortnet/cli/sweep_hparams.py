"""A sweep's table as TensorBoard's HPARAMS view."""

import math
import shutil
from pathlib import Path
from typing import Any

import pandas as pd


def write_hparams(folder: Path, table: pd.DataFrame, swept: list[str]) -> None:
    """A run for each row that has a figure, in place of those of an earlier sweep."""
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
    """A number if it is one, so that TensorBoard gives it an axis."""
    try:
        return float(value) if math.isfinite(float(value)) else str(value)
    except ValueError:
        return str(value).encode(errors="replace").decode()
