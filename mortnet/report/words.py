"""Results in words, for the terminal and the pages alike. Nothing here imports torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortnet.errors import counted

_MOST_HORIZONS = 10


def briefly(value: object) -> str:
    """A setting or a score."""
    if isinstance(value, dict):
        return f"a table of {counted(len(value['value']), 'row')}"
    if isinstance(value, tuple | list):
        return f"[{','.join(map(briefly, value))}]"
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def formulas(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The formulas in a fit's summary, each after the horizons and the cause that it is for."""
    found = []
    for part in summary.get("by_horizon", [summary]):
        ahead = (
            ["horizon " + "-".join(map(str, dict.fromkeys(part["horizons"])))] if "horizons" in part else []
        )
        written = part.get("formula", {})
        for cause, text in written.items() if isinstance(written, dict) else [("", written)]:
            found.append((", ".join([*ahead, cause] if cause else ahead), text))
    return found


def members(summary: Mapping[str, Any]) -> list[tuple[str, str, str, str]]:
    """The name, status, weight and skill of each model that a fit combines. One left out has no weight."""
    return [
        (
            name,
            about["status"],
            f"{about['weight']:.0%}" if about["status"] == "used" else "",
            "unknown" if about["skill"] is None else f"{about['skill']:.2f}",
        )
        for name, about in summary.get("members", {}).items()
    ]


def coherence(summary: Mapping[str, Any]) -> list[str]:
    """How far the causes are from their modelled total, if the forecast has one."""
    found = summary["forecast"]
    if "gap_off_grid" not in found:
        return []
    size = f"the causes miss the modelled total by at most {100 * found['gap_off_grid']:.2g}%"
    held = summary["settings"]["sum_constraint"]
    return [f"{size}, and on the constraint grid by {found['gap_on_grid']:.0e} of it" if held else size]


def shown_horizons(horizons: list[Any], most: int = _MOST_HORIZONS) -> list[Any]:
    """As many as fit on a line, with the first and the last."""
    return [
        horizons[place] for place in np.unique(np.linspace(0, len(horizons) - 1, most).round().astype(int))
    ]
