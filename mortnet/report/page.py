"""`report.html`: one page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from mortnet._version import __version__
from mortnet.forecasting.fitting import Fit
from mortnet.forecasting.forecast import Forecast
from mortnet.report.plots import expectancy_fan, rate_fan

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

_CANDIDATES_SHOWN = 10


def render_report(
    fit: Fit, forecast: Forecast, warnings: Sequence[str], tuning: "Tuning | None" = None
) -> str:
    # The user's labels appear only in the escaped page, never inside a figure.
    template = files("mortnet.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    # The total, which stands last among the causes, leads the page.
    order = [len(forecast.causes) - 1, *range(len(forecast.causes) - 1)]
    candidates = None if tuning is None else tuning.to_frame()
    return environment.from_string(template).render(
        version=__version__,
        fit=fit,
        data=fit.data,
        ages=fit.data._axes.age_span,
        forecast=forecast,
        warnings=warnings,
        last=forecast.life_expectancy(int(fit.data.ages[0])).iloc[-1],
        expectancy=_embedded(expectancy_fan(fit, forecast)),
        fans=[(forecast.causes[cause], _embedded(rate_fan(fit, forecast, cause))) for cause in order],
        tuning=tuning,
        tried=0 if candidates is None else len(candidates),
        leaders=[]
        if candidates is None
        else candidates.loc[:, :"score"].head(_CANDIDATES_SHOWN).to_dict("records"),
    )


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
