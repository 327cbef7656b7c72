"""The description of a fitted tensor decomposition."""

from typing import Any

from mortnet.core.description import Description, Factor, rank_warnings
from mortnet.data.log_rates import treatment_warnings
from mortnet.errors import counted
from mortnet.notices import Notice


class TensorDescription(Description):
    def factors(self) -> list[Factor]:
        model = self.model
        return [
            Factor("mean", (), model.mean),
            Factor("sd", (), model.sd),
            Factor("scale", ("component",), model.scale),
            Factor("cause", ("component", "cause"), model.cause_factor),
            Factor("age", ("component", "age"), model.age_factor),
            Factor("year", ("component", "year"), model.year_factor),
            *model.chosen_orders(model.year_factor, ("component",)),
        ]

    def indices(self, steps: int) -> list[Factor]:
        return [self.model.projected_index("year", ("component",), self.model.year_factor, steps)]

    def summary(self) -> dict[str, Any]:
        return {"rank": int(self.model.rank)}

    def warnings(self) -> list[str]:
        model = self.model
        messages: list[str] = [
            *treatment_warnings(self.data),
            *rank_warnings(model.settings.rank, int(model.rank)),
        ]
        if hasattr(model, "replicate_converged") and (failed := int((~model.replicate_converged).sum())):
            text = (
                f"{failed:,} of {counted(model.settings.replicates, 'bootstrap refit')} did not converge, "
                "and their last iterates are used"
            )
            messages.append(Notice("not_converged", text, topic="bootstrap_not_converged"))
        return messages


class CPDDescription(TensorDescription):
    """Adds the number of free parameters, which can be counted only without a penalty."""

    def summary(self) -> dict[str, Any]:
        rank = int(self.model.rank)
        sizes = self.data.axes.shape
        # A component's three lengths are one number; the components of a matrix can also be rotated.
        free = rank * (sum(sizes) - 2) - (rank * (rank - 1) if 1 in sizes else 0)
        return super().summary() | {"n_parameters": free}
