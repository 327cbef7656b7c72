import gc

from mortnet.forecasting.cache import BudgetedCache


class Owner:
    pass


def test_the_entry_that_was_used_least_recently_goes_first():
    cache, (first, second, third) = BudgetedCache(10), (Owner(), Owner(), Owner())
    cache.put(first, None, "first", 4)
    cache.put(second, None, "second", 4)
    assert cache.get(first) == "first"
    cache.put(third, None, "third", 4)
    assert [cache.get(owner) for owner in (first, second, third)] == ["first", None, "third"]


def test_an_owner_that_ends_frees_its_bytes():
    cache, lasting, passing, late = BudgetedCache(10), Owner(), Owner(), Owner()
    cache.put(lasting, None, "lasting", 4)
    cache.put(passing, None, "passing", 4)
    del passing
    gc.collect()
    cache.put(late, None, "late", 4)
    assert cache.get(lasting) == "lasting"
