"""The models. Each is built from keyword settings, whose defaults stand in its `conf/model/*.yaml`."""

from typing import TYPE_CHECKING

from mortnet.models import registry as _registry

if TYPE_CHECKING:
    from mortnet.models.adapt import Adapt as Adapt
    from mortnet.models.auto import Auto as Auto
    from mortnet.models.cae import Autoencoder as Autoencoder
    from mortnet.models.coda import CoDa as CoDa
    from mortnet.models.coherent_spline import CoherentSpline as CoherentSpline
    from mortnet.models.cpd import CPD as CPD
    from mortnet.models.gapc import GAPC as GAPC
    from mortnet.models.gapc_mcp import GroupMCP as GroupMCP
    from mortnet.models.gapc_presets import APC as APC
    from mortnet.models.gapc_presets import CBD as CBD
    from mortnet.models.gapc_presets import M6 as M6
    from mortnet.models.gapc_presets import M7 as M7
    from mortnet.models.gapc_presets import M8 as M8
    from mortnet.models.gapc_presets import CBDx as CBDx
    from mortnet.models.gapc_presets import CompletePlat as CompletePlat
    from mortnet.models.gapc_presets import LeeCarter as LeeCarter
    from mortnet.models.gapc_presets import LeeCarter2 as LeeCarter2
    from mortnet.models.gapc_presets import M7x as M7x
    from mortnet.models.gapc_presets import RenshawHaberman as RenshawHaberman
    from mortnet.models.gapc_presets import SimplePlat as SimplePlat
    from mortnet.models.lc_svd import LeeCarterSVD as LeeCarterSVD
    from mortnet.models.local_trend import LocalTrend as LocalTrend
    from mortnet.models.mlr import MultinomialLogit as MultinomialLogit
    from mortnet.models.product_ratio import ProductRatio as ProductRatio
    from mortnet.models.pspline import PSpline as PSpline
    from mortnet.models.ptd import PTD as PTD

__all__ = sorted(_registry.class_names())


def __getattr__(name: str) -> object:
    if name in __all__:
        return _registry.model_class(_registry.class_names()[name])
    raise AttributeError(f"module 'mortnet.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
