"""Mortality forecasts, for all causes and by cause of death.

The public interface is the names of this module, and those of `models`, `nn`, `plots`, `demography` and
`testing`. Each is imported when it is first used, so that reading and checking data never waits for torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from mortnet._version import __version__
from mortnet.errors import MortnetError, MortnetWarning

if TYPE_CHECKING:
    from mortnet import demography, models, nn, plots, testing
    from mortnet.actuarial.experience.experience import Experience, experience
    from mortnet.actuarial.experience.own_table import SchemeTable, graduate
    from mortnet.actuarial.inputs.curves import read_curve
    from mortnet.actuarial.observed import life_table
    from mortnet.core.batch import Batch
    from mortnet.core.batched import BatchedModel
    from mortnet.core.description import Description, Factor
    from mortnet.core.joint import JointModel
    from mortnet.core.model import Draws, Model
    from mortnet.core.registry import register
    from mortnet.data.container import MortalityData
    from mortnet.data.populations import Populations
    from mortnet.data.preparation import prepare
    from mortnet.data.reading import read
    from mortnet.data.simulation import simulate
    from mortnet.estimation.prior import train_prior
    from mortnet.estimation.submodels import submodel
    from mortnet.evaluation.backtest import Backtest, backtest
    from mortnet.evaluation.tuning import Tuning, load_settings, tune
    from mortnet.kernels.progress import Progress
    from mortnet.notices import Notice
    from mortnet.report.page import save_report
    from mortnet.results.analysis import analysis_of_change
    from mortnet.results.basis import Basis, basis
    from mortnet.results.changes import compare
    from mortnet.results.fit import Fit, PopulationsFit
    from mortnet.results.fitting import fit, load
    from mortnet.results.forecast import Forecast, PopulationsForecast
    from mortnet.results.population_projection import PopulationProjection
    from mortnet.results.valuation import Valuation
    from mortnet.settings.declaration import setting
    from mortnet.trend.priors import Prior

__all__ = [
    "Backtest",
    "Basis",
    "Batch",
    "BatchedModel",
    "Description",
    "Draws",
    "Experience",
    "Factor",
    "Fit",
    "Forecast",
    "JointModel",
    "Model",
    "MortalityData",
    "MortnetError",
    "MortnetWarning",
    "Notice",
    "PopulationProjection",
    "Populations",
    "PopulationsFit",
    "PopulationsForecast",
    "Prior",
    "Progress",
    "SchemeTable",
    "Tuning",
    "Valuation",
    "__version__",
    "analysis_of_change",
    "backtest",
    "basis",
    "compare",
    "demography",
    "experience",
    "fit",
    "graduate",
    "life_table",
    "load",
    "load_settings",
    "models",
    "nn",
    "plots",
    "prepare",
    "read",
    "read_curve",
    "register",
    "save_report",
    "setting",
    "simulate",
    "submodel",
    "testing",
    "train_prior",
    "tune",
]

_HOMES = {
    "settings.declaration": ("setting",),
    "trend.priors": ("Prior",),
    "estimation.prior": ("train_prior",),
    "estimation.submodels": ("submodel",),
    "kernels.progress": ("Progress",),
    "core.batch": ("Batch",),
    "core.batched": ("BatchedModel",),
    "core.description": ("Description", "Factor"),
    "core.model": ("Draws", "Model"),
    "core.joint": ("JointModel",),
    "notices": ("Notice",),
    "core.registry": ("register",),
    "data.container": ("MortalityData",),
    "data.populations": ("Populations",),
    "data.preparation": ("prepare",),
    "data.reading": ("read",),
    "data.simulation": ("simulate",),
    "evaluation.backtest": ("Backtest", "backtest"),
    "evaluation.tuning": ("Tuning", "load_settings", "tune"),
    "results.fit": ("Fit", "PopulationsFit"),
    "results.fitting": ("fit", "load"),
    "results.forecast": ("Forecast", "PopulationsForecast"),
    "actuarial.observed": ("life_table",),
    "actuarial.experience.experience": ("Experience", "experience"),
    "actuarial.experience.own_table": ("SchemeTable", "graduate"),
    "actuarial.inputs.curves": ("read_curve",),
    "results.population_projection": ("PopulationProjection",),
    "results.valuation": ("Valuation",),
    "results.analysis": ("analysis_of_change",),
    "results.basis": ("Basis", "basis"),
    "results.changes": ("compare",),
    "report.page": ("save_report",),
}
_MODULES = ("demography", "models", "nn", "plots", "testing")


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"mortnet.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"mortnet.{module}"), name)
    raise AttributeError(f"module 'mortnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
