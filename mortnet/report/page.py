"""The `report.html` of a forecast."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mortnet.forecasting.fitting import Fit
from mortnet.forecasting.forecast import Forecast
from mortnet.models.cae import Autoencoder
from mortnet.report.html import embedded, render
from mortnet.report.plots import expectancy_fan, latent_series, rate_fan, sensitivity_curves
from mortnet.report.words import coherence, formulas, members

if TYPE_CHECKING:
    from mortnet.evaluation.tuning import Tuning

_CANDIDATES_SHOWN = 10


def render_report(
    fit: Fit, forecast: Forecast, summary: Mapping[str, Any], tuning: "Tuning | None" = None
) -> str:
    # The total, which stands last among the causes, leads the page.
    order = [len(forecast.causes) - 1, *range(len(forecast.causes) - 1)]
    candidates = None if tuning is None else tuning.to_frame()
    return render(
        "report",
        fit=fit,
        data=fit.data,
        formulas=formulas(summary),
        estimation_error_only=fit.model._estimation_error_only and not forecast.calibrated,
        members=members(summary),
        coherence=coherence(summary),
        forecast=forecast,
        warnings=summary["warnings"],
        last=forecast.life_expectancy(int(fit.data.ages[0])).iloc[-1],
        expectancy=embedded(expectancy_fan(fit, forecast)),
        fans=[(forecast.causes[cause], embedded(rate_fan(fit, forecast, cause))) for cause in order],
        **_network(fit),
        tuning=tuning,
        tried=0 if candidates is None else len(candidates),
        leaders=[]
        if candidates is None
        else candidates.loc[:, :"score"].head(_CANDIDATES_SHOWN).to_dict("records"),
    )


def _network(fit: Fit) -> dict[str, Any]:
    """The autoencoder's own pictures."""
    if not isinstance(fit.model, Autoencoder):
        return {"latent": None}
    causes = fit.tables()["sensitivities"].groupby("cause", sort=False)
    return {
        "latent": embedded(latent_series(fit.factors().query("factor == 'latent'"))),
        "sensitivities": [(cause, embedded(sensitivity_curves(rows))) for cause, rows in causes],
    }
