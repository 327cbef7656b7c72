import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mortnet as mn
from tests import own_models  # noqa: F401 - registers the model of one sample
from tests.support import ROOT

FORMATS = ROOT / "tests/formats"


@pytest.fixture
def saved(small):
    mn.fit("lc_svd", small).save("model.ckpt")
    return Path("model.ckpt")


@pytest.mark.may_warn("few_deaths", "joined_models", "not_converged", "standard_reference", "truncated")
@pytest.mark.parametrize(
    "file", sorted(FORMATS.glob("*/*.ckpt")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_checkpoints_of_every_released_format_still_forecast_the_same(file):
    expected = pd.read_csv(file.with_suffix(".csv"))
    np.testing.assert_allclose(mn.load(file).forecast(2).to_frame()["rate"], expected["rate"], rtol=1e-9)


def test_settings_of_the_first_format_still_load():
    model = mn.load_settings(FORMATS / "v1/best.yaml")
    assert (model.name, model.settings.rank, model.settings.lambda_year) == ("adapt", 2, 0.001)


def test_code_in_a_checkpoint_is_not_run():
    class Payload:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    torch.save({"format": "mortnet checkpoint", "format_version": 1, "model": Payload()}, "model.ckpt")
    with pytest.raises(mn.MortnetError, match="not a mortnet checkpoint"):
        mn.load("model.ckpt")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 5}, "format version 5.*upgrade"), ({"format": "other"}, "not a mortnet checkpoint"),
     ({"seed": 1}, "altered")],
)  # fmt: skip
def test_a_foreign_or_newer_checkpoint_is_refused(saved, change, message):
    torch.save(torch.load(saved) | change, saved)
    with pytest.raises(mn.MortnetError, match=message):
        mn.load(saved)


@pytest.mark.parametrize("file", ["v1/lc_svd.ckpt", "v2/lc_svd.ckpt"])
@pytest.mark.parametrize("fault", ["no tensors", "one lacking", "too few years", "no axes", "other ages"])
def test_parts_that_do_not_fit_together_are_refused_even_without_a_digest(file, fault):
    content = {key: part for key, part in torch.load(FORMATS / file).items() if key != "digest"}
    torch.save(content, "model.ckpt")
    assert mn.load("model.ckpt").converged
    state = content["state_dict"]
    change = {
        "no tensors": {"state_dict": {}},
        "one lacking": {"state_dict": {key: part for key, part in state.items() if key != "level"}},
        "too few years": {"state_dict": state | {"period_index": state["period_index"][..., 1:]}},
        "no axes": {"axes": None},
        "other ages": {"axes": content["axes"] | {"ages": content["axes"]["ages"][1:]}},
    }
    torch.save(content | change[fault], "model.ckpt")
    with pytest.raises(mn.MortnetError, match="damaged"):
        mn.load("model.ckpt")


@pytest.mark.may_warn("joined_models", "truncated")
@pytest.mark.parametrize("file", sorted(FORMATS.glob("v1/*.ckpt")), ids=lambda file: file.stem)
def test_a_checkpoint_of_the_first_format_gains_parameters_and_is_saved_in_the_present_one(file):
    old = mn.load(file)
    old.save("model.ckpt")
    new = mn.load("model.ckpt")
    assert torch.load("model.ckpt")["format_version"] == 4
    assert dict(old.model.named_parameters()).keys() == dict(new.model.named_parameters()).keys() != set()
    pd.testing.assert_frame_equal(new.forecast(2, paths=20).to_frame(), old.forecast(2, paths=20).to_frame())


def test_a_checkpoint_without_a_digest_names_only_models_of_mortnet(saved):
    torch.save(torch.load(FORMATS / "v1/lc_svd.ckpt") | {"model": "os.system"}, saved)
    with pytest.raises(mn.MortnetError, match="unknown model"):
        mn.load(saved)


@pytest.mark.may_warn("gaps")
def test_a_checkpoint_keeps_what_was_done_to_its_data(small):
    data = mn.prepare(small, causes={"big": "C00-I99"}, ignore_years=2010)
    mn.fit("lc_svd", data).save("model.ckpt")
    loaded = mn.load("model.ckpt").data
    assert loaded.preparation == data.preparation
    assert mn.prepare(loaded, causes={"wide": "A00-K99"}).causes == ("other", "wide")


def test_a_cut_or_altered_file_is_refused(saved, small):
    whole = saved.read_bytes()
    at = whole.index(small.rates[0, 0, 0].tobytes())
    for content in (whole[: len(whole) // 2], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        saved.write_bytes(content)
        with pytest.raises(mn.MortnetError, match="damaged or cut short"):
            mn.load(saved)


def test_a_failed_save_leaves_the_earlier_file_whole(saved, small, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(mn.MortnetError, match="no space left"):
        mn.fit("cpd", small).save(saved)
    assert saved.read_bytes() == before
    assert list(Path().iterdir()) == [saved]
