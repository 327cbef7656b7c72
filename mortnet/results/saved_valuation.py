"""`valuation.json`: what a later analysis of change needs of a valuation, beside its checkpoint.

It holds totals and assumptions, and no member's row.
"""

import datetime
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mortnet.actuarial.inputs.base_table import BaseTable
from mortnet.actuarial.inputs.by_population import ByPopulation
from mortnet.data.axes import Floats
from mortnet.errors import MortnetError
from mortnet.files import VALUATION, FilePath, check_format, checkpoint_in, read_json
from mortnet.results.changes import as_forecast
from mortnet.results.forecast_questions import Base, ForecastQuestions
from mortnet.results.valuation import Valuation
from mortnet.settings.book_terms import BookTerms, CommonTerms

_FORMAT = "mortnet valuation"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Opening:
    """An earlier valuation, without its members."""

    forecast: ForecastQuestions
    terms: BookTerms
    value: float
    #: The expected payments of each year, and their present values.
    payments: Floats
    present_values: Floats

    @classmethod
    def of(cls, valuation: Valuation) -> "Opening":
        flows = valuation._point_flows()
        return cls(forecast_of(valuation), valuation._terms, valuation._point_value, *flows)


def forecast_of(valuation: Valuation) -> ForecastQuestions:
    if not isinstance(valuation._rates, ForecastQuestions):
        raise MortnetError("an analysis of change needs valuations on forecasts, and not on a fit or a basis")
    return valuation._rates._point()


def as_json(valuation: Valuation) -> str:
    """Return the text of `valuation.json`."""
    forecast = forecast_of(valuation)
    request = forecast._first.projector.request
    payments, present_values = valuation._point_flows()
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        **valuation.summary(),
        "terms": asdict(valuation._terms) | {"date": str(valuation.date)},
        "forecast": {"jump_off": request.jump_off, "shock": request.shock, "infant": request.infant},
        "base_tables": [_base_to_json(*base) for base in forecast._bases],
        "payments": payments.tolist(),
        "present_values": present_values.tolist(),
    }
    return json.dumps(content, indent=1) + "\n"


def read_opening(path: FilePath) -> Opening:
    """Read a saved valuation. `path` is a folder of results, or the checkpoint in that folder."""
    checkpoint = checkpoint_in(path)
    folder = checkpoint.parent
    content = read_json(folder / VALUATION)
    check_format(content, _FORMAT, FORMAT_VERSION, folder / VALUATION)
    try:
        return _opening(content, checkpoint)
    except MortnetError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise MortnetError(f"{folder / VALUATION} is damaged: its parts do not fit together") from error


def _opening(content: dict[str, Any], checkpoint: Path) -> Opening:
    saved = content["terms"]
    changes = {name: tuple(map(float, saved[name])) for name in ("interest", "inflation")}
    terms = BookTerms(
        **saved
        | changes
        | {"date": datetime.date.fromisoformat(saved["date"]), "common": CommonTerms(**saved["common"])}
    )
    forecast = as_forecast(checkpoint, **content["forecast"])
    for base in content["base_tables"]:
        forecast = forecast._on_base(*_base_from_json(base))
    flows = (np.array(content[name], dtype=float) for name in ("payments", "present_values"))
    return Opening(forecast, terms, float(content["value"]), *flows)


def _base_to_json(tables: ByPopulation[BaseTable], year: int) -> dict[str, Any]:
    each = [
        {"sex": sex, "label": label, "table": asdict(table) | {"q": table.q.tolist()}}
        for (sex, label), table in tables.tables.items()
    ]
    return {"year": year, "by": tables.by, "source": tables.source, "prefix": tables.prefix, "tables": each}


def _base_from_json(saved: dict[str, Any]) -> Base:
    tables = {}
    for each in saved["tables"]:
        arrays = {"ages": tuple(each["table"]["ages"]), "q": np.array(each["table"]["q"], dtype=float)}
        tables[each["sex"], tuple(each["label"])] = BaseTable(**each["table"] | arrays)
    return ByPopulation(tables, tuple(saved["by"]), saved["source"], saved["prefix"]), int(saved["year"])
