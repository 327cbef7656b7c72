"""What a column holds, where its header is none of the usual English ones."""

import re
from functools import lru_cache

from mortnet.data.readers.words import vocabulary
from mortnet.data.readers.words.ages import age_group
from mortnet.data.readers.words.moments import without_moment
from mortnet.data.readers.words.titles import measure_named
from mortnet.data.readers.words.units import per_named, without_unit
from mortnet.data.readers.words.vocabulary import folded, key, memoised, spellings, unmarked, words_of

_HEADERS = {
    "year": vocabulary.YEAR_HEADERS,
    "sex": vocabulary.SEX_HEADERS | {"sex", "gender"},
    "cause": vocabulary.CAUSE_HEADERS | {"cause", "causeofdeath"},
    "value": vocabulary.VALUE_HEADERS,
    "measure": vocabulary.MEASURE_HEADERS,
}
# As in "nMx - age-specific death rate", "Death probability (qx)" and "Central death rate m(x,n)".
_SYMBOL = r"n?([a-z])(?:x|\(x(?:, ?n)?\))"
_WITH_SYMBOL = re.compile(rf"^{_SYMBOL}(?:$|\s+[-:(\u2013])|[\s(\[]{_SYMBOL}[)\]]?$", re.IGNORECASE)
_BEFORE_AGE = spellings(
    "exact attained single completed genaues vollendetes groupe classe tranche grupo de d di"
)
# With one of these words, a header that mentions age is another quantity or a title.
_NO_AGE = spellings("specific standardized standardised adjusted mean median average by birth und and sex")
# What may stand beside the name of a measure without making it another.
_BESIDE_MEASURE = vocabulary.VALUE_HEADERS | spellings(
    "no of the total all annual registered estimated estimate estimates resident mid year years average mean "
    "central age specific mortality dying at risk to on as in der am de des du la au al di mortalité "
    "mortalidad mortalità mortalidade moyenne media residente morte muerte op den persons"
)
_LONGEST_HEADER = 200


@memoised
def symbol_in(header: str) -> str | None:
    """Return the symbol of a life table's function in a header, such as `qx` or `lx`."""
    if match := _WITH_SYMBOL.search(unmarked(header)[:_LONGEST_HEADER]):
        return f"{(match[1] or match[2]).lower()}x"
    return "lx" if vocabulary.SURVIVORS & set(words_of(header)) else None


@lru_cache(maxsize=4096)
def role_of(header: str) -> str | None:
    """Return a header's role: `year`, `age`, `sex`, `cause`, a measure, `value` (any number) or `measure`."""
    if len(header) > _LONGEST_HEADER:
        return None
    if coded := re.fullmatch(r"[A-Z0-9_]+: ?(\D.*)", header):
        return role_of(coded[1])
    if symbol := symbol_in(header):
        return {"mx": "rate", "qx": "qx"}.get(symbol)
    # Statistics Canada puts a footnote's bare number after a header.
    bare = key(re.sub(r"(?<=\D\D\D)( \d\d?)+$|(?<=\w) ?[(\[].*[)\]]$", "", header))
    for role, known in _HEADERS.items():
        if bare in known:
            return "rate" if role == "value" and per_named(header) and "%" not in header else role
    words = [word for word in words_of(header) if word not in _BEFORE_AGE]
    if words and words[0] in vocabulary.AGE_WORDS and not _NO_AGE & set(words):
        # "Age at death, 1 to 4 years" is one of its labels.
        is_label = age_group(header.rpartition(", ")[2]) or (len(words) > 2 and words[-2] == "all")
        return None if is_label or measure_named(header) in ("rate", "qx") else "age"
    return _measure(header)


def _measure(header: str) -> str | None:
    words = words_of(without_moment(folded(without_unit(unmarked(header)))))
    named = [word for word in words if word not in _BESIDE_MEASURE]
    if not all(any(word in known for known in vocabulary.MEASURE_WORDS.values()) for word in named):
        return None
    measure = measure_named(" ".join(named))
    if measure == "deaths" and per_named(header):
        # Deaths in per cent are shares.
        return None if per_named(header) == {100} else "rate"
    return None if measure == "exposure" and per_named(header) else measure
