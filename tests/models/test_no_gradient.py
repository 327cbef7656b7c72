"""A network that was stopped early is at no optimum, and refuses to be differentiated through its fit."""

import pytest
import torch

import mortnet as mn
from mortnet.models import Autoencoder, Deep, LCConv
from tests.support import NETWORKS, poisson_population, wandering

pytestmark = pytest.mark.may_warn("not_converged", "levels_off", "table_ends", "truncated")

MODELS = {
    "cae": Autoencoder(seeds=1, max_epochs=20),
    "cae by Lightning": Autoencoder(seeds=1, max_epochs=5, training="lightning"),
    "lcconv": LCConv(**NETWORKS["lcconv"]),
    "deep": Deep(**NETWORKS["deep"]),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_network_refuses_by_name(model):
    data = poisson_population(wandering(1, 8, 12), 1e6)
    fit = mn.fit(model, data)
    refusal = f"the fit of {model.name} cannot be differentiated, .*short of a minimum"
    with pytest.raises(mn.MortnetError, match=refusal):
        fit.log_rates(torch.arange(2012.0, 2015.0), deaths=torch.tensor(data.deaths, requires_grad=True))
    with pytest.raises(mn.MortnetError, match=refusal):
        fit.forecast(10, paths=20).influence(60, 0.03)
