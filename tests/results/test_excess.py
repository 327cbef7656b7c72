"""The baseline of excess deaths."""

from dataclasses import replace

import torch
from numpy.testing import assert_allclose

import mortnet as mn
from mortnet.estimation import checkpoint
from tests.nations import PANDEMIC, nation


def saved_in_format_3(fit, monkeypatch):
    """Save and load a fit without its options for shocks, which only format 4 and later hold.

    The files in tests/formats cannot serve: their shock is in their last year, so no baseline includes it.
    """
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 3)
        checkpoint.write_checkpoint("old.ckpt", replace(fit._estimate, shocks=None))
    content = torch.load("old.ckpt")
    assert (content["format_version"], content["shocks"]) == (3, None)
    return mn.load("old.ckpt")


def test_the_baseline_from_a_checkpoint_before_format_4_fades_a_shock_as_that_checkpoint_does(monkeypatch):
    data = mn.read(nation(range(1995, 2023), excess=PANDEMIC))
    slow_fading = {"half_life": 8.0, "lasting": 0.5}

    def expected_in_2022(shock):
        baseline = mn.fit("lc", data.select(years=(1995, 2021)), shocks="auto", shock=shock)
        return baseline.forecast(1, paths=20).rate[0, :, 0] @ data.exposure[:, -1]

    old = saved_in_format_3(mn.fit("lc", data, shocks="auto", shock=slow_fading), monkeypatch)
    (expected,) = old.excess_deaths(2022, until=2021, paths=20)["expected"]
    assert_allclose(expected, expected_in_2022(slow_fading))
    assert expected > 1.03 * expected_in_2022(None)
