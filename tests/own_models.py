"""Models as a user would write them."""

from dataclasses import dataclass

import numpy as np
import torch

import mortnet as mn


@mn.register("test_gompertz")
class Gompertz(mn.Model):
    """log m = a + b x + a polynomial in t, for each cause."""

    @dataclass(frozen=True)
    class Settings:
        degree: int = mn.setting(1, "Of the trend.", range=(1, 3), grid=[1, 2])

    def build(self, batch):
        self.register_buffer("age", (batch.ages - 60) / 30)
        self.coefficients = torch.nn.Parameter(
            batch.deaths.new_zeros(2 + self.settings.degree, len(batch.deaths), 1, 1)
        )

    def forward(self, years):
        a, b, *trend = self.coefficients
        return (
            a
            - 4
            + b * self.age[:, None]
            + sum(c * ((years - 2000) / 30) ** k for k, c in enumerate(trend, 1))
        )


class Perceptron(mn.Model):
    """A network of age and time, with dropout, trained by Adam."""

    def build(self, batch):
        self.register_buffer("level", batch.log_rate.mean(2, keepdim=True))
        layers = torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Dropout(0.1)
        self.network = torch.nn.Sequential(*layers, torch.nn.Linear(16, self.level.numel()))

    def forward(self, years):
        return self.level + self.network((years[:, None] - 2010) / 20).T.view(*self.level.shape[:2], -1)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


class CellLine(mn.Model):
    """A line over time for each age, by least squares on mini-batches of cells."""

    def build(self, batch):
        self.level = torch.nn.Parameter(batch.log_rate[0].mean(1))
        self.slope = torch.nn.Parameter(torch.zeros_like(self.level))

    def forward(self, years):
        return (self.level[:, None] + self.slope[:, None] * (years - 2005) / 10)[None]

    def examples(self, batch):
        age, year = batch.weight[0].nonzero().T
        return age, batch.years[year], batch.log_rate[0, age, year]

    def loss(self, batch):
        age, year, log_rate = batch.examples
        return (self.level[age] + self.slope[age] * (year - 2005) / 10 - log_rate).square().mean()

    def configure_optimizers(self):
        adam = torch.optim.Adam(self.parameters(), 0.02)
        return [adam], [torch.optim.lr_scheduler.ExponentialLR(adam, 0.96)]


def poisson_glm(data):
    """The log rates [cause, age, year] of that law with a line, by reweighted least squares in NumPy."""
    age, year = np.meshgrid(data.ages - 60.0, data.years - 2000.0, indexing="ij")
    design, fits = np.stack([np.ones(age.size), age.ravel(), year.ravel()], 1), []
    for deaths in data.deaths:
        known = ~np.isnan(deaths.ravel()) & (data.exposure.ravel() > 0)
        x, y, lived = design[known], deaths.ravel()[known], data.exposure.ravel()[known]
        link = np.log((y + 0.5) / lived)
        for _ in range(30):
            mean = lived * np.exp(link)
            best = np.linalg.solve(x.T * mean @ x, x.T @ (mean * link + y - mean))
            link = x @ best
        fits.append((design @ best).reshape(age.shape))
    return np.array(fits)


@mn.register("test_shared_trend")
class SharedTrend(mn.JointModel):
    """A level for each population, and one slope for each cause and age."""

    def build(self, batch):
        self.level = torch.nn.Parameter(batch.log_rate.mean(3, keepdim=True))
        self.slope = torch.nn.Parameter(torch.zeros_like(self.level[0]))

    def forward(self, years):
        return self.level + self.slope * (years - 2010) / 30


@mn.register("test_driven")
class Driven(Gompertz):
    """Gompertz's law, plus an effect of the covariate `smoking`."""

    def build(self, batch):
        super().build(batch)
        self.effect = torch.nn.Parameter(batch.deaths.new_zeros(()))

    def forward(self, years):
        return super().forward(years) + self.effect * self.covariate("smoking", years)


@mn.register("test_driven_together")
class DrivenTogether(SharedTrend):
    """A shared trend, plus one effect of each population's own `smoking`."""

    def build(self, batch):
        super().build(batch)
        self.effect = torch.nn.Parameter(batch.deaths.new_zeros(()))

    def forward(self, years):
        return super().forward(years) + self.effect * self.covariate("smoking", years)


@mn.register("test_tilted")
class Tilted(mn.Model):
    """One of mortnet's models, plus a level for each age."""

    @dataclass(frozen=True)
    class Settings:
        base: str = "cbd"
        refine: bool = False

    def build(self, batch):
        self.base = mn.submodel(self.settings.base, batch, refine=self.settings.refine)
        self.tilt = torch.nn.Parameter(torch.zeros_like(batch.ages))

    def forward(self, years):
        return self.base(years) + self.tilt[:, None]
