"""The description of a fitted autoencoder."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch.autograd.functional import jvp

from mortnet.core.description import Description, Factor
from mortnet.data.log_rates import treatment_warnings
from mortnet.errors import counted
from mortnet.kernels.scaling import unit
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AutoencoderDescription(Description):
    caption = (
        "A latent number falls with mortality. A sensitivity says how a log rate follows it; where that is "
        "negative, the rate rises as mortality as a whole falls."
    )

    def factors(self) -> list[Factor]:
        walk = self.model.walk()
        return [
            Factor("latent", ("component", "year"), walk.index),
            Factor("drift", ("component",), walk.drift[:, 0]),
            Factor("loss", ("component",), self.model.training_loss),
        ]

    def indices(self, steps: int) -> list[Factor]:
        walk = self.model.walk()
        years = self.model.coming(steps)
        return [Factor("latent", ("component", "year"), walk.expected(years), sd=walk.sd(years))]

    def summary(self) -> dict[str, Any]:
        return {
            "n_parameters": sum(part.numel() for part in self.model.networks[0].parameters()),
            "loss": float(self.model.training_loss.mean()),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the sensitivities of equation 10: the derivative of a log rate in its year's latent number.

        If there are several latent numbers, the derivative is taken in the direction opposite to their drift.
        """
        walk = self.model.walk()
        direction = torch.ones_like(walk.drift)
        if self.model.settings.latent_width > 1:
            direction = -unit(self.model.by_seed(walk.drift).mT).view_as(direction)
        each = jvp(self.model.fast_decoder(), walk.index, direction.expand_as(walk.index))[1].numpy()
        return {
            "sensitivities": self.data.axes.table(
                sensitivity=each.mean(0), least=each.min(0), most=each.max(0)
            )
        }

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.tables import factor_charts
        from mortnet.models.autoencoder.plots import sensitivity_lines

        causes = self.tables()["sensitivities"].groupby("cause", sort=False)
        sensitivities = {f"Sensitivities: {label}": sensitivity_lines(rows) for label, rows in causes}
        component = "Seed" if self.model.settings.latent_width == 1 else "Component"
        return factor_charts(self.factor_table(), component) | sensitivities

    def warnings(self) -> list[str]:
        messages: list[str] = [*treatment_warnings(self.data)]
        if high := int((self.data.rates >= 1).sum()):
            text = f"the rate is 1 or more in {counted(high, 'cell')}, and the network's are always below 1"
            messages.append(Notice("high_rates", text))
        return messages
