"""`mortnet.tune` and its result."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, counted, warn
from mortnet.evaluation.cross_validation import CrossValidation, Score
from mortnet.evaluation.plan import Choice, Plan, plan_tuning
from mortnet.evaluation.search import Axis, Point, make_search
from mortnet.files import FilePath
from mortnet.forecasting.fitting import Fit, fit_with
from mortnet.models.base import Model
from mortnet.models.registry import fresh
from mortnet.settings import options
from mortnet.settings.best_file import read_best, write_best
from mortnet.settings.options import option
from mortnet.training.runner import Runner


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The outcome of a search. Made by `mortnet.tune`."""

    #: The best settings fitted to all the years.
    fit: Fit
    #: The values chosen for the settings that were searched.
    best: dict[str, Any]
    #: Their mean tensor norm over the folds.
    score: float
    seconds: float
    warnings: tuple[str, ...]
    _table: pd.DataFrame
    _cv: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """The table of `cv.csv`, best first."""
        return self._table.copy()

    def save_settings(self, path: FilePath) -> None:
        """Write `best.yaml`, which `mortnet.load_settings` and the command's `settings=` read."""
        write_best(path, self.fit.model.name, self.fit.settings, self._cv)

    def __repr__(self) -> str:
        return f"Tuning({self.fit.model.name}, score {self.score:.4g}, best {self.best})"


def tune(
    model: str | Model[Any],
    data: MortalityData,
    horizon: int = options.HORIZON,
    *,
    grid: Mapping[str, Any] | None = None,
    cv: Choice = None,
    search: Choice = None,
    jump_off: str = options.JUMP_OFF,
    seed: int = options.SEED,
    accelerator: str = options.ACCELERATOR,
    log_dir: FilePath | None = None,
    progress: bool = False,
) -> Tuning:
    """Cross-validate a model's grid, and fit the best settings to all the years.

    Args:
        model: A name or an instance. Settings that an instance was given are held fixed.
        horizon: The years that each fold is validated on.
        grid: Lists of values, which replace or add to the axes of the model's own grid.
        cv: A config of `conf/cv`, by name or as changes such as `{"folds": 3}`.
        search: Likewise of `conf/search`: `coarse_to_fine`, or `published` for the whole grid.
        jump_off: The jump-off with which candidates are scored.

    The other arguments are those of `mortnet.fit`.
    """
    model, jump_off, seed = fresh(model), option("jump_off", jump_off), option("seed", seed)
    plan = plan_tuning(model.name, model._given, data, horizon, {} if grid is None else grid, cv, search)
    started = time.perf_counter()
    with Runner(accelerator, log_dir, progress) as runner:
        scores = _search(model, plan, CrossValidation(model, plan.folds, jump_off, seed, runner), runner)
        best = scores[0]
        if math.isinf(best.mean):
            raise MortnetError(f"no candidate of {model.name} gave a finite forecast of {data.source}")
        runner.activity = "best settings"
        fit = fit_with(runner, fresh(model, **best.settings), data, seed)

    messages = []
    if unsettled := sum(not score.converged for score in scores):
        outcome = (
            "they are marked in the table and were passed over"
            if best.converged
            else "the best is one of them"
        )
        messages.append(
            f"{unsettled:,} of {counted(len(scores), 'candidate')} did not converge on some fold; {outcome}"
        )
    warn([*fit.warnings, *messages])
    record = plan.cv | {"horizon": int(horizon), "jump_off": jump_off, "seed": seed, "score": best.mean}
    record |= {"search": plan.search["name"], "candidates": len(scores)}
    seconds = time.perf_counter() - started
    return Tuning(fit, dict(best.settings), best.mean, seconds, tuple(messages), _table(scores, plan), record)


def load_settings(path: FilePath) -> Model[Any]:
    """The unfitted model that a `best.yaml` describes."""
    name, settings = read_best(path)
    return fresh(name, **settings)


def _search(model: Model[Any], plan: Plan, validation: CrossValidation, runner: Runner) -> list[Score]:
    """Every score of the search, best first. Ties go to the earlier point of the grid."""
    projections = {key: values for key, values in plan.grid.items() if key in model._projection_only}
    axes = {key: values for key, values in plan.grid.items() if key not in projections}
    search = make_search(plan.search, [Axis.of(values, model._values[key]) for key, values in axes.items()])
    scored: list[tuple[Score, Point]] = []
    points, round_ = next(search), 1
    while True:
        runner.activity = f"search round {round_}"
        candidates = [{key: axes[key][at] for key, at in zip(axes, point, strict=True)} for point in points]
        scored += [(score, points[score.candidate]) for score in validation.score(candidates, projections)]
        scored.sort(key=lambda pair: (math.isinf(pair[0].mean), not pair[0].converged, pair[0].mean, pair[1]))
        runner.log(**{"cv/best_score": scored[0][0].mean})
        try:
            points, round_ = search.send(list(dict.fromkeys(point for _, point in scored))), round_ + 1
        except StopIteration:
            return [score for score, _ in scored]


def _table(scores: list[Score], plan: Plan) -> pd.DataFrame:
    origins = [f"score_{fold.training.years[-1]}" for fold in plan.folds]
    rows = [
        [*(score.settings[key] for key in plan.grid), score.mean, score.converged, *score.folds]
        for score in scores
    ]
    return pd.DataFrame(rows, columns=[*plan.grid, "score", "converged", *origins])
