"""mortnet's calls run on one thread unless the user has chosen otherwise, and leave the settings alone."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import nation


def counts():
    """Return torch's threads, and the most of any BLAS."""
    blas = [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
    return torch.get_num_threads(), max(blas)


@pytest.fixture
def seen(monkeypatch, undrawn_charts):
    """Give the program three threads, and gather the counts with which any rates are worked out."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    found, in_sample = set(), mn.models.LeeCarterSVD.in_sample

    def watched(model):
        found.add(counts())
        return in_sample(model)

    monkeypatch.setattr(mn.models.LeeCarterSVD, "in_sample", watched)
    with threadpool_limits(3, "blas"):
        torch.set_num_threads(3)
        yield found
    torch.set_num_threads(1)


def work():
    data = mn.read(nation())
    fit = mn.fit("lc_svd", data)
    forecast = fit.forecast(2, paths=20)
    forecast.annuity(65, 0.03)
    fit.life_table(2019)
    mn.save_report(forecast, "report.html")
    mn.backtest("lc_svd", data, "last", 2, intervals=False, jump_off="observed")


def test_the_library_works_on_one_thread_and_restores_the_programs_settings(seen):
    environment = dict(os.environ)
    work()
    with pytest.raises(mn.MortnetError):
        mn.fit("lc_svd", None)
    assert (seen, counts()) == ({(1, 1)}, (3, 3))
    assert {
        key: value for key, value in os.environ.items() if "THREADS" in key or "OMP" in key
    }.items() <= environment.items()


def test_calls_from_several_threads_of_a_program_restore_its_settings(seen):
    fit = mn.fit("lc_svd", mn.read(nation()))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit.life_table, range(2000, 2012)))
        assert set(pool.map(lambda _: torch.get_num_threads(), range(6))) == {3}
    # threadpoolctl leaves a BLAS that the whole process shares to the thread that first set it.
    assert ({threads for threads, _ in seen}, counts()) == ({1}, (3, 3))


def test_a_number_of_threads_in_the_environment_is_left_to_hold(seen, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    work()
    assert seen == {(3, 3)}


@pytest.mark.parametrize(("keys", "threads"), [([], 1), (["trainer.threads=2"], 2)])
def test_the_command_takes_one_thread_or_those_that_it_is_given(seen, keys, threads):
    assert main(["model=lc_svd", "data.ages=60-70", "paths=20", *keys]) == 0
    assert (seen, counts()) == ({(threads, threads)}, (3, 3))
