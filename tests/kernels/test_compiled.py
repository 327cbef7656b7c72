import numba
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import mortnet as mn
from mortnet.kernels.compiled import in_threads, loop
from mortnet.models.apc import group_compiled
from tests.support import poisson_population, wandering


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize(
    ("name", "grid"), [("adapt", {"rank": [2], "order_age": [1], "order_year": [1]}), ("gapc_mcp", None)]
)
def test_threads_leave_a_search_as_it_is(threads, name, grid):
    data, tables = poisson_population(wandering(2, 8, 14), 1e4), []
    for count in (1, 3):
        threads(count)
        tables.append(mn.tune(name, data, 2, grid=grid).to_frame().sort_index())
    np.testing.assert_allclose(tables[0]["score"], tables[1]["score"], rtol=1e-9)


def test_blas_has_one_thread_within_group_descent_and_its_own_number_after(monkeypatch):
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen, settle = set(), group_compiled._settle
    monkeypatch.setattr(group_compiled, "_settle", lambda *given: seen.update(counts()) or settle(*given))
    with threadpool_limits(2, "blas"):
        # Some libraries that other tests load are built for one thread.
        before = counts()
        group_compiled._libraries.cache_clear()
        mn.fit("gapc_mcp", poisson_population(wandering(1, 8, 14), 1e4))
        assert 2 in before and (seen, counts()) == ({1}, before)


def test_every_member_is_dealt_once_and_an_error_reaches_the_caller(threads):
    threads(3)
    dealt = []
    in_threads(dealt.append, np.arange(7))
    assert len(dealt) == 3 and sorted(np.concatenate(dealt)) == [*range(7)]
    with pytest.raises(IndexError):
        in_threads(lambda some: some[2], np.arange(7))


def test_a_loop_runs_where_it_cannot_be_kept_on_disk():
    exec("def twice(x): return 2 * x", made := {})
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(made["twice"])
    assert loop(made["twice"])(4) == 8
