"""The models. Each is built from keyword settings, whose defaults stand in its `conf/model/*.yaml`."""

from typing import TYPE_CHECKING

from mortnet.models import registry as _registry

if TYPE_CHECKING:
    from mortnet.models.adapt import Adapt as Adapt
    from mortnet.models.cpd import CPD as CPD
    from mortnet.models.lc_svd import LeeCarterSVD as LeeCarterSVD
    from mortnet.models.ptd import PTD as PTD

__all__ = sorted(_registry.class_names())


def __getattr__(name: str) -> object:
    if name in __all__:
        return _registry.model_class(_registry.class_names()[name])
    raise AttributeError(f"module 'mortnet.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
