"""Training and validation years for cross-validation. Nothing here imports torch."""

from dataclasses import dataclass

from mortnet.data.container import FEWEST_YEARS, MortalityData, check_fittable
from mortnet.errors import MortnetError, counted


@dataclass(frozen=True)
class Fold:
    training: MortalityData
    validation: MortalityData


def rolling_origin(data: MortalityData, horizon: int, folds: int) -> list[Fold]:
    """Folds whose origins are one period apart, each validated on the `horizon` years after it.

    All train from the first year, and the last is validated on the last years of the data.
    """
    years, steps = data._axes.years, data._axes.steps(horizon)
    needed = FEWEST_YEARS + steps + folds - 1
    if len(years) < needed:
        unit = "year" if data.year_step == 1 else "period"
        raise MortnetError(
            f"{counted(folds, 'fold')} at horizon {horizon} need {counted(needed, unit)}, and {data.source} "
            f"has {len(years)}; lower horizon or cv.folds"
        )
    result = []
    for length in range(len(years) - steps - folds + 1, len(years) - steps + 1):
        training = data.select(years=(years[0], years[length - 1]))
        validation = data.select(years=(years[length], years[length + steps - 1]))
        check_fittable(training)
        if not (validation.rates > 0).any():
            raise MortnetError(
                f"{data.source} has no deaths to validate on in {years[length]}-{validation.years[-1]}; "
                "change data.years, horizon or cv.folds"
            )
        result.append(Fold(training, validation))
    return result
