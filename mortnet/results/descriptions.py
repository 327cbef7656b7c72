"""Joins the descriptions of several populations' models into one `Description`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from mortnet.core.description import Description
from mortnet.data.labelled import Label, gathered, labelled_table, name_of
from mortnet.data.populations import Populations
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Up to this many populations have pictures of their own.
_MOST_WITH_PICTURES = 4


class EachDescription(Description):
    """Describes the populations' shock terms and ratios, and their models if they were fitted separately."""

    def __init__(self, each: Mapping[Label, Sequence[Description]], data: Populations) -> None:
        """`each` has the descriptions of every population, of which the first describes its model."""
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
        """Return the populations' notes. Notes with the same heading and line number are merged."""
        words: dict[str, dict[Label, list[str]]] = {}
        for label, descriptions in self._each.items():
            for word, text in (note for each in descriptions for note in each.notes()):
                lines = words.setdefault(word, {}).setdefault(label, [])
                lines.append(
                    text if isinstance(text, Notice) else Notice("note", text, topic=f"line {len(lines)}")
                )
        return [
            (word, text) for word, own in words.items() for text in gathered(own.items(), len(self._each))
        ]

    def plots(self) -> dict[str, "Figure"]:
        """Return the charts of all the populations' factors, and the other pictures of a few populations."""
        has_factors = any(own[0].factors() for own in self._each.values())
        charts = super().plots() if has_factors else {}
        for label, own in self._each.items() if len(self._each) <= _MOST_WITH_PICTURES else ():
            for each in own[1:]:
                charts |= {f"{title}: {name_of(label)}": figure for title, figure in each.plots().items()}
        return charts
