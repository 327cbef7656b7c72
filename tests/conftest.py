import gc
import json
import os
from importlib import import_module
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_limits

import mortnet as mn
from mortnet.kernels import batching
from tests import hydra_cache
from tests.expected_warnings import WARNINGS
from tests.support import ROOT

# The tests run in parallel processes, and their tensors are too small to gain from threads.
torch.set_num_threads(1)
hydra_cache.install()


def pytest_collection_modifyitems(items):
    for item in items:
        for name in {name for mark in item.iter_markers("may_warn") for name in mark.args}:
            item.add_marker(pytest.mark.filterwarnings(f"ignore:.*({WARNINGS[name]})"))


def pytest_collection_finish():
    """The libraries' and the tests' own objects last to the end, so the collector need not search them."""
    import_module("mortnet.training.runner")
    # BLAS has been loaded by now, and its threads would spin on the core of another process.
    threadpool_limits(1, "blas")
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference results. A file missing from it fails its test."""
    folder = (ROOT / Path(os.environ.get("MORTNET_SHARED", "../shared"))).resolve()
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent; MORTNET_SHARED names the folder of real data and reference results")
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads((shared / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def us_males(shared):
    return mn.read(shared / "data/causes/hcd_usa_male_6cause.csv", years=(1979, 2013))


@pytest.fixture(scope="session")
def all_us_males(shared):
    return mn.read(shared / "data/causes/hcd_usa_male_6cause.csv")


@pytest.fixture(scope="session")
def small():
    """A simulated population of 6 causes, 10 ages and 20 years."""
    return mn.simulate().select(ages=(50, 95), years=(2000, 2019))


@pytest.fixture
def gpu_kernels(monkeypatch):
    """The CPU runs the tensor operations that a GPU would, in place of its compiled loops."""
    monkeypatch.setattr(batching, "on_host", lambda device: False)


@pytest.fixture(params=["compiled", "batched"])
def either_kernel(request):
    if request.param == "batched":
        request.getfixturevalue("gpu_kernels")


@pytest.fixture
def undrawn_charts(monkeypatch):
    """Charts are built but not turned into pixels, which takes most of a small run's time."""
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
