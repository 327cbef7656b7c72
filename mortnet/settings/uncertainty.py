"""The choice of how the error of a model's estimated parameters is measured."""

from dataclasses import dataclass

from mortnet.errors import MortnetError
from mortnet.settings.options import REPLICATES, option


@dataclass(frozen=True)
class Uncertainty:
    """The arguments `uncertainty` and `replicates` of a fit."""

    #: `laplace` or `bootstrap`.
    method: str
    #: The number of refits in a bootstrap.
    replicates: int

    @classmethod
    def of(cls, method: object, replicates: object) -> "Uncertainty | None":
        """Check what the user gave, and return None if the parameters are to be taken as known."""
        chosen = option("uncertainty", method)
        count = option("replicates", replicates)
        if count != REPLICATES and chosen != "bootstrap":
            raise MortnetError("replicates is the size of a bootstrap, and needs uncertainty=bootstrap")
        return None if chosen in (None, "none") else cls(chosen, count)
