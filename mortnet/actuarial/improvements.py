"""Yearly improvements in the probability of dying, as a table and as XTbML."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd
import torch
from torch import Tensor

from mortnet._version import __version__
from mortnet.actuarial.surface import Surface, yearly_q
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import Floats, Span
from mortnet.data.readers.formats.xtbml import SCALE
from mortnet.errors import FileError, MortnetError, quietly, warn
from mortnet.files import FilePath, write_atomically
from mortnet.forecasting.point import with_total

_DEFINITION = "1 - q(x, t) / q(x, t - 1), by age last birthday and calendar year"
# A scale has converged when no rate is further than this from where it ends. Nobody lives through more years.
_SETTLED = 1e-4
_LONGEST_SCALE = 120
# A scale ends too early if its last year, repeated for this many, moves the rates by this share.
_REPEATED = 30
_DRIFT = 0.01


def improvement_frame(surface: Surface, years: Sequence[int], grid: AgeGrid) -> pd.DataFrame:
    """Between periods of several years, it is the yearly rate that adds up to their change."""
    data = surface.data
    frames = []
    before = None
    if years[0] == data.years[0]:
        raise MortnetError(f"there is no improvement in {years[0]}, the first year of the data")
    for year in surface.years([years[0] - data.year_step, *years]):
        q = yearly_q(surface.rates(year.total, year.period, grid), grid, data.sex)
        if before is not None:
            columns = surface.banded("improvement", _fall(before, q, data.year_step))
            frames.append(pd.DataFrame({"year": surface.label(year.period), "age": grid.ages, **columns}))
        before = q
    return pd.concat(frames, ignore_index=True)


def scale_frame(surface: Surface, years: Span, grid: AgeGrid) -> pd.DataFrame:
    """Return the point forecast's improvements for a scale, whose last year a valuation system repeats.

    Without `years`, they go on until they have converged. With them, a scale that ends before that draws a
    warning.
    """
    surface = replace(surface, with_paths=False)
    chosen = surface.chosen(years)
    longest = (chosen[0], max(chosen[-1], surface.own_years[0] + _LONGEST_SCALE))
    try:
        with nullcontext() if years is None else quietly():
            whole = improvement_frame(surface, surface.chosen(longest), grid)
    except FileError:
        raise
    except MortnetError as error:
        warn([f"the scale ends in {chosen[-1]}, and may not have converged by then: {error}"])
        return improvement_frame(surface, chosen, grid)
    rates = whole.pivot(index="year", columns="age", values="improvement")
    if years is None:
        unsettled = rates.index[(rates - rates.iloc[-1]).abs().max(axis=1) > _SETTLED]
        return whole[
            whole["year"] <= max(chosen[-1], unsettled.to_numpy().max(initial=0) + surface.data.year_step)
        ]
    # What repeating the last year does to the log of q, in the mean over the ages.
    later = rates.loc[chosen[-1] : chosen[-1] + _REPEATED]
    if surface.data.year_step * (later - later.iloc[0]).sum().abs().mean() > _DRIFT:
        warn(
            [
                f"the scale has not converged by {chosen[-1]}, its last year, which a valuation "
                "system repeats for ever; end improvements.years later, or leave it out"
            ]
        )
    return improvement_frame(surface, chosen, grid)


def improvement_map(surface: Surface) -> Floats:
    """The same of the point forecast and the past from its second year, as [cause and total, age, year].

    An age group has that of its middle age. A cause's q is its share of the total's.
    """
    assert surface.future is not None
    data = surface.data
    grid = surface.grid(False, single=True)
    rates = torch.cat([surface.past, surface.future.point], 2)
    middle = [grid.source.index(group) + grid.source.count(group) // 2 for group in range(len(data.ages))]
    total = yearly_q(surface.rates(rates.sum(0).T, 0, grid), grid, data.sex).T[middle]
    q = with_total(total * rates / rates.sum(0), data)
    return _fall(q[..., :-1], q[..., 1:], data.year_step).numpy()


def _fall(before: Tensor, after: Tensor, years: int) -> Tensor:
    return 1 - (after / before) ** (1 / years)


def write_xtbml(path: FilePath, table: pd.DataFrame, surface: Surface) -> None:
    """A projection scale, from the table of `improvement_frame`."""
    data = surface.data
    root = ElementTree.Element("XTbML")
    rates = table.pivot(index="age", columns="year", values="improvement")
    rates = rates.reindex(
        columns=range(table["year"].min(), table["year"].max() + data.year_step), method="ffill"
    )
    name = f"Improvements for {data.source}" + (
        f", {data.sex}" if data.sex and data.sex not in data.source else ""
    )
    name += " (simulated, not real data)" if data.simulated else ""

    def add(
        parent: ElementTree.Element, tag: str, text: object = "", **attributes: str
    ) -> ElementTree.Element:
        child = ElementTree.SubElement(parent, tag, attributes)
        child.text = "".join(letter if letter.isprintable() else " " for letter in str(text))
        return child

    about = add(root, "ContentClassification")
    add(about, "TableIdentity", 0)
    add(about, "ProviderDomain", "none")
    add(about, "ProviderName", "mortnet")
    add(about, "TableReference", f"mortnet {__version__}")
    add(about, "ContentType", "Projection Scale", tc=SCALE)
    add(about, "TableName", name)
    add(about, "TableDescription", _DEFINITION)
    add(
        about,
        "Comments",
        "; ".join(f"{key}: {value}" for key, value in surface.about.items() if key != "intervals"),
    )
    add(about, "KeyWord", "Projection Scale")
    meta = add(body := add(root, "Table"), "MetaData")
    add(meta, "ScalingFactor", 0)
    add(meta, "DataType", "Floating Point", tc="2")
    add(meta, "Nation", "Unknown", tc="0")
    add(meta, "TableDescription", name)
    for axis, kind, code, labels in (
        ("Age", "Age", "3", rates.index),
        ("Year", "Ordinal Date", "2", rates.columns),
    ):
        add(definition := add(meta, "AxisDef", id=axis), "ScaleType", kind, tc=code)
        for tag, text in (
            ("AxisName", axis),
            ("MinScaleValue", labels[0]),
            ("MaxScaleValue", labels[-1]),
            ("Increment", 1),
        ):
            add(definition, tag, text)
    values = add(body, "Values")
    for age, row in rates.iterrows():
        years = add(add(values, "Axis", t=str(age)), "Axis")
        for year, rate in row.items():
            add(years, "Y", f"{rate:.10f}", t=str(year))
    ElementTree.indent(root)
    # In ASCII, which is also UTF-8, so that a reader that assumes another encoding still gets the labels.
    write_atomically(path, b'<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root) + b"\n")
