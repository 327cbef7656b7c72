"""`data.by`: finds the populations in a column, in a file's sexes or in a folder, and reads each."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data.axes import TOTAL, natural_order
from mortnet.data.container import MortalityData
from mortnet.data.labelled import SEX, Label, gathered, name_of
from mortnet.data.populations import Populations
from mortnet.data.readers.files import Files
from mortnet.data.readers.folders import matching, names_of, pattern_choices
from mortnet.data.readers.labels import is_total
from mortnet.data.readers.sex_specific import with_causes_of_both_sexes
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import SYNONYMS
from mortnet.data.readers.words.titles import sex_named, without_sexes
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, SeveralSexesError, counted, quote
from mortnet.files import as_path, is_folder
from mortnet.notices import Notice, refusal_notice

# Columns of the tables that every fit gives.
_RESERVED_COLUMNS = (
    "year",
    "age",
    "cause",
    "deaths",
    "exposure",
    "rate",
    "lower",
    "upper",
    "value",
    "model",
    "factor",
)
# A population is the total of the others if its yearly counts match their sum within this tolerance.
_TOTAL_TOLERANCE = 0.005

#: An opener opens files for one sex or for whichever they hold.
Opener = Callable[[Sequence[Source], str | None], Files]
_Reading = Callable[[], MortalityData]


def checked_by(by: object) -> tuple[str, ...]:
    listed = tuple(by) if isinstance(by, list | tuple) else (by,)
    if not listed or not all(isinstance(name, str) and plain(name) for name in listed):
        raise MortnetError(f"data.by must be sex, a column, or a list such as [region,sex], not {quote(by)}")
    names = tuple(SEX if plain(name) in SYNONYMS[SEX] else str(name) for name in listed)
    if len({plain(name) for name in names}) < len(names):
        raise MortnetError(f"data.by has a name twice: {quote(by)}")
    if taken := [name for name in names if plain(name) in _RESERVED_COLUMNS]:
        raise MortnetError(f"data.by cannot be {taken[0]}, which is a column of every population's tables")
    return names


def read_populations(
    sources: Sequence[Source],
    by: tuple[str, ...],
    sex: str | None,
    patterns: object,
    opener: Opener,
    assemble: Callable[[Files], MortalityData],
) -> Populations:
    """Read each population in the sources. One that cannot be read is left out, unless none can."""
    folder = len(sources) == 1 and not isinstance(sources[0], pd.DataFrame) and is_folder(str(sources[0]))
    source = as_path(sources[0]).absolute().name if folder else ""  # type: ignore[arg-type]
    sources = matching(as_path(sources[0]), pattern_choices(patterns))[1] if folder else sources  # type: ignore[arg-type]
    found: dict[Label, MortalityData] = {}
    failed: dict[Label, MortnetError] = {}
    notes = []
    for label, reading in _Finder(by, sex, opener, assemble).populations(sources, folder):
        if any(is_total(value) for name, value in zip(by, label, strict=True) if name != SEX):
            notes.append(_total_left_out(label, "it is a total, which mortnet makes from the parts"))
            continue
        if label in found or label in failed:
            raise MortnetError(
                f"two files hold {name_of(label)}; tell them apart, as in data.by=[country,sex]"
            )
        limits.POPULATIONS.check(len(found) + 1, "data.by makes")
        try:
            found[label] = reading()
        except MortnetError as error:
            failed[label] = error
    if not found:
        raise next(iter(failed.values()), MortnetError("data.by finds nothing but totals"))
    limits.POPULATION_CELLS.check(sum(data.rates.size for data in found.values()), "the populations have")
    notes += gathered(((label, data.notes) for label, data in found.items()), len(found))
    if SEX in by:
        found, filled = with_causes_of_both_sexes(found)
        notes += filled
    for label in _totals(found):
        notes.append(_total_left_out(label, f"it is the sum of the others, which is reported as {TOTAL}"))
        del found[label]
    labels = sorted(found, key=lambda label: [natural_order(value) for value in label])
    sources_read = list(dict.fromkeys(found[label].source for label in labels))
    source = source or (sources_read[0] if len(sources_read) == 1 else counted(len(sources_read), "table"))
    members = tuple(
        replace(found[label], source=f"{found[label].source} ({name_of(label)})") for label in labels
    )
    reasons = tuple((label, refusal_notice(error)) for label, error in failed.items())
    return Populations(by, tuple(labels), members, source, tuple(notes), reasons)


def _total_left_out(label: Label, reason: str) -> Notice:
    notice = Notice("totals_left_out", reason, topic=reason)
    return notice._framed(f"left out {name_of(label)}: ", populations=[label])


class _Finder:
    def __init__(
        self, by: tuple[str, ...], sex: str | None, opener: Opener, assemble: Callable[[Files], MortalityData]
    ) -> None:
        self._by = by
        self._sex = sex
        self._opener = opener
        self._assemble = assemble

    def populations(self, sources: Sequence[Source], folder: bool) -> Iterator[tuple[Label, _Reading]]:
        """Yield each population's label, and a function that reads it.

        Files in a list are joined, as they are without `by`, unless each file is a different population.
        """
        paths = [as_path(source) for source in sources if not isinstance(source, pd.DataFrame)]
        others = [name for name in self._by if name != SEX]
        if len(paths) < len(sources) or not (folder or len(paths) > 1):
            yield from self._within(sources, others, {}, None)
            return
        by_file = [name for name in others if not self._is_column(paths, name)]
        sexes = [_sex_of_file(path) if SEX in self._by else None for path in paths]
        if len(by_file) > 1:
            raise MortnetError(
                f"neither {by_file[0]} nor {by_file[1]} is a column, and the files name only one"
            )
        if not (folder or by_file or all(sexes)):
            yield from self._within(sources, others, {}, None)
            return
        names = names_of(
            [_without_sex(path) if sex else path for path, sex in zip(paths, sexes, strict=True)]
        )
        for path, name, sex in zip(paths, names, sexes, strict=True):
            given = dict.fromkeys(by_file, name)
            columns = [each for each in others if each not in by_file]
            try:
                yield from list(self._within([path], columns, given, sex))
            except MortnetError as error:
                label = tuple(given.get(each) or (each == SEX and sex) or path.name for each in self._by)
                yield label, partial(_raise, error)

    def _is_column(self, paths: Sequence[Path], name: str) -> bool:
        """Return whether the first file that can be opened has a column of this name."""
        for path in paths:
            try:
                return self._opener([path], self._sex or _sex_of_file(path) or "female").has_column(name)
            except MortnetError:
                continue
        return False

    def _within(
        self, sources: Sequence[Source], columns: list[str], given: dict[str, str], named: str | None
    ) -> Iterator[tuple[Label, _Reading]]:
        reusable: Files | None = None

        @cache
        def parts(sex: str | None) -> dict[Label, Files]:
            nonlocal reusable
            files = reusable or self._opener(sources, sex)
            reusable = None if files.depends_on_sex else files
            return files.for_sex(sex).split(columns)

        sexes = [self._sex] if self._sex or SEX not in self._by else self._sexes(parts, named)
        for sex in sexes:
            for values, files in parts(sex).items():
                known = given | dict(zip(columns, values, strict=True)) | {SEX: str(sex)}
                yield tuple(known[name] for name in self._by), partial(self._assemble, files)

    def _sexes(
        self, parts: Callable[[str | None], dict[Label, Files]], named: str | None
    ) -> list[str | None]:
        """Return the sexes to read.

        The first reading asks for no sex, since a table that names none would accept any.
        """
        found = set()
        errors = []
        try:
            for files in parts(None).values():
                try:
                    data = self._assemble(files)
                except SeveralSexesError:
                    raise
                except MortnetError as error:
                    errors.append(error)
                    continue
                if (sex := data.sex or named) is None:
                    raise MortnetError(f"data.by=sex needs the sexes, and {data.source} does not name any")
                found.add(sex)
        except SeveralSexesError:
            return ["female", "male"]
        if not found:
            raise errors[0]
        return [*sorted(found)]


def _raise(error: MortnetError) -> MortalityData:
    raise error


def _sex_of_file(path: Path) -> str | None:
    table = re.search(r"([fm])ltper", path.name)
    return {"f": "female", "m": "male"}[table[1]] if table else sex_named(path.name)


def _without_sex(path: Path) -> Path:
    """Return the path without the words of its name that name a sex. Parts of other words stay."""
    name = re.sub(r"[fm](?=ltper)", "", path.name)
    return path.with_name(without_sexes(name) or "_")


def _totals(found: dict[Label, MortalityData]) -> list[Label]:
    """Return the populations whose counts are the sum of all others of their sex, such as a nation's."""
    totals = []
    for sex in dict.fromkeys(data.sex for data in found.values()):
        alike = {label: data for label, data in found.items() if data.sex == sex and data.deaths is not None}
        if len(alike) < 3:
            continue
        years = sorted(set.intersection(*(set(data.axes.years) for data in alike.values())))
        sums = np.array(
            [
                [
                    np.nansum(np.asarray(part).reshape(-1, len(data.years)), 0)[np.isin(data.years, years)]
                    for part in (data.deaths, data.exposure)
                ]
                for data in alike.values()
            ]
        )
        largest = int(sums[:, 1].sum(1).argmax())
        if years and np.allclose(2 * sums[largest], sums.sum(0), rtol=_TOTAL_TOLERANCE, atol=0):
            totals.append(list(alike)[largest])
    return totals
