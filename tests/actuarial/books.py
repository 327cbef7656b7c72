"""Tables and books for the tests of values."""

import numpy as np
import pandas as pd


def makeham(ages=range(20, 131)):
    """The table of Dickson, Hardy and Waters, closed at its last age."""
    x = np.array(ages)
    q = -np.expm1(-0.00022 - 2.7e-6 * 1.124**x * 0.124 / np.log(1.124))
    return pd.DataFrame({"age": x, "qx": np.append(q[:-1], 1)})


def random_book(lives, seed=0, ages=(55, 90)):
    """Simulated lives at whole ages."""
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": random.integers(*ages, lives),
            "amount": random.integers(1000, 30_000, lives),
            "escalation": random.choice([0, 0.02, 0.035], lives),
            "deferred": random.choice([0, 0, 3, 10], lives),
            "frequency": random.choice([1, 4, 12], lives),
            "spouse_age": random.integers(*ages, lives),
            "spouse_share": random.choice([0, 0.5, 1], lives),
        }
    )
