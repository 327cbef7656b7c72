import numpy as np
import pytest
import torch

import mortnet as mn
from tests.support import poisson_population


def population(seed):
    """Simulated counts about log rates that, less their mean, are one component."""
    return poisson_population(
        -4 - 0.03 * np.einsum("c,a,t->cat", [1, 2], [1, 1.5, 2, 1.2], np.arange(-7, 8)), 2e4, seed
    )


@pytest.mark.parametrize("kind", ["semiparametric", "residual"])
def test_the_refits_differ_as_much_as_fits_to_new_simulated_samples(kind):
    model, year = mn.models.Adapt(rank=1, starts=1), torch.tensor([2019])
    spread = torch.stack([mn.fit(model, population(seed)).model(year).detach() for seed in range(40)]).std(0)
    fit = mn.fit(model.cloned(bootstrap=kind, replicates=60), population(50))
    draws = mn.Draws(fit.data, 5, 60, torch.Generator(), None, torch.ones(2, 4))
    with torch.no_grad():
        *_, errors = fit.model.sample(draws)
    assert float(errors.std(0).mean() / spread.mean()) == pytest.approx(1, abs=0.3)


@pytest.mark.may_warn("truncated")
def test_a_bootstrap_widens_the_intervals_keeps_the_point_and_is_saved():
    plain, fit = (
        mn.fit(mn.models.Adapt(rank=1, replicates=20, bootstrap=kind), population(0))
        for kind in ("none", "residual")
    )
    fit.save("model.ckpt")
    before, after = plain.forecast(), mn.load("model.ckpt").forecast()
    np.testing.assert_array_equal(after.rate, before.rate)
    assert np.log(after.upper / after.lower).mean() > 1.05 * np.log(before.upper / before.lower).mean()


def test_deaths_cannot_be_drawn_for_rates_alone():
    rates = mn.read(
        population(0).to_frame().eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"])
    )
    with pytest.raises(mn.MortnetError, match="has only rates; use residual"):
        mn.fit(mn.models.Adapt(bootstrap="semiparametric"), rates)
