"""The TensorBoard runs of a search: one for each candidate, and within it one for each fold."""

import re
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from mortnet.core.fits import Variants
from mortnet.core.model import Model
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.settings.kinds import is_finite
from mortnet.training.event_file import EventFile

Table = MortalityData | Populations
# File systems allow 255 bytes in a name.
_LONGEST_NAME = 120
_UNSAFE = re.compile(r"[^\w=,.+\- ]", re.ASCII)


class SearchRuns:
    """The names of one search's runs, which are folders under `folder`, and the writer of their scores."""

    def __init__(
        self, folder: Path, model: str, keys: Sequence[str], fold_name: Callable[[Table], str]
    ) -> None:
        """Name the runs of a search over the settings `keys`. `fold_name` names a fold's training data."""
        self.folder = folder
        self.model = model
        self._keys = keys
        self._fold_name = fold_name
        self._batches = count(1)

    def of_fit(self, model: Model, variants: Variants, tables: Sequence[Table]) -> Path:
        """Return the run for the curves of these fits, which are trained together."""
        if len(variants) > 1:
            return self.folder / f"batch {next(self._batches)}"
        candidate = self._of_candidate(model.given | dict(variants[0]))
        return candidate / (safe_name(self._fold_name(tables[0])) if len(tables) == 1 else "all folds")

    def _of_candidate(self, settings: Mapping[str, Any]) -> Path:
        name = ",".join(f"{key}={_shown(settings[key])}" for key in self._keys if key in settings)
        return self.folder / safe_name(name or "default settings")

    def write_scores(
        self,
        settings: Mapping[str, Any],
        score: float,
        by_horizon: Mapping[int, float],
        folds: Sequence[tuple[str, float]],
    ) -> None:
        """Write a candidate's settings, its score, its errors by horizon, and each named fold's score."""
        run = self._of_candidate(settings)
        shown = {key: float(value) if is_finite(value) else _shown(value) for key, value in settings.items()}
        events = [_scalar("cv/log_mse_by_horizon", error, horizon) for horizon, error in by_horizon.items()]
        if shown:
            events.append(Event(summary=hparams_pb(shown, trial_id=f"{self.folder.name}/{run.name}")))
        EventFile(run, [_scalar("cv/score", score), *events])
        for name, own in folds:
            EventFile(run / safe_name(name), [_scalar("cv/score", own)])


def safe_name(text: str) -> str:
    """Return the text as a folder's name. If it must be changed, a digest keeps it apart from other names."""
    name = _UNSAFE.sub("_", text)[:_LONGEST_NAME].rstrip(". ")
    return name if name == text else f"{name}-{sha256(ascii(text).encode()).hexdigest()[:8]}"


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "+".join(map(_shown, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value).encode(errors="replace").decode()


def _scalar(tag: str, value: float, step: int = 0) -> Event:
    return Event(step=step, summary=Summary(value=[Summary.Value(tag=tag, simple_value=value)]))
