"""Training in mini-batches: on one device and on several, and after a kill."""

import atexit
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortnet as mn
from mortnet.settings.processes import is_follower
from mortnet.training import resuming
from tests.own_models import CellLine, Gompertz
from tests.processes import python, python_in_parallel
from tests.support import ROOT, poisson_population, three_regions, wandering

pytestmark = pytest.mark.may_warn("loses_to_trend", "not_converged")

NETWORK = {"seeds": 2, "filters": 4, "window": 4, "max_epochs": 8, "batch_size": 8, "validation_years": 2}


class Steps(Callback):
    """Keeps each step's examples. It may end the run at a step."""

    def __init__(self, killed_at=None):
        self.seen, self.killed_at = [], killed_at

    def on_train_batch_start(self, trainer, plan, step, index):
        if len(self.seen) == self.killed_at:
            raise KeyboardInterrupt
        self.seen.append(step.batch.examples)


@pytest.fixture(scope="module")
def data():
    return poisson_population(wandering(1, 5, 11))


@pytest.fixture(scope="module")
def regions():
    return mn.read(three_regions(), by="region")


def assert_same_weights(fit, other, atol=0.0):
    torch.testing.assert_close(fit.model.state_dict(), other.model.state_dict(), rtol=0, atol=atol)


def test_mini_batches_reach_the_least_squares_line_and_log_each_epoch(data):
    fit = mn.fit(CellLine(), data, trainer={"max_epochs": 150}, log_dir="logs")
    expected = [np.polyval(np.polyfit(data.years, row, 1), data.years) for row in np.log(data.rates[0])]
    np.testing.assert_allclose(fit.model(torch.tensor(data.years)).detach()[0], expected, atol=2e-3)
    assert fit.converged and len(EventAccumulator("logs").Reload().Scalars("train_loss")) == 150


def test_an_epoch_has_each_example_once_in_a_new_order(data):
    steps = Steps()
    mn.fit(CellLine(), data, trainer={"max_epochs": 2, "batch_size": 20, "callbacks": [steps]})
    assert [len(rows) for *_, rows in steps.seen] == [19, 18, 18] * 2
    first, second = torch.cat([age + 10 * year for age, year, _ in steps.seen]).chunk(2)
    assert torch.equal(first.sort().values, second.sort().values) and not torch.equal(first, second)
    assert len(first.unique()) == 55


def test_a_fit_leaves_gradients_off_where_they_were(data):
    with torch.no_grad():
        mn.fit(CellLine(), data, trainer={"max_epochs": 1})
        assert not torch.is_grad_enabled()


@pytest.mark.parametrize("patience", [1, 100])
@pytest.mark.parametrize("share", [0.3, 0.97])
def test_a_network_that_is_stopped_in_the_trial_or_after_it_resumes_to_the_same_weights(
    regions, monkeypatch, patience, share
):
    monkeypatch.setattr(resuming, "_INTERVAL", 0.0)
    model, whole, rest = mn.models.LCConv(**NETWORK, patience=patience, learning_rate=0.1), Steps(), Steps()
    expected = mn.fit(model, regions, trainer={"callbacks": [whole]})
    killed = int(share * len(whole.seen))
    with pytest.raises(KeyboardInterrupt):
        mn.fit(model, regions, trainer={"callbacks": [Steps(killed)]}, resume_dir="resume")
    fit = mn.fit(model, regions, trainer={"callbacks": [rest]}, resume_dir="resume")
    assert_same_weights(fit, expected)
    assert len(rest.seen) < len(whole.seen) - killed + 4 and not Path("resume").exists()
    assert (fit.converged, fit.iterations) == (expected.converged, expected.iterations)


KILLED = """
import os, signal, sys
from lightning.pytorch import Callback
import mortnet as mn
from mortnet.training import resuming
from tests.support import three_regions

class Kill(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 14:
            os.kill(os.getpid(), signal.SIGKILL)

resuming._INTERVAL = 0.0
data = mn.read(three_regions(), by="region")
mn.fit(mn.models.LCConv(**eval(sys.argv[1])), data, resume_dir="resume", trainer={"callbacks": [Kill()]})
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_process_resumes_to_the_same_weights(regions):
    done = python("-c", KILLED, repr(NETWORK), torch=True, environment={"PYTHONPATH": str(ROOT)})
    assert done.returncode == -signal.SIGKILL, done.stderr
    model, whole, rest = mn.models.LCConv(**NETWORK), Steps(), Steps()
    fit = mn.fit(model, regions, resume_dir="resume", trainer={"callbacks": [rest]})
    assert_same_weights(fit, mn.fit(model, regions, trainer={"callbacks": [whole]}))
    assert len(rest.seen) == len(whole.seen) - 12


@pytest.fixture
def loopback(monkeypatch):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MASTER_PORT", str(free.getsockname()[1]))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def test_two_processes_take_the_steps_of_one(data, loopback):
    # Steps of 19 and 18 examples, so that the processes' shares are unequal.
    arguments = {"max_epochs": 10, "batch_size": 20}
    two = mn.fit(
        CellLine(),
        data,
        trainer=arguments | {"devices": 2},
        log_dir="logs",
        progress=True,
        resume_dir="resume",
    )
    assert_same_weights(two, mn.fit(CellLine(), data, trainer=arguments), 1e-12)
    assert two.iterations == len(EventAccumulator("logs").Reload().Scalars("train_loss")) == 10


def write_thread_names(path):
    path.write_text("".join(file.read_text() for file in Path("/proc/self/task").glob("*/comm")))


class ThreadNames(Callback):
    """Writes the names of each process's threads when training starts, and as the process exits."""

    def setup(self, trainer, *_, **__):
        atexit.register(write_thread_names, Path(f"exit{trainer.global_rank}.txt").absolute())

    def on_train_start(self, trainer, _):
        write_thread_names(Path(f"start{trainer.global_rank}.txt"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads from /proc")
def test_no_thread_of_the_process_group_outlives_a_process(data, loopback):
    """Such a thread aborts its process if it frees a tensor while Python shuts down."""
    mn.fit(CellLine(), data, trainer={"max_epochs": 1, "devices": 2, "callbacks": [ThreadNames()]})
    for rank in range(2):
        at_start, at_exit = (Path(f"{when}{rank}.txt").read_text() for when in ("start", "exit"))
        # Some builds of torch leave these threads unnamed, so they are also counted.
        assert at_exit.count("\n") < at_start.count("\n") and "gloo" not in at_exit


def test_two_slurm_tasks_on_two_nodes_learn_the_prior_of_one_and_only_the_first_writes(loopback):
    three_regions(ages=4, years=18).query("region != 'west'").to_csv("regions.csv", index=False)
    words = ["prior", "regions.csv", "data.by=region", "trainer.max_epochs=3", "trainer.num_nodes=2"]
    slurm = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "1", "SLURM_NNODES": "2", "SLURM_LOCALID": "0"}
    environments = [slurm | {"SLURM_PROCID": rank, "SLURM_NODEID": rank} for rank in "01"]
    first, second = python_in_parallel(["-m", "mortnet", *words], environments, torch=True)
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    # In torch 2.10, Gloo itself prints a line in each process.
    assert "prior.yaml" in first.stdout
    assert all(line.startswith("[Gloo]") for line in second.stdout.splitlines())
    alone = mn.train_prior(mn.read("regions.csv", by="region"), trainer={"max_epochs": 3})
    assert mn.models.Auto(prior="results/prior.yaml").settings == mn.models.Auto(prior=alone).settings


def test_a_job_on_one_device_is_no_follower_whatever_the_cluster_says(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert [is_follower(each) for each in ({}, {"devices": [1]}, {"devices": 4})] == [False, False, True]


@pytest.mark.parametrize("model", ["lc", Gompertz()])
def test_a_model_without_mini_batches_runs_on_one_device_and_says_so(data, model):
    with pytest.warns(mn.MortnetWarning, match="no mini-batches to share out, so it runs on one device"):
        assert_same_weights(mn.fit(model, data, trainer={"devices": 2}), mn.fit(model, data))


def test_several_nodes_without_a_launcher_are_refused(data):
    with pytest.raises(mn.MortnetError, match="from srun or torchrun"):
        mn.fit(CellLine(), data, trainer={"num_nodes": 2})


def test_the_trial_of_one_origin_does_not_resume_from_the_fit_of_another(data):
    network = mn.models.LCConv(seeds=1, max_epochs=6, validation_years=2, window=3)
    last = int(data.years[-1])
    options = {"origins": [last - 3, last - 1], "horizon": 1, "intervals": False}
    kept, plain = (mn.backtest(network, data, resume_dir=folder, **options) for folder in ("resume", None))
    assert kept.by_origin().equals(plain.by_origin())
