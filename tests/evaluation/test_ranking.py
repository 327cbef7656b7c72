import numpy as np
import pandas as pd
import pytest

from mortnet.evaluation.ranking import holm, ranking
from mortnet.report.verdict import _interval_sentences, _lead


def test_holms_procedure_rejects_what_rs_adjusted_p_values_do():
    # p.adjust(c(0.04, 0.01, 0.03, 0.005, 0.016), "holm") is 0.060, 0.040, 0.060, 0.025 and 0.048.
    assert holm(np.array([0.04, 0.01, 0.03, 0.005, 0.016])).tolist() == [False, True, False, True, True]


def test_a_model_that_fails_at_long_horizons_gains_nothing_and_each_sign_of_a_test_is_told():
    errors = pd.DataFrame([[2.0, 2.5, 3.0, np.nan], [3.0, 1.0, 1.0, 9.0]], ["short", "whole"], [1, 2, 3, 4])
    tests = pd.DataFrame(
        {
            "model": "short",
            "other": "whole",
            "horizon": [1, 2, 3],
            "difference": [-1, 1.5, 2],
            "p_value": 0.001,
        }
    )
    best, rival = ranking({"log_mse": errors}, tests).to_dict("records")
    assert best["model"] == "whole" and rival["ratio"] == pytest.approx(1.5)
    assert _lead(rival, "short", 1) == [
        "it beats short by more than chance, 2 to 3 years ahead",
        "short beats it by more than chance, 1 year ahead",
    ]
    (_, rival) = ranking({"log_mse": errors}, tests.assign(p_value=0.03)).to_dict("records")
    assert _lead(rival, "short", 1) == ["its lead over short could be chance"]


@pytest.mark.parametrize(
    ("coverage", "interval", "words"),
    [
        (0.94, "observed", "about right"),
        (0.85, "observed", "too narrow"),
        (0.85, "underlying", "leave out the chance"),
        (0.995, "observed", "wider than"),
        (np.nan, "observed", "no intervals"),
    ],
)
def test_intervals_are_judged_by_the_share_that_they_missed(coverage, interval, words):
    assert words in _interval_sentences({"coverage": coverage}, 95, interval)[0]
