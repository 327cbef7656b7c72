"""Pages that need no other file, and in which the user's labels stay text."""

import base64
import gzip
import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from mortnet._version import __version__
from mortnet.report import words
from mortnet.report.numbers import number
from mortnet.settings.plain_names import plain_name


def render(template: str, charts: Mapping[str, Any], **values: Any) -> str:
    """Fill in a template. `charts` is what `charts.js` draws from."""
    own = files("mortnet.report")
    return (
        _environment()
        .get_template(f"{template}.html.jinja")
        .render(
            style=(own / "page.css").read_text(encoding="utf-8"),
            script=(own / "charts.js").read_text(encoding="utf-8"),
            library=_plotly(),
            charts=_compressed(json.dumps(charts, allow_nan=False).encode()),
            **values,
        )
    )


def embedded(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mortnet.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"version": __version__, "briefly": words.briefly, "setting": words.setting_words}
    environment.filters |= {
        "number": number,
        "plain": plain_name,
        "sentence": words.capitalised,
        "without_folders": words.without_folders,
    }
    return environment


@cache
def _plotly() -> str:
    """Return plotly.js, compressed, as the package of its makers has it."""
    return _compressed((files("plotly") / "package_data" / "plotly.min.js").read_bytes())


def _compressed(content: bytes) -> str:
    return base64.b64encode(gzip.compress(content, 4, mtime=0)).decode()
