"""`auto` and `local_trend` compute their forecasts from their parameters."""

import pytest
import torch

import mortnet as mn
from mortnet.models import Auto, LeeCarter
from tests.nations import nation
from tests.own_models import Gompertz

YEARS = torch.arange(2020.0, 2040.0, dtype=torch.float64)


@pytest.fixture(scope="module")
def data():
    return mn.read(nation(ages=range(70, 86), is_open=False))


def test_the_members_are_submodules_and_all_the_weight_on_one_gives_its_forecast(data):
    model = mn.fit(Auto(members=["local_trend", "lc_svd"]), data).model
    assert [*model.members] == ["local_trend", "lc_svd"]
    mixed = model(YEARS).detach()
    with torch.no_grad():
        model.weight[1] = 0
    alone = mn.fit("local_trend", data).model(YEARS)
    torch.testing.assert_close(model(YEARS), alone)
    assert not torch.allclose(mixed, alone, rtol=0, atol=1e-3)


def test_a_change_to_a_members_state_reaches_the_forecast_by_the_members_weight(data):
    model = mn.fit(Auto(members=["local_trend", "agile_trend"]), data).model
    before = model(YEARS[:1]).detach()
    with torch.no_grad():
        model.members["local_trend"].fits[0].model.level += 0.1
    torch.testing.assert_close(model(YEARS[:1]) - before, 0.1 * model.weight[0, 0, 0].expand_as(before))


@pytest.mark.parametrize("name", ["auto", "local_trend"])
def test_refining_the_fit_to_higher_rates_by_gradient_raises_the_forecast(data, name):
    model = mn.fit(name, data).model
    past = torch.tensor(data.years[-1:], dtype=torch.float64)
    with torch.no_grad():
        before = model(YEARS)
        target = model(past) + 0.1
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    for _ in range(10):
        optimiser.zero_grad()
        (model(past) - target).square().mean().backward()
        optimiser.step()
    assert (model(YEARS[:1]) - before[..., :1]).min() > 0.005


def test_members_with_settings_of_their_own_are_used_so_and_come_back_from_a_checkpoint(data):
    fit = mn.fit(Auto(members=[LeeCarter(lookback=5), "lc(lookback=15)", Gompertz(degree=2)]), data)
    labels = ["lc(lookback=5)", "lc(lookback=15)", "test_gompertz(degree=2)"]
    assert [*fit.summary()["members"]] == labels
    short, long, _ = (member.fits[0].model for member in fit.model.members.values())
    assert (short.settings.lookback, long.settings.lookback) == (5, 15)
    fit.save("model.ckpt")
    torch.testing.assert_close(mn.load("model.ckpt").model(YEARS), fit.model(YEARS), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("member", "message"),
    [("lc(10)", "is written as"), ("lc(lookback=open('x'))", "is written as"), ("lc(lokback=3)", "lokback")],
)
def test_a_mistaken_member_is_refused_by_name(member, message):
    with pytest.raises(mn.MortnetError, match=message):
        Auto(members=[member])
