"""The end of a forecast's page: what the model says of itself, any search, and the settings."""

import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mortnet.adjustments.reference.description import NOTE_LABELS, PICTURE_TITLES
from mortnet.core.description import Description
from mortnet.data.container import MortalityData
from mortnet.data.labelled import gathered
from mortnet.data.log_rates import gap_notes
from mortnet.estimation.diagnostics import coding_break_notes
from mortnet.estimation.panel import as_populations
from mortnet.evaluation.criterion import score_in_words
from mortnet.notices import as_notice
from mortnet.report import plots
from mortnet.report.html import embedded
from mortnet.report.words import capitalised, in_plain_words, setting_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.settings.plain_names import plain_name

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

_CANDIDATES_SHOWN = 10
# On a scheme's page, "members" would be taken for its people.
_PICTURE_TITLES = {"Weights of the members": "Weights of the combined models"}
_SETTING_NAMES = {
    "members": "Combined models",
    "long_run": "Long-run improvement, as a share a year",
    "reconcile": "Causes scaled to a forecast of their total",
    "joint": "Several populations fitted together",
    "prior": "Constants of the trend",
}


def model_section(forecast: ForecastQuestions, tuning: "Tuning | None") -> dict[str, Any]:
    """Return what the template `model` shows. An experience's notes and pictures stand elsewhere."""
    described = forecast._descriptions
    plainly = partial(in_plain_words, names=raw_names(described))
    notes = [(label, plainly(as_notice(text).plain)) for label, text in model_notes(forecast)]
    return {
        "notes": without_repeated_labels([note for note in notes if note[0] not in NOTE_LABELS]),
        "captions": [each.caption for each in described if each.caption],
        "pictures": [
            (_picture_title(title), embedded(png))
            for each in described
            for title, png in each.pictures.items()
            if not title.startswith(PICTURE_TITLES)
        ],
        "settings": [
            (_SETTING_NAMES.get(name, capitalised(name.replace("_", " "))), plainly(_setting(name, value)))
            for name, value in forecast.fit.settings.items()
        ],
        "search": tuning and _search(tuning),
    }


def raw_names(described: Sequence[Description]) -> set[str]:
    """Return the names in a model's notes and warnings for which the page has plain words."""
    return {name for each in described for name in each.raw_names}


@torch.no_grad()
def model_notes(forecast: ForecastQuestions) -> list[tuple[str, str]]:
    """Return the model's own lines and those on its data, each after a word that labels it."""
    notes = [note for each in forecast._descriptions for note in each.notes()]
    data = as_populations(forecast.fit.reference or forecast.fit.data)
    of_data = gathered(((label, _data_notes(table)) for label, table in data.items()), len(data))
    notes += [("note", text) for text in of_data]
    if forecast.fit.reference is None:
        return notes
    # These are of the reference, and would be taken for the experience's own.
    return [
        (label, as_notice(text)._framed("in the reference, ") if label in ("shocks", "note") else text)
        for label, text in notes
    ]


def without_repeated_labels(notes: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """Return the lines with each label only before the first that follows under it."""
    return [
        ("" if at and label == notes[at - 1][0] else label, text) for at, (label, text) in enumerate(notes)
    ]


def _data_notes(data: MortalityData) -> list[str]:
    return [*gap_notes(data), *coding_break_notes(data)]


def _picture_title(title: str) -> str:
    title = _PICTURE_TITLES.get(title, title)
    return re.sub(r"^Factor (\w+)", lambda found: capitalised(plain_name(found[1])), title)


def _setting(name: str, value: object) -> str:
    return plain_name(value) if name == "prior" and isinstance(value, str) else setting_words(value)


def _search(tuning: "Tuning") -> dict[str, Any]:
    candidates = tuning.to_frame().loc[:, :"score"]
    return {
        "criterion": score_in_words(tuning.cv),
        "tried": len(candidates),
        "leaders": candidates.head(_CANDIDATES_SHOWN).to_dict("records"),
        "curve": _curve(tuning) if len(candidates) > 1 else None,
    }


def _curve(tuning: "Tuning") -> dict[str, Any]:
    setting, best = plots.best_scores(tuning, None)
    best = best[np.isfinite(best)]
    return {
        "setting": capitalised(setting.replace("_", " ")),
        "at": best.index.tolist(),
        "score": best.tolist(),
    }
