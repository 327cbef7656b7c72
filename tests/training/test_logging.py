"""A model's own values, and the TensorBoard runs of a search."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import mortnet as mn
from mortnet.evaluation import search_log
from tests.own_models import CellLine, Gompertz
from tests.support import poisson_population, three_regions, wandering
from tests.training.test_estimates import Halving

pytestmark = pytest.mark.may_warn("not_converged")


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(1, 8, 12), 1e6)


def curves(run):
    events = EventAccumulator(str(run)).Reload()
    return {tag: [point.value for point in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def runs(folder):
    return {file.parent.relative_to(folder).as_posix() for file in Path(folder).rglob("events.*")}


@pytest.mark.parametrize(("base", "arguments"), [(Gompertz, {}), (CellLine, {"batch_size": 32})])
def test_a_value_from_the_loss_is_logged_in_each_epoch_and_can_be_monitored(data, base, arguments):
    class Logging(base):
        def loss(self, batch):
            self.log("half", (loss := super().loss(batch)) / 2)
            return loss

    saver = ModelCheckpoint("saved", monitor="half")
    mn.fit(Logging(), data, log_dir="logs", trainer={"max_epochs": 3, "callbacks": [saver], **arguments})
    logged = curves("logs")
    assert len(logged["half"]) == 3 and float(saver.best_model_score) == pytest.approx(min(logged["half"]))
    np.testing.assert_allclose(logged["half"], np.array(logged["train_loss"]) / 2, rtol=1e-5)


def test_a_value_from_forward_is_logged_apart_for_the_held_out_years(data):
    class Logging(Gompertz):
        def forward(self, years):
            self.log("years", len(years))
            return super().forward(years)

    mn.fit(Logging(), data, log_dir="logs", trainer={"max_epochs": 2, "validation_years": 3})
    logged = curves("logs")
    assert logged["validation/years"] == [3, 3] and logged["years"][:3] == [9, 9, 12]


def test_a_solver_logs_its_values_up_to_its_end(data):
    class Logging(Halving):
        def solve(self, batch):
            for step, loss in enumerate(super().solve(batch)):
                self.log("count", step)
                yield loss
            self.log("count", torch.tensor([9]))

    mn.fit(Logging(), data, log_dir="logs")
    assert curves("logs")["count"] == [0, 1, 2, 3, 4, 9]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("wide", torch.ones(2), r"one number as 'wide', not a tensor of shape \[2\]"),
        ("text", "high", "one number as 'text'"),
        ("val_loss", 1.0, "cannot log under the name 'val_loss'"),
    ],
)
def test_what_cannot_be_logged_is_named(data, name, value, message):
    class Logging(Gompertz):
        def loss(self, batch):
            self.log(name, value)
            return super().loss(batch)

    with pytest.raises(mn.MortnetError, match=message):
        mn.fit(Logging(), data)


@pytest.mark.may_warn("loses_to_trend")
def test_a_networks_training_and_validation_share_a_scale(data):
    network = mn.models.LCConv(seeds=1, window=3, max_epochs=5, validation_years=2)
    fit = mn.fit(network, data, log_dir="logs")
    logged = curves("logs")
    ratio = np.array(logged["deviance/validation"]) / logged["deviance/training"]
    assert len(ratio) == 5 and (np.abs(np.log10(ratio)) < 1).all() and "val_loss" not in logged
    torch.testing.assert_close(
        fit.model.state_dict(), mn.fit(network, data).model.state_dict(), rtol=0, atol=0
    )


def test_each_candidate_and_fold_that_is_trained_alone_has_its_own_curve_and_score(data):
    tuning = mn.tune(Gompertz(), data, 2, grid={"degree": [1, 2]}, cv={"folds": 2}, log_dir="logs")
    assert len(curves("logs")["train_loss"]) == tuning.fit.iterations
    for row in tuning.to_frame().to_dict("records"):
        run = Path("logs", f"search {tuning.fit.model.name} to 2011", f"degree={row['degree']}")
        assert curves(run)["cv/score"] == pytest.approx([row["score"]])
        for origin in (2008, 2009):
            mn.fit(
                Gompertz(degree=row["degree"]),
                data.select(years=(2000, origin)),
                log_dir=(alone := f"{run.name}{origin}"),
            )
            expected = curves(alone) | {"cv/score": pytest.approx([row[f"score_{origin}"]])}
            assert curves(run / f"fold {origin}") == expected


def test_candidates_of_one_batch_have_their_settings_and_scores_and_only_the_best_are_written(
    data, monkeypatch
):
    monkeypatch.setattr(search_log, "_MOST_CANDIDATES", 3)
    grid = {"rank": [1, 2], "extrapolation": ["drift", "linear"]}
    table = mn.tune("cpd", data, 2, grid=grid, cv={"folds": 2}, log_dir="logs").to_frame()
    search = Path("logs/search cpd to 2011")
    names = [f"rank={row.rank},extrapolation={row.extrapolation}" for row in table.itertuples()][:3]
    assert runs(search) == {
        "batch 1",
        *(name + fold for name in names for fold in ("", "/fold 2008", "/fold 2009")),
    }
    assert "loss/svd" in curves(search / "batch 1")
    assert curves(search / names[1] / "fold 2009")["cv/score"] == pytest.approx([table["score_2009"][1]])
    (content,) = EventAccumulator(str(search / names[0])).Reload().PluginTagToContent("hparams").values()
    assert parse_session_start_info_plugin_data(content).hparams["rank"].number_value == table["rank"][0]


def test_blocks_and_populations_are_named():
    regions = mn.read(three_regions(ages=4, years=6).query("region != 'west'"), by="region")
    cv = {"name": "block", "horizons": "last"}
    mn.tune(Halving(), regions, 2, cv=cv, log_dir="logs")
    found = [name for name in runs("logs") if "block 2001-2002" in name]
    assert len(found) == 2 and all(any(label[0] in name for name in found) for label in regions.labels)


def test_a_setting_with_a_slash_stays_within_its_own_run(data):
    class Named(Halving):
        @dataclass(frozen=True)
        class Settings:
            note: str = mn.setting("", "A remark.", grid=["a/b", "a_b", "c" * 300])

    mn.tune(Named(), data, 2, cv={"folds": 1}, log_dir="logs")
    assert sorted(name.count("/") for name in runs("logs/search Named to 2011")) == [0, 0, 0, 1, 1, 1]
