"""Shows a result in a notebook: as HTML, as a chart, or as labelled arrays."""

from collections.abc import Mapping, Sequence
from html import escape
from inspect import signature
from typing import TYPE_CHECKING, Any

import pandas as pd

import mortnet
from mortnet.settings.rules import refuse_unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_MOST_ROWS = 12


def as_html(
    title: str, facts: Mapping[str, object], warnings: Sequence[str], table: pd.DataFrame | None = None
) -> str:
    """Return HTML with a heading, the non-empty facts, any table and the warnings. All text is escaped."""
    rows = "".join(
        f'<tr><th>{escape(name)}</th><td style="text-align:left">{escape(str(value))}</td></tr>'
        for name, value in facts.items()
        if value
    )
    parts = [f"<strong>{escape(title)}</strong>", f"<table>{rows}</table>"]
    if table is not None:
        parts.append(table.to_html(index=False, max_rows=_MOST_ROWS, float_format="{:.2f}".format, border=0))
    if warnings:
        parts.append("<ul>" + "".join(f"<li>{escape(text)}</li>" for text in warnings) + "</ul>")
    return f"<div>{''.join(parts)}</div>"


def chart(result: object, kind: str, kinds: Sequence[str], options: Mapping[str, Any]) -> "Figure":
    """Draw a result by the function of `mortnet.plots` that has this name, which must be one of `kinds`."""
    refuse_unknown("chart", [kind], kinds)
    draw = getattr(mortnet.plots, kind)
    refuse_unknown(f"option of the chart {kind}", options, [*signature(draw).parameters][1:])
    return draw(result, **options)


def as_dataset(table: pd.DataFrame, by: Sequence[str], attributes: Mapping[str, Any]) -> "Dataset":
    """Return a tidy table of rates as an `xarray.Dataset`, with labels and causes in the table's order."""
    names = [*by, "cause"]
    dataset = table.set_index([*names, "age", "year"]).to_xarray()
    ordered = dataset.reindex({name: table[name].unique().tolist() for name in names})
    return ordered.sortby(["age", "year"]).assign_attrs(attributes)
