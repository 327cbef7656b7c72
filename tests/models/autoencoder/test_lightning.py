"""The autoencoder on Lightning's gradient plan."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

import mortnet as mn
from mortnet.models import Autoencoder
from mortnet.training import resuming
from tests.second_device import second_device, trainer
from tests.support import fitted_log_rates, poisson_population, saved_state, wandering
from tests.training.test_mini_batches import loopback  # noqa: F401

pytestmark = pytest.mark.may_warn("not_converged", "gaps")


class Epochs(Callback):
    """Notes each fit's epochs, and the types that the convolutions give. It may end the run at an epoch."""

    def __init__(self, killed_at=None):
        self.fits = []
        self.types = set()
        self.killed_at = killed_at

    def on_train_start(self, trainer, plan):
        self.fits.append(0)
        self.hook = plan.model.networks[0].encoder[0].register_forward_hook(self.note_type)

    def note_type(self, layer, inputs, output):
        self.types.add(output.dtype)

    def on_train_epoch_start(self, trainer, plan):
        if trainer.current_epoch == self.killed_at:
            raise KeyboardInterrupt
        self.fits[-1] += 1

    def on_train_end(self, trainer, plan):
        self.hook.remove()


@pytest.fixture(scope="module")
def data():
    data = poisson_population(wandering(causes=2, ages=8, years=12, cohort=0), 1e6)
    return data.without_years(data.years == data.years[4])


def by_lightning(**settings):
    return Autoencoder(**{"seeds": 2, "training": "lightning"} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"tolerance": 0.2},
        {"max_epochs": 60, "walk_steps": 2, "latent_width": 2, "depth": 3},
        {"max_epochs": 60, "schedule": "constant", "start": "random", "scaling": "none", "penalty": 0.05},
    ],
    ids=["to its plateau", "one stage", "the paper's"],
)
def test_lightning_and_the_fast_path_agree(data, settings):
    fast, plain = (mn.fit(by_lightning(**settings, training=way), data) for way in ("fast", "lightning"))
    assert (plain.converged, plain.iterations) == (fast.converged, fast.iterations)
    assert fast.converged == ("tolerance" in settings)
    years = torch.arange(2000, 2018)
    # Both train in single precision, and round differently.
    torch.testing.assert_close(plain.model(years), fast.model(years), rtol=0, atol=1e-4)
    torch.testing.assert_close(plain.model.training_loss, fast.model.training_loss, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [("64-true", torch.float64), ("bf16-mixed", torch.bfloat16), (None, torch.float32)],
)
def test_epochs_precision_and_callbacks_are_honoured(data, precision, dtype):
    epochs = Epochs()
    arguments = {"max_epochs": 7, "callbacks": [epochs]} | ({"precision": precision} if precision else {})
    fit = mn.fit(by_lightning(), data, trainer=arguments)
    assert (epochs.fits, epochs.types, fit.iterations) == ([7], {dtype}, 7)
    fast = mn.fit(Autoencoder(seeds=2, max_epochs=7), data)
    np.testing.assert_allclose(fitted_log_rates(fit), fitted_log_rates(fast), atol=0.01)


def test_held_out_years_choose_the_epochs(data):
    epochs = Epochs()
    fit = mn.fit(by_lightning(), data, trainer={"validation_years": 2, "patience": 3, "callbacks": [epochs]})
    assert epochs.fits == [fit.iterations + 3, fit.iterations] and fit.converged


def test_lightnings_checkpoint_and_mortnets_own_give_the_fits_rates(data):
    saving = ModelCheckpoint("saved")
    fit = mn.fit(by_lightning(max_epochs=5), data, trainer={"callbacks": [saving]})
    model = Autoencoder(seeds=2)
    model.load_state_dict(saved_state(saving.best_model_path))
    years = torch.arange(2000, 2018)
    torch.testing.assert_close(model.double()(years), fit.model(years), rtol=0, atol=1e-5)
    fit.save("model.ckpt")
    assert torch.equal(mn.load("model.ckpt").model(years), fit.model(years))


def test_the_fast_path_names_the_setting_when_it_ignores_an_argument(data):
    with pytest.warns(
        mn.MortnetWarning, match=r"no notice of trainer\.max_epochs.*model\.training=lightning"
    ):
        fit = mn.fit(Autoencoder(seeds=1, max_epochs=10), data, trainer={"max_epochs": 3})
    assert fit.iterations == 10


def test_a_killed_run_goes_on_to_the_same_weights(data, monkeypatch):
    monkeypatch.setattr(resuming, "_INTERVAL", 0.0)
    model, rest = by_lightning(seeds=1, tolerance=1, max_epochs=110), Epochs()
    with pytest.raises(KeyboardInterrupt):
        mn.fit(model, data, trainer={"callbacks": [Epochs(killed_at=70)]}, resume_dir="state")
    resumed = mn.fit(model, data, trainer={"callbacks": [rest]}, resume_dir="state")
    assert rest.fits == [40]
    torch.testing.assert_close(
        resumed.model.state_dict(), mn.fit(model, data).model.state_dict(), rtol=0, atol=0
    )


def test_a_search_scores_the_penalties_as_the_fast_path_does(data):
    fast, plain = (
        mn.tune(by_lightning(max_epochs=10, training=way), data, 2, grid={"penalty": [0, 9]}, cv={"folds": 2})
        for way in ("fast", "lightning")
    )
    pd.testing.assert_frame_equal(plain.to_frame(), fast.to_frame(), rtol=1e-4)


def test_it_trains_on_a_second_device(data):
    with second_device() as ran:
        there = mn.fit(by_lightning(max_epochs=2), data, trainer=trainer())
    assert ran["conv2d"]
    np.testing.assert_allclose(
        fitted_log_rates(there), fitted_log_rates(mn.fit(by_lightning(max_epochs=2), data)), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.usefixtures("loopback")
def test_two_processes_share_the_years_and_take_the_steps_of_one(data):
    # An odd number of years, so that the shares are unequal.
    model, data = by_lightning(tolerance=1, walk_steps=1), data.select(years=(2000, 2010))
    one, two = (mn.fit(model, data, trainer={"precision": "64-true", "devices": count}) for count in (1, 2))
    assert one.converged and (two.converged, two.iterations) == (True, one.iterations)
    np.testing.assert_allclose(fitted_log_rates(two), fitted_log_rates(one), atol=1e-7)
