"""What a search writes to TensorBoard: the names of its folds, and the scores of its candidates."""

from collections.abc import Sequence

from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.populations import Populations
from mortnet.evaluation.cross_validation import Score
from mortnet.evaluation.plan import TuningPlan
from mortnet.training.search_runs import SearchRuns

# Each run is a folder, and TensorBoard cannot show many thousands. `cv.csv` has every candidate.
_MOST_CANDIDATES = 200


def fold_name(data: Populations, plan: TuningPlan, training: MortalityData | Populations) -> str:
    """Return the name of the fold of `data` that has these training data."""
    if isinstance(training, Populations):
        return _origin_name(training)
    name = _origin_name(training)
    if plan.blocks:
        known = {year for table in data.members for year in table.years[years_with_data(table)].tolist()}
        hidden = [year for year in training.years[~years_with_data(training)].tolist() if year in known]
        name = f"block {hidden[0]}-{hidden[-1]}" if hidden else name
    return f"{name}, {training.source}" if len(data) > 1 else name


def _origin_name(training: MortalityData | Populations) -> str:
    return f"fold {training.years[-1]}"


def log_scores(runs: SearchRuns, scores: Sequence[Score], plan: TuningPlan, year_step: int) -> None:
    """Write the runs of the first of the `scores`, which are the best.

    The scores of blocks are known by horizon only.
    """
    names = [_origin_name(fold.training) for fold in plan.folds]
    for score in scores[:_MOST_CANDIDATES]:
        by_horizon = {step * year_step: error for step, error in score.by_step.items()}
        runs.write_scores(score.settings, score.mean, by_horizon, [*zip(names, score.folds, strict=False)])
