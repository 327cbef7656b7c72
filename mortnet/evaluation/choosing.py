"""Searches a model's grid, and chooses its settings from the scores. A point has a position on each axis."""

import math
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mortnet.core.model import Model
from mortnet.data.covariate_table import changed_covariates
from mortnet.data.covariates import Covariates
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted
from mortnet.estimation.batches import Context
from mortnet.evaluation.block_validation import BlockValidation
from mortnet.evaluation.cross_validation import CrossValidation, Score, Validation
from mortnet.evaluation.plan import TuningPlan
from mortnet.evaluation.search_log import fold_name, log_scores
from mortnet.notices import Notice
from mortnet.settings.kinds import is_finite
from mortnet.training.runner import Runner

# Scores this close differ by rounding alone.
_TIE = 1e-12
Point = tuple[int, ...]
#: A search yields a batch of new points, and is sent every point so far, best first.
Search = Generator[list[Point], list[Point], None]
# An ordered axis begins with the midpoints of this many equal parts.
_COARSE = 3
# A grid this small costs no more to cover than to search.
_SMALL_GRID = 40
# Twenty times the largest published grid.
_LARGEST_GRID = 1_000_000


@dataclass(frozen=True)
class Chosen:
    settings: dict[str, Any]
    score: float
    #: Every candidate, best first.
    table: pd.DataFrame
    warnings: tuple[Notice, ...]
    #: The best candidate's mean squared error, by the years ahead.
    by_horizon: dict[int, float]


def choose(model: Model, data: Populations, plan: TuningPlan, jump_off: str, context: Context) -> Chosen:
    """Search the plan's grid, and return the settings with the best score."""
    grid = plan.grid
    if plan.blocks:
        if unseen := [key for key in plan.asked if key in model.spec.having("projection")]:
            raise MortnetError(
                f"cv=block carries the indices across a block by their whole drift, so it cannot choose "
                f"model.{unseen[0]}; use cv=rolling_origin"
            )
        grid = {key: values for key, values in grid.items() if key not in model.spec.having("projection")}

    # A batch of folds forecasts beyond the data, in steps that are never scored.
    data = changed_covariates(data, Covariates.held)
    validation = (BlockValidation if plan.blocks else CrossValidation)(model, data, plan, jump_off, context)
    with context.runner.searching(model, data, [*grid], partial(fold_name, data, plan)) as runs:
        scores = _search(model, grid, plan, validation, context.runner)
    if runs:
        log_scores(runs, scores, plan, data.year_step)
    best = scores[0]
    if math.isinf(best.mean):
        raise MortnetError(f"no candidate of {model.name} gave a finite forecast of {data.source}")
    settings = dict(best.settings)
    score = best.mean
    if plan.blocks and (key := model.spec.per_horizon) in grid:
        settings[str(key)], score = _for_each_horizon(str(key), scores, plan)

    messages = [
        _no_effect_warning(key, settings[key], plan.cv["name"])
        for key in plan.asked
        if key in grid and _without_effect(key, scores)
    ]
    if unconverged := sum(not score.converged for score in scores):
        outcome = (
            "they are marked in the table and were passed over"
            if best.converged
            else "the best is one of them"
        )
        text = (
            f"{unconverged:,} of {counted(len(scores), 'candidate')} did not converge on some fold; {outcome}"
        )
        messages.append(Notice("not_converged", text, topic="candidates"))
    by_horizon = {step * data.year_step: error for step, error in best.by_step.items()}
    return Chosen(settings, score, _table(scores, list(grid), plan, data), tuple(messages), by_horizon)


def _no_effect_warning(key: str, value: object, scheme: str) -> Notice:
    ending = f"so the choice of {value} says nothing"
    text = f"every value of model.{key} scored the same under cv={scheme}, {ending}"
    return Notice(
        "no_effect",
        text,
        plain=f"every value of the setting {key.replace('_', ' ')} scored the same, {ending}",
    )


def _search(
    model: Model,
    grid: dict[str, list[Any]],
    plan: TuningPlan,
    validation: Validation,
    runner: Runner,
) -> list[Score]:
    """Return every score of the search, best first. Ties go to the earlier point of the grid."""
    projections = {key: values for key, values in grid.items() if key in model.spec.having("projection")}
    axes = {key: values for key, values in grid.items() if key not in projections}
    search = make_search(
        plan.search, [Axis.of(values, model.setting_values[key]) for key, values in axes.items()]
    )
    scored: list[tuple[Score, Point]] = []
    points = next(search)
    round_ = 1
    while True:
        runner.announce(f"search round {round_}")
        candidates = [{key: axes[key][at] for key, at in zip(axes, point, strict=True)} for point in points]
        scored += [(score, points[score.candidate]) for score in validation.score(candidates, projections)]
        scored.sort(key=lambda pair: (math.isinf(pair[0].mean), not pair[0].converged, pair[0].mean, pair[1]))
        runner.log_series("cv/best_score", {round_ - 1: scored[0][0].mean})
        try:
            points = search.send(list(dict.fromkeys(point for _, point in scored)))
            round_ += 1
        except StopIteration:
            return [score for score, _ in scored]


def _without_effect(key: str, scores: list[Score]) -> bool:
    """Return whether some candidates differ in that setting alone, and all that do are tied."""
    alike = defaultdict(list)
    for score in scores:
        alike[repr({**score.settings, key: None})].append(score.folds)
    rivals = [folds for folds in alike.values() if len(folds) > 1]
    return bool(rivals) and all(np.allclose(folds, folds[0], rtol=_TIE, atol=0) for folds in rivals)


def _for_each_horizon(key: str, scores: list[Score], plan: TuningPlan) -> tuple[Any, float]:
    """Return a penalty for each horizon, under the best candidate's other settings, and their score."""
    best = scores[0]
    rivals = [
        score
        for score in scores
        if {**score.settings, key: None} == {**best.settings, key: None} and score.converged >= best.converged
    ]
    picks = []
    for step in range(len(best.folds)):
        errors = [score.folds[step] for score in rivals]
        least = rivals[errors.index(min(errors))]
        limit = min(errors) + (least.errors[step] if plan.cv["rule"] == "one_se" else 0.0)
        # Ties go to the larger penalty, and so to the simpler model.
        picks.append(
            max((s.settings[key], error) for s, error in zip(rivals, errors, strict=True) if error <= limit)
        )
    penalties = [penalty for penalty, _ in picks]
    errors = [error for _, error in picks]
    return tuple(penalties) if len(picks) > 1 else penalties[0], sum(errors) / len(errors)


def _table(scores: list[Score], keys: list[str], plan: TuningPlan, data: Populations) -> pd.DataFrame:
    horizons = sorted({block.steps * data.year_step for block in plan.blocks})
    parts = [f"score_{fold.training.years[-1]}" for fold in plan.folds]
    parts += [f"{column}_h{horizon}" for column in ("score", "se") for horizon in horizons]
    rows = [
        [*(score.settings[key] for key in keys), score.mean, score.converged, *score.folds, *score.errors]
        for score in scores
    ]
    return pd.DataFrame(rows, columns=[*keys, "score", "converged", *parts])


@dataclass(frozen=True)
class Axis:
    size: int
    #: Whether neighbouring positions give similar results. If not, all positions count as neighbours.
    ordered: bool
    #: The position at which a search of an unordered axis begins.
    start: int

    @classmethod
    def of(cls, values: Sequence[Any], default: Any) -> "Axis":
        ordered = len(values) > _COARSE and all(map(is_finite, values))
        return cls(len(values), ordered, values.index(default) if default in values else 0)


def make_search(config: Mapping[str, Any], axes: Sequence[Axis]) -> Search:
    """Return the search that a config of the group `search` describes."""
    size = math.prod(axis.size for axis in axes)
    if config["name"] == "coarse_to_fine" and size > _SMALL_GRID:
        return _coarse_to_fine(axes, config["rounds"], config["keep"])
    if size > _LARGEST_GRID:
        raise MortnetError(
            f"the grid has {size:,} points, and a whole search takes {_LARGEST_GRID:,} at most"
        )
    return _exhaustive(axes)


def _exhaustive(axes: Sequence[Axis]) -> Search:
    yield list(product(*(range(axis.size) for axis in axes)))


def _coarse_to_fine(axes: Sequence[Axis], rounds: int, keep: int) -> Search:
    """Try a sparse grid, and then ever shorter moves from the best points, along one axis at a time."""
    coarse = (
        [(2 * part + 1) * axis.size // (2 * _COARSE) for part in range(_COARSE)]
        if axis.ordered
        else [axis.start]
        for axis in axes
    )
    ranking = yield list(product(*coarse))
    centre = ranking[0]
    for round_ in range(1, rounds):
        strides = [max(1, round(axis.size / (_COARSE * 2**round_))) for axis in axes]
        points = [_combined(centre, ranking)]
        for point in ranking[:keep]:
            points += _neighbours(point, axes, strides)
        tried = set(ranking)
        centre = ranking[0]
        if new := [point for point in dict.fromkeys(points) if point not in tried]:
            ranking = yield new


def _neighbours(point: Point, axes: Sequence[Axis], strides: Sequence[int]) -> list[Point]:
    points = []
    for i, (axis, stride) in enumerate(zip(axes, strides, strict=True)):
        near = (max(0, point[i] - stride), min(axis.size - 1, point[i] + stride))
        points += [
            (*point[:i], position, *point[i + 1 :])
            for position in (near if axis.ordered else range(axis.size))
        ]
    return points


def _combined(centre: Point, ranking: Sequence[Point]) -> Point:
    """Return the point that takes the best move from `centre` on every axis at once."""
    return tuple(
        next(point[i] for point in ranking if point[:i] == centre[:i] and point[i + 1 :] == centre[i + 1 :])
        for i in range(len(centre))
    )
