"""What the rows of a header say of each column of numbers: its year, age and sex, and the words left over."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mortnet.data.readers.labels import IS_LABEL_OF, is_age, is_sex, is_total, is_unknown, is_year, parse_sex
from mortnet.data.readers.shapes.headers import MEASURE_ROLES, measure_and_age, wide_label
from mortnet.data.readers.table import Dialect
from mortnet.data.readers.words.roles import role_of, symbol_in
from mortnet.data.readers.words.titles import PERIOD, sexes_named
from mortnet.data.readers.words.units import multiples_named, per_named
from mortnet.data.readers.words.vocabulary import FOOTNOTE, SEX_WORDS, TOTALS, key

#: The text over each column of numbers, by its position.
Tier = dict[int, str]
_WORD = re.compile(r"[A-Z]{2,}(?![a-z])|[^\W\d_][^\W\dA-Z_]*")
# This finds the sex in a header that is all in one case.
_SEX_AT_END = re.compile(r"(?:(?:fe)?males?|total)$", re.IGNORECASE)


@dataclass
class Heading:
    """The header of a table, taken apart."""

    columns: list[int]
    #: The tiers to melt, by the name of their new column: `year`, `age`, `sex` or any other.
    down: dict[str, Tier] = field(default_factory=dict)
    #: The tiers that name the measure of each column, and those that name its unit.
    measures: list[Tier] = field(default_factory=list)
    units: list[Tier] = field(default_factory=list)
    #: The texts that stand over all the columns alike.
    remarks: list[str] = field(default_factory=list)

    def tells_apart(self) -> bool:
        tiers = [*self.down.values(), *self.measures, *self.units]
        return len({tuple(tier[at] for tier in tiers) for at in self.columns}) == len(self.columns)

    def drop_explanations(self) -> None:
        """Drop words that only explain: those over a life table's symbols, or columns that differ anyway."""
        symbols = [
            tier for tier in self.measures if all(symbol_in(text) and len(text) < 8 for text in tier.values())
        ]
        if symbols:
            self.units += [
                {at: text if per_named(text) else "" for at, text in tier.items()}
                for tier in self.measures
                if tier not in symbols
            ]
            self.measures = symbols[:1]
        for name in [name for name in self.down if name not in ("year", "age", "sex") and self.measures]:
            tier = self.down.pop(name)
            if not self.tells_apart():
                self.down[name] = tier


def spread(row: Sequence[str], header: Sequence[str], columns: Sequence[int]) -> Tier:
    """Spread each cell of an upper row over the columns up to the next, or over a repeating run."""
    starts = [0]
    seen = set[str]()
    for at in columns:
        if header[at] in seen:
            starts.append(at)
            seen = set()
        seen.add(header[at])
    filled = [at for at, cell in enumerate(row) if cell]
    filled = filled[len(filled) == len(starts) + 1 :]
    if len(filled) == len(starts) > 1:
        # Each may stand anywhere over its run, or over the labels just before it.
        runs = {at: sum(start <= at for start in starts) - 1 for at in columns}
        ends = [max(at for at in columns if runs[at] == run) for run in range(len(starts))]
        if all(before < at <= end for at, before, end in zip(filled, [-1, *ends], ends, strict=False)):
            return {at: row[filled[runs[at]]] for at in columns}
    tier = {}
    text = ""
    for at in range(columns[0], columns[-1] + 1):
        tier[at] = text = row[at] or text
    return {at: tier[at] for at in columns}


def says_only(tier: Tier, role: str) -> bool:
    """Return whether each text of a tier is a label of this role: a sex, a year or an age."""
    fits = IS_LABEL_OF[role]
    texts = set(tier.values())
    return any(fits(text) and not is_total(text) for text in texts) and all(
        fits(text) or is_total(text) or is_unknown(text) for text in texts
    )


def add_tier(heading: Heading, tier: Tier, caption: str, lacking: Sequence[str], dialect: Dialect) -> None:
    """Add a row to the heading. `lacking` are those of year, age and sex that have no column."""
    for role, split in (("year", year_and_rest), ("sex", sex_splitter(dialect)), ("age", _age_and_rest)):
        if role in lacking and role not in heading.down:
            parts = {at: split(text) for at, text in tier.items()}
            if _is_dimension(role, [label for label, _ in parts.values()]):
                heading.down[role] = {at: label for at, (label, _) in parts.items()}
                tier = {at: rest for at, (_, rest) in parts.items()}
    texts = set(tier.values())
    if not any(texts):
        return
    if any(names_measure(text, dialect) for text in texts):
        heading.measures.append(tier)
    elif len(texts) == 1:
        heading.remarks += texts
    elif heading.measures and any(per_named(text) or multiples_named(text) for text in texts):
        heading.units.append(tier)
    else:
        name = caption or "column"
        heading.down[name if name not in heading.down else f"{name} {len(heading.down)}"] = tier


def names_measure(text: str, dialect: Dialect) -> bool:
    return dialect.role_of(text) in MEASURE_ROLES or symbol_in(text) is not None


def _is_dimension(role: str, labels: Sequence[str]) -> bool:
    named = Counter(label for label in labels if label and not is_total(label))
    if role == "sex":
        letters = {parse_sex(label) for label in named if len(label) == 1}
        return any(len(label) > 1 for label in named) or {"female", "male"} <= letters
    return len(named) > 1 or (role == "year" and bool(named))


def _rest(text: str, start: int, end: int) -> str:
    return re.sub(r"\(\s*\)", "", f"{text[:start]} {text[end:]}").strip(" _.,:;/-")


def year_and_rest(text: str) -> tuple[str, str]:
    """Split a header into its one year, or "", and its other words."""
    if is_year(wide_label(text)):
        return wide_label(text), ""
    spaced = re.sub(r"(?<=[^\W\d_])(?=\d{4})", " ", text)
    found = [match for match in re.finditer(f"{PERIOD.pattern}{FOOTNOTE}*", spaced) if is_year(match[0])]
    return (found[0][0], _rest(spaced, *found[0].span())) if len(found) == 1 else ("", text)


def _age_and_rest(text: str) -> tuple[str, str]:
    label = wide_label(text)
    (measure, age) = measure_and_age(text)
    if role_of(measure) in MEASURE_ROLES:
        return age, measure
    return (label, "") if label and (is_age(label) or is_total(label) or is_unknown(label)) else ("", text)


def sex_splitter(dialect: Dialect) -> Callable[[str], tuple[str, str]]:
    """Return the function that splits a header into its sex, or "", and its other words."""

    def split(text: str) -> tuple[str, str]:
        for word in (*_WORD.finditer(text), *_SEX_AT_END.finditer(text)):
            name = key(word[0])
            rest = _rest(text, *word.span())
            is_word = name in TOTALS or any(name in known for known in SEX_WORDS.values())
            rest = re.sub(r"(?i)\bsexes\b", "", rest).strip()
            is_known = names_measure(rest, dialect) or dialect.role_of(rest) == "value" or is_age(rest)
            if (
                (is_word or name in ("m", "f", "w", "t", "b"))
                and is_known
                and not symbol_in(text[word.start() :][:6])
            ):
                return word[0], rest
        is_whole = is_sex(text) and (
            sexes_named(text) or len(_WORD.findall(text)) == 1 or "sex" in text.lower()
        )
        return (text, "") if is_whole and not (names_measure(text, dialect) and len(text) > 1) else ("", text)

    return split
