import gc
import os
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortnet as mn
from tests.processes import python
from tests.support import on_each_report


def test_tensorboard_gets_curves_of_loss_and_convergence(small):
    fit = mn.fit(mn.models.Adapt(rank=4), small, log_dir="curves")
    events = EventAccumulator("curves").Reload()
    curves = {tag: [point.value for point in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert set(curves) == {"loss/cpd", "convergence/cpd", "loss/penalised", "convergence/penalised"}
    assert curves["loss/cpd"][0] > curves["loss/cpd"][-1]
    assert curves["convergence/penalised"][-1] <= fit.settings["tolerance"]
    unexplained = (1 - fit.summary()["explained_variation"]) * (small.rates.size - 1)
    assert curves["loss/penalised"][-1] == pytest.approx(unexplained, rel=1e-4)


def test_the_progress_bar_goes_to_standard_error(small, capsys):
    mn.fit("cpd", small, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "cpd, loss" in printed.err


def test_ctrl_c_ends_the_fit_and_still_works_afterwards(small, monkeypatch):
    on_each_report(monkeypatch, lambda *_: signal.raise_signal(signal.SIGINT))
    # A shell starts its background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        mn.fit("cpd", small)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_callers_handler_gets_each_of_200_sigterms_during_and_between_fits(small):
    received, random = threading.Semaphore(0), np.random.default_rng(0)

    def send():
        for _ in range(200):
            time.sleep(random.uniform(0, 0.01))
            os.kill(os.getpid(), signal.SIGTERM)
            if not received.acquire(timeout=30):
                return False
        return True

    usual = signal.signal(signal.SIGTERM, lambda *_: received.release())
    try:
        with ThreadPoolExecutor(1) as pool:
            sender = pool.submit(send)
            while not sender.done():
                assert mn.fit("lc_svd", small).converged
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert sender.result()


def test_without_a_handler_sigterm_ends_the_process_in_a_fit():
    script = (
        "import signal, mortnet as mn; from mortnet.training.plans import SolverPlan as Plan;"
        "Plan.on_train_batch_end = lambda *_: signal.raise_signal(signal.SIGTERM);"
        "mn.fit('cpd', mn.simulate())"
    )
    assert python("-c", script, torch=True).returncode == -signal.SIGTERM


def test_a_clusters_variables_do_not_make_a_fit_distributed(small, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "sweep", "SLURM_PROCID": "2"}.items():
        monkeypatch.setenv(name, value)
    assert mn.fit("lc_svd", small).converged


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_an_absent_gpu_is_named(small):
    with pytest.raises(mn.MortnetError, match="needs a CUDA GPU"):
        mn.fit("lc_svd", small, accelerator="gpu")


def test_a_gpu_without_double_precision_is_named(small, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(mn.MortnetError, match="has no float64"):
        mn.fit("lc_svd", small, accelerator="gpu")


def test_a_fit_after_one_that_failed_is_as_it_would_have_been(small, monkeypatch):
    expected = mn.fit("cpd", small).fitted()
    with monkeypatch.context() as patched:
        on_each_report(patched, lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            mn.fit("cpd", small)
    assert mn.fit("cpd", small).fitted().equals(expected)


def test_fits_in_threads_do_not_share_a_trainer(small):
    names = ["cpd", "lc", "lc_svd", "mlr"] * 2
    expected = [mn.fit(name, small).fitted()["rate"] for name in names]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda name: mn.fit(name, small).fitted()["rate"], names)
    np.testing.assert_allclose(list(found), expected, rtol=1e-6)


def test_a_fit_that_is_dropped_leaves_memory(small):
    model = weakref.ref(mn.fit("lc_svd", small).model)
    gc.collect()
    assert model() is None


@pytest.mark.may_warn("cohorts_unused")
def test_group_mcp_logs_its_convergence_apart_from_its_penalty(small):
    fit = mn.fit(mn.models.GroupMCP(penalty=0.01), small, log_dir="curves")
    events = EventAccumulator("curves").Reload()
    assert pytest.approx(0.01) in [point.value for point in events.Scalars("penalty/group_mcp")]
    assert 0 < events.Scalars("convergence/group_mcp")[-1].value <= fit.settings["tolerance"]
