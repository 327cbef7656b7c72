"""A curve of interest that is given by term, as the yearly spot rates that values are worked out with."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from mortnet.errors import MortnetError, listing
from mortnet.settings.kinds import has_labels, is_finite, is_pandas

LONGEST_TERM = 300
#: The least and the greatest rate, so that 3 is refused and not taken for 300%.
RATES = (-0.1, 0.5)


def by_year(name: str, interest: Any) -> Any:
    """Return the spot rates for 1, 2, ... years of a mapping, or a pandas Series, from terms to spot rates.

    The forward rate is constant between two terms, before the first and after the last. Anything else, such
    as one rate or a list, is returned as it is. `name` is the argument's, for an error.
    """
    if not (isinstance(interest, Mapping) or has_labels(interest)):
        return interest.tolist() if is_pandas(interest) and interest.ndim == 1 else interest
    pairs = list(interest.items())
    terms = [term for term, _ in pairs]
    if not pairs or not all(is_finite(term) and 0 < term <= LONGEST_TERM for term in terms):
        raise MortnetError(
            f"the labels of {name} must be terms in years, above 0 and up to {LONGEST_TERM}, "
            f"not {listing(terms) or 'none'}"
        )
    if not all(is_finite(rate) and rate > -1 for _, rate in pairs):
        raise MortnetError(f"{name} needs a rate, such as 0.03, for each of its terms")
    times, rates = np.array([(0, 0), *sorted(pairs)], dtype=float).T
    if any(before == after for before, after in pairwise(times)):
        raise MortnetError(f"{name} has two rates for one term")
    growth = times * np.log1p(rates)
    # A last term within a year needs one year more, whose forward rate is the one that goes on.
    years = np.arange(1, math.ceil(times[-1]) + 1 + (times[-1] - times[-2] < 1 or times[-1] % 1 > 0))
    last_forward = (growth[-1] - growth[-2]) / (times[-1] - times[-2])
    yearly = np.interp(years, times, growth) + last_forward * (years - times[-1]).clip(min=0)
    return np.expm1(yearly / years).tolist()
