"""What a callback and Lightning's checkpoint see of a solver's fit."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

import mortnet as mn
from mortnet.core.registry import clone
from mortnet.models import Autoencoder
from mortnet.training import resuming
from tests.support import QUICK_SETTINGS, poisson_population, saved_state, three_regions, wandering, with_own

pytestmark = pytest.mark.may_warn("components", "not_converged")

YEARS = torch.arange(2000, 2025).double()


class Halving(mn.Model):
    """A level for each cell, whose solver halves its distance from the mean log rate in each step."""

    def build(self, batch):
        self.level = torch.nn.Parameter(torch.zeros_like(batch.log_rate[..., :1]))

    def forward(self, years):
        return self.level.expand(-1, -1, len(years))

    def solve(self, batch):
        for _ in range(5):
            gap = batch.log_rate.mean(2, keepdim=True) - self.level.data
            self.level.data += gap / 2
            yield gap.square().mean()
        self.level.data += gap / 2


class Silent(mn.models.LeeCarterSVD):
    """A solver that reports a falling loss, and no estimate."""

    def solve_batch(self, windows, variants, run):
        for loss in (3.0, 2.0, 1.0):
            yield mn.Progress("search", loss)
        return mn.kernels.progress.finished(super().solve_batch(windows, variants, run))


class Reader(Callback):
    """Keeps the log rates of each estimate."""

    def __init__(self):
        self.rates = []

    def on_train_batch_end(self, trainer, plan, *_):
        if [*plan.parameters()]:
            assert [f"model.{key}" for key in plan.model.state_dict()] == [*plan.state_dict()]
            self.rates.append(plan.model(YEARS).detach().clone())


MODELS = {
    "lc": "lc",
    "lc_svd": "lc_svd",
    "apci": "apci",
    "auto": "auto",
    "local_trend": "local_trend",
    "coda": "coda",
    "mlr": "mlr",
    "product_ratio": mn.models.ProductRatio(rank=2, ratio_rank=1),
    "adapt": mn.models.Adapt(rank=2),
    "cae": Autoencoder(seeds=2, max_epochs=150),
    "own": Halving(),
}


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(2, 8, 20), 1e6)


def loaded(model, data, path):
    model = clone(model)
    model.build(mn.Batch(data, torch.device("cpu")))
    model.load_state_dict(saved_state(path))
    return model


@pytest.mark.parametrize("name", MODELS)
def test_lightnings_checkpoint_loads_into_a_new_model_and_gives_the_fits_rates(data, name):
    savers = [ModelCheckpoint("end"), ModelCheckpoint("steps", every_n_train_steps=1)]
    fit = mn.fit(MODELS[name], data, trainer={"callbacks": savers})
    for saver in savers:
        assert torch.equal(loaded(MODELS[name], data, saver.best_model_path)(YEARS), fit.model(YEARS))


@pytest.mark.may_warn("slow_gap")
@pytest.mark.parametrize("name", ["auto", "common_age_effect", "coherent_spline", "li_lee", "product_ratio"])
def test_the_checkpoint_of_a_joint_fit_loads_into_a_new_joint_model(name):
    model = with_own(name, joint=True, **QUICK_SETTINGS.get(name, {}))
    saver = ModelCheckpoint("saved")
    fit = mn.fit(model, mn.read(three_regions(), by="region"), trainer={"callbacks": [saver]})
    fresh = clone(model).jointly()
    fresh.load_state_dict(saved_state(saver.best_model_path))
    assert torch.equal(fresh(YEARS), fit.model(YEARS))


@pytest.mark.parametrize("name", ["adapt", "cae", "mlr", "own"])
def test_a_callback_reads_estimates_that_approach_the_fit_and_leaves_it_unchanged(data, name):
    reader = Reader()
    fit = mn.fit(MODELS[name], data, trainer={"callbacks": [reader]})
    final = fit.model(YEARS)
    distances = [(rates - final).norm() for rates in reader.rates]
    assert distances[0] > distances[1] > distances[-1] == 0
    assert torch.equal(final, mn.fit(MODELS[name], data).model(YEARS))


def test_the_autoencoders_checkpoint_after_a_round_is_its_fit_of_so_many_epochs(data):
    saver = ModelCheckpoint("saved", filename="{step}", every_n_train_steps=1, save_top_k=-1)
    mn.fit(MODELS["cae"], data, trainer={"callbacks": [saver]}, resume_dir="state")
    shorter = mn.fit(Autoencoder(seeds=2, max_epochs=50), data)
    assert torch.equal(loaded(MODELS["cae"], data, "saved/step=1.ckpt")(YEARS), shorter.model(YEARS))


@pytest.mark.parametrize(
    "when", [{"every_n_train_steps": 3}, {"every_n_train_steps": 1, "monitor": "train_loss"}]
)
def test_a_checkpoint_from_before_any_estimate_ends_with_the_fit(data, when):
    saver = ModelCheckpoint("saved", save_last=True, **when)
    fit = mn.fit(Silent(), data, trainer={"callbacks": [saver]})
    files = [*Path("saved").iterdir()]
    assert len(files) == 2
    for path in files:
        assert torch.equal(loaded(Silent(), data, path)(YEARS), fit.model(YEARS))


def test_after_a_search_the_checkpoint_holds_the_final_fit(data):
    saver = ModelCheckpoint("saved")
    fit = mn.tune("lc_svd", data, 2, grid={"rank": [1, 2]}, trainer={"callbacks": [saver]}).fit
    assert torch.equal(loaded(fit.model, data, saver.best_model_path)(YEARS), fit.model(YEARS))


def test_no_estimate_is_made_unless_a_callback_asks(data, monkeypatch):
    kept = []
    keep = Autoencoder.keep
    monkeypatch.setattr(Autoencoder, "keep", lambda *arguments: kept.append(keep(*arguments)))
    monkeypatch.setattr(resuming, "_INTERVAL", 0.0)
    mn.fit(
        MODELS["cae"],
        data,
        log_dir="logs",
        resume_dir="state",
        progress=True,
        trainer={"callbacks": [Callback()]},
    )
    assert len(kept) == 1
