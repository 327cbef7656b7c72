"""What the models of several populations say, each of itself, as one description."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from mortnet.core.description import Description
from mortnet.data.labelled import Label, gathered, labelled_table, name_of
from mortnet.data.populations import Populations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW = 4


class EachDescription(Description):
    """Of their shock terms and their ratios to a reference, and of their models if they were fitted apart."""

    def __init__(self, each: Mapping[Label, Sequence[Description]], data: Populations) -> None:
        """The first of each one's descriptions is its model's."""
        super().__init__(None, data)
        self._each = each

    @property
    def raw_names(self) -> tuple[str, ...]:
        return tuple({name for own in self._each.values() for each in own for name in each.raw_names})

    @property
    def residual_caption(self) -> str:
        return next(filter(None, (own[0].residual_caption for own in self._each.values())), "")

    def factor_table(self) -> pd.DataFrame:
        return labelled_table(
            self.data.by, ((label, own[0].factor_table()) for label, own in self._each.items())
        )

    def notes(self) -> list[tuple[str, str]]:
        said = {label: [note for each in own for note in each.notes()] for label, own in self._each.items()}
        return [
            (word, text)
            for word in dict.fromkeys(word for notes in said.values() for word, _ in notes)
            for text in gathered(
                ((label, [text for own, text in notes if own == word]) for label, notes in said.items()),
                len(said),
            )
        ]

    def plots(self) -> dict[str, "Figure"]:
        """The factors of them all, and the other pictures of a few."""
        charts = super().plots()
        for label, own in self._each.items() if len(self._each) <= _FEW else ():
            for each in own[1:]:
                charts |= {f"{title}: {name_of(label)}": figure for title, figure in each.plots().items()}
        return charts
