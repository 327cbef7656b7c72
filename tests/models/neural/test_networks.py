import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import mortnet as mn
from mortnet.cli.main import main
from mortnet.core.registry import clone
from tests.support import (
    NETWORKS,
    assert_sound,
    poisson_population,
    region_table,
    straight_lines,
    three_regions,
)

pytestmark = pytest.mark.may_warn("not_converged")

each_network = pytest.mark.parametrize("name", NETWORKS)
YEARS = torch.arange(2000, 2020)


def quick(name, **changes):
    return clone(name, **NETWORKS[name] | changes)


@pytest.fixture(scope="module")
def regions():
    return mn.read(three_regions(sexes=True), by=["region", "sex"])


def test_lcconv_has_the_papers_27000_weights_on_its_76_populations():
    table = region_table(
        {
            (f"c{at}", sex): straight_lines(1, 100, 4, 0.01) / 4 - 3
            for at in range(38)
            for sex in ("female", "male")
        },
        ages=range(100),
    )
    model = mn.models.LCConv(seeds=1).jointly()
    model.build(mn.Batch(mn.read(table, by=["region", "sex"])._aligned, torch.device("cpu")))
    convolution, norm, embeddings, last = 3 * 100 * 32 + 32, 2 * 32, 5 * (38 + 2), (160 + 10 + 1) * 100
    assert (
        sum(part.numel() for part in model.parameters()) == convolution + norm + embeddings + last == 26_996
    )


def test_lcconvs_forecast_is_that_of_its_layers_in_numpy_fed_back():
    data = poisson_population(straight_lines(1, 6, 12))
    model = mn.fit(quick("lcconv", seeds=1), data).model
    state = {key.removeprefix("members.0."): part.numpy() for key, part in model.state_dict().items()}
    logs = np.log(data.rates[0])
    rates = list(((logs - logs.min()) / np.ptp(logs)).T)
    for _ in range(3):
        past = np.vstack([np.zeros((2, 6)), rates[-4:]])
        filtered = [np.einsum("fak,ka->f", state["features.1.weight"], past[at : at + 3]) for at in range(4)]
        pooled = np.reshape(filtered + state["features.1.bias"], (2, 2, -1)).max(1)
        mean, variance, scale, shift = (
            state[f"features.4.{key}"] for key in ("running_mean", "running_var", "weight", "bias")
        )
        normed = (pooled - mean) / np.sqrt(variance + 1e-5) * scale + shift
        inputs = np.r_[
            normed.T.ravel(), state["embeddings.place.weight"][0], state["embeddings.sex.weight"][0]
        ]
        rates.append(1 / (1 + np.exp(-state["head.1.weight"] @ inputs - state["head.1.bias"])))
    expected = logs.min() + np.ptp(logs) * np.transpose(rates[-3:])
    np.testing.assert_allclose(model(torch.arange(2012, 2015)).detach()[0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("lcconv", {"max_epochs": 150, "dropout": (0, 0), "filters": 8, "batch_size": 1000}),
        ("deep", {"max_epochs": 60, "dropout": 0, "width": 32, "batch_size": 200}),
    ],
)
def test_a_network_learns_the_simulated_trend_of_several_populations(name, settings):
    truth = {f"r{at}": straight_lines(1, 6, 23) - 0.06 * np.arange(23) + 0.15 * at for at in range(5)}
    data = mn.read(region_table({key: part[..., :20] for key, part in truth.items()}, 1e8), by="region")
    fit = mn.fit(quick(name, seeds=1, learning_rate=0.03, output="linear", **settings), data)
    whole = np.stack([*truth.values()])
    missed = fit.model(torch.arange(2020, 2023)).detach().numpy() - whole[..., 20:]
    assert np.linalg.norm(missed) < np.linalg.norm(whole[..., 20:] - whole[..., 19:20]) / 2


@each_network
def test_several_populations_keep_the_contract(name):
    mn.testing.check_model(quick(name, seeds=1, max_epochs=1).jointly())


@pytest.mark.may_warn("truncated")
@each_network
def test_causes_and_populations_that_end_early_get_calibrated_intervals(name):
    table = three_regions(causes=2, ages=4, years=12).query("region != 'west' or year < 2010")
    fit = mn.fit(
        quick(name, seeds=1, max_epochs=30, learning_rate=0.02, batch_size=1000), mn.read(table, by="region")
    )
    forecast = fit.forecast(2, paths=20, calibrate=True)
    assert forecast["west"].years.tolist() == [2010, 2011, 2012, 2013]
    assert forecast["west"].calibrated and np.isfinite(forecast.to_frame()[["lower", "upper"]]).all(axis=None)


def test_lcconv_goes_on_from_a_populations_own_last_year():
    data = mn.read(three_regions().query("region != 'west' or year < 2010"), by="region")
    model, west = mn.fit(quick("lcconv"), data).model, data._position_of(("west",))
    before = model(YEARS).detach()
    model.history[west, :, 10:] += 1
    assert torch.equal(model(YEARS), before)


@each_network
def test_too_few_years_to_hold_out_are_refused(name):
    with pytest.raises(
        mn.MortnetError, match=r"holds out model\.validation_years=5 and needs 3 more.*7 years"
    ):
        mn.fit(name, poisson_population(straight_lines(years=7)))


@each_network
def test_a_few_epochs_are_not_called_converged(name, regions):
    with pytest.warns(mn.MortnetWarning, match="did not converge.*model.max_epochs"):
        assert not mn.fit(quick(name), regions).converged


@each_network
@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
@pytest.mark.may_warn("loses_to_trend")
def test_other_precisions_train_to_nearly_the_same_network_in_double(name, precision, regions):
    model = quick(name, dropout=(0, 0) if name == "lcconv" else 0, validation_years=2)
    single, other = (
        mn.fit(model, regions, trainer={"precision": each}).model(YEARS) for each in ("32-true", precision)
    )
    assert other.dtype == torch.float64 and 0 < (other - single).abs().max() < 0.05


@each_network
def test_a_saved_network_gives_a_population_that_it_knows_the_same_forecast_untrained(name, regions):
    whole = mn.fit(quick(name), regions)
    whole.save("big.ckpt")
    part = mn.fit(quick(name, pretrained="big.ckpt", fine_tune="none"), regions.select(region="west"))
    assert part.converged
    torch.testing.assert_close(
        part["west", "male"].model(YEARS), whole["west", "male"].model(YEARS), atol=1e-5, rtol=0
    )


@pytest.mark.may_warn("truncated")
@each_network
@pytest.mark.parametrize(
    ("tuned", "moved"), [("none", set()), ("embeddings", {True}), ("all", {True, False})]
)
def test_fine_tuning_on_a_new_population_moves_the_weights_that_are_named(
    name, tuned, moved, regions, tmp_path
):
    source = mn.fit(quick(name), regions.select(region=["north", "east"]))
    source.save("big.ckpt")
    fit = mn.fit(quick(name, pretrained="big.ckpt", fine_tune=tuned), regions["west", "male"])
    before = source.model.members.state_dict()
    changed = {
        "embeddings" in key or "age" in key
        for key, part in fit.model.members.state_dict().items()
        if part.shape == before[key].shape
        and not torch.allclose(part, before[key], atol=1e-7)
        and "key" not in key
    }
    place = "0.embeddings.place.weight"
    if not torch.allclose(fit.model.members.state_dict()[place], before[place].mean(0), atol=1e-7):
        changed.add(True)
    assert changed == moved and all(part.requires_grad for part in fit.model.parameters())
    fit.save("small.ckpt")
    (tmp_path / "big.ckpt").unlink()
    pd.testing.assert_frame_equal(
        assert_sound(mn.load("small.ckpt")).to_frame(), assert_sound(fit).to_frame()
    )


def test_a_saved_network_that_does_not_suit_is_refused_and_one_from_later_years_draws_a_warning(regions):
    mn.fit(quick("lcconv"), regions).save("big.ckpt")
    one, model = regions["west", "male"], quick("lcconv", pretrained="big.ckpt")
    for other, data, message in [
        (quick("deep", pretrained="big.ckpt"), one, "must hold one deep network, not a fit of lcconv"),
        (model.cloned(filters=5), one, "was trained with model.filters=4"),
        (model, one.select(ages=(61, 69)), "10 age groups from 60 to 69"),
        (model, poisson_population(straight_lines(2, 10)), "was trained for all causes"),
        (model.cloned(pretrained="absent.ckpt"), one, "cannot read absent.ckpt"),
    ]:
        with pytest.raises(mn.MortnetError, match=message):
            mn.fit(other, data)
    with pytest.warns(mn.MortnetWarning, match="has seen other populations up to 2013"):
        mn.fit(model, one.select(years=(2000, 2009)))


def test_the_command_trains_a_papers_network_and_forecasts_another_file_with_it(tmp_path):
    three_regions().to_csv("regions.csv", index=False)
    three_regions().query("region == 'west'").drop(columns="region").to_csv("west.csv", index=False)
    short = ["experiment=lcconv_paper", "model.seeds=1", "model.max_epochs=2", "paths=20"]
    assert main(["regions.csv", "data.by=region", *short, "out=big (1)"]) == 0
    assert main(["west.csv", *short, "model.pretrained=big (1)/model.ckpt"]) == 0
    assert len(pd.read_csv(tmp_path / "results/forecast.csv")) == 10 * 10


class Rates(Callback):
    """Notes the learning rate of each epoch, with a list for each training."""

    def __init__(self):
        self.seen = []

    def on_train_start(self, trainer, plan):
        self.seen.append([])

    def on_train_epoch_start(self, trainer, plan):
        self.seen[-1].append(trainer.optimizers[0].param_groups[0]["lr"])


@each_network
def test_the_learning_rate_falls_to_nothing_over_the_epochs_that_are_trained(name, regions):
    rates = Rates()
    mn.fit(
        quick(name, max_epochs=100, learning_rate=0.01),
        regions,
        trainer={"max_epochs": 6, "callbacks": [rates]},
    )
    np.testing.assert_allclose(rates.seen[-1], 0.01 * (1 + np.cos(np.pi * np.arange(6) / 6)) / 2)


@each_network
def test_a_network_that_loses_to_a_simple_trend_says_by_how_much(name):
    data = poisson_population(straight_lines(1, 6, 20))
    with pytest.warns(mn.MortnetWarning, match="lost to a simple trend"):
        fit = mn.fit(quick(name, max_epochs=1, validation_years=5), data)
    trial = (
        mn.fit(quick(name, max_epochs=1), data.select(years=(2000, 2014))).model(YEARS[15:]).detach().numpy()
    )
    logs = np.log(data.rates[0])
    slope, start = np.polyfit(np.arange(15), logs[:, :15].T, 1)
    line = start[:, None] + slope[:, None] * np.arange(15, 20)
    expected = np.square(trial[0] - logs[:, 15:]).mean() / np.square(line - logs[:, 15:]).mean()
    assert fit.model.error_over_trend == pytest.approx(expected, rel=1e-3)


def test_a_network_that_beats_the_trend_is_not_warned_of():
    falling_then_flat = straight_lines(1, 6, 24)[..., :1] - 0.05 * np.arange(24).clip(max=12)
    model = quick("deep", seeds=1, max_epochs=40, batch_size=16, learning_rate=0.03, validation_years=5)
    assert mn.fit(model, poisson_population(falling_then_flat, 1e7)).model.error_over_trend < 1
