"""What a fit against a reference shows: actual against expected deaths, and the ratio by age."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from mortnet.adjustments.reference.rating_description import NORMAL_95, RATING_TITLE, RatingDescription
from mortnet.adjustments.reference.ratio import Ratio
from mortnet.core.description import Description, Factor
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.dispersion import amount_per_death
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Deaths from this age on look unreported if their ratio is clearly under this share of the younger ages'.
_TOP_AGE = 90
_LOW_SHARE = 0.8
_RATIO_TITLE = "Actual over expected"
#: How the titles of an experience's plots begin, and the labels of its notes.
PICTURE_TITLES = (_RATIO_TITLE, RATING_TITLE)
NOTE_LABELS = ("reference", "rating")


class ExperienceDescription(Description):
    """The description of an experience's ratio to its reference."""

    model: Ratio

    def __init__(self, model: Ratio, data: MortalityData, reference: MortalityData, rates: Floats) -> None:
        """Describe the ratio to the `rates` [cause, age, year] that were fitted to the `reference`."""
        super().__init__(model, data)
        self._reference = reference
        self._expected = rates * np.asarray(data.exposure)
        self._ratio = model(torch.tensor(data.axes.years, device="cpu")).exp().numpy()
        self._rating = None
        if data.rating_cells is not None and model.rating_effects is not None:
            own = np.where(data.missing, np.nan, rates * self._ratio)[0]
            self._rating = RatingDescription(model, data.rating_cells, data.axes, own)

    def factors(self) -> list[Factor]:
        return []

    def tables(self) -> dict[str, pd.DataFrame]:
        data = self.data
        model = self.model
        ratio = self._ratio * (self._rating.mean_factor() if self._rating else 1)
        cells = data.axes.table(
            actual=np.asarray(data.deaths), expected=self._expected, fitted=self._expected * ratio
        )
        cells = cells[cells["actual"].notna() & (cells["expected"] > 0)].reset_index(drop=True)
        last = data.years[years_with_data(data)][-1:]
        error = NORMAL_95 * model.covariance_root.norm(dim=2, keepdim=True)
        ends = {
            name: (model.by_age[..., None] + side * error).exp().numpy()
            for name, side in (("ratio", 0), ("lower", -1), ("upper", 1))
        }
        return {
            "actual_expected": cells.assign(ratio=cells["actual"] / cells["expected"]),
            "reference_ratio": replace(data.axes, years=tuple(last.tolist())).table(**ends),
            **({"rating": self._rating.table()} if self._rating else {}),
        }

    def summary(self) -> dict[str, Any]:
        actual, expected = self.tables()["actual_expected"][["actual", "expected"]].sum()
        reference = self._reference
        years = reference.years[years_with_data(reference)]
        about = {
            "source": reference.source,
            "sex": reference.sex,
            "ages": [int(reference.ages[0]), int(reference.ages[-1])],
            "years": [int(years[0]), int(years[-1])],
            "actual": float(actual),
            "expected": float(expected),
            "ratio": float(actual / expected),
        }
        return {"reference": about}

    def notes(self) -> list[tuple[str, str]]:
        about = self.summary()["reference"]
        text = (
            f"{about['actual']:,.0f} deaths are {about['ratio']:.1%} of the {about['expected']:,.0f} expected"
        )
        of_factors = self._rating.notes() if self._rating else []
        return [("reference", about["source"]), ("reference", Notice("actual_expected", text)), *of_factors]

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.canvas import BLUE, canvas, fan

        tables = self.tables()
        charts = {}
        for cause, rows in tables["reference_ratio"].groupby("cause", sort=False):
            cells = tables["actual_expected"][tables["actual_expected"]["cause"] == cause]
            bands = cells.groupby(cells["age"] // 5).agg({"age": "mean", "actual": "sum", "expected": "sum"})
            figure, panel = canvas()
            age, ratio, lower, upper = (
                rows[column].to_numpy() for column in ("age", "ratio", "lower", "upper")
            )
            fan(panel, age, ratio, lower, upper, BLUE)
            panel.plot(bands["age"], bands["actual"] / bands["expected"], ".", color="0.3")
            panel.set(
                xlabel="Age", ylabel="Share of the reference's rate", ylim=(0, 1.5 * rows["upper"].max())
            )
            title = f"{_RATIO_TITLE}: {cause}" if self.data.axes.by_cause else _RATIO_TITLE
            charts[title] = figure
        return charts | (self._rating.plots() if self._rating else {})

    def warnings(self) -> list[str]:
        known = ~self.data.missing
        actual, expected = (
            np.where(known, part, 0.0).sum(0) for part in (np.asarray(self.data.deaths), self._expected)
        )
        amount = amount_per_death(actual, expected)
        messages = _top_age_warnings(self.data, actual.sum(1) / amount, expected.sum(1) / amount)
        if amount > 1:
            text = (
                f"the deaths vary {amount:,.0f} times as much as counts do, so they are taken for amounts: "
                f"a fit counts each {amount:,.0f} as one death, and the tables of deaths hold amounts too"
            )
            advice = "check the columns if they are meant to be lives"
            messages.append(Notice("amounts", text, advice, topic="experience_amounts"))
        return messages


def _top_age_warnings(data: MortalityData, actual: Floats, expected: Floats) -> list[str]:
    """Warn if the oldest have clearly fewer deaths [age] than the ratio of the other ages would give."""
    old = data.ages >= _TOP_AGE
    if not (expected[old].sum() and actual[~old].sum()):
        return []
    # Ratios above 1 usually fall towards it with age.
    usual = min(1.0, actual[~old].sum() / expected[~old].sum())
    fewest = _LOW_SHARE * usual * expected[old].sum()
    if actual[old].sum() >= fewest - NORMAL_95 * np.sqrt(fewest):
        return []
    text = (
        f"from age {_TOP_AGE} the deaths are only {actual[old].sum() / expected[old].sum():.0%} of those "
        f"expected, against {actual[~old].sum() / expected[~old].sum():.0%} below it, and the forecast keeps "
        "that"
    )
    advice = "if deaths at the top ages go unreported, cut those ages with data.ages"
    return [Notice("unreported_deaths", text, advice)]
