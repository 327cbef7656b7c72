"""Tables and years whose words say that they are not the mortality of whole calendar years."""

import re

import pandas as pd

from mortnet.data.readers.labels import PARTIAL, is_year, parse_year
from mortnet.data.readers.records import DYING, Records
from mortnet.data.readers.table import Table
from mortnet.errors import quote
from mortnet.notices import Notice

_BIRTH = r"(?:years? of birth|birth ?(?:years?|cohorts?)|yob)"
_COHORT = re.compile(
    rf"\b(?:by|are|age and|per) {_BIRTH}\b|^\W*(?:age\W+)?(?:{_BIRTH}|cohort)\W*$"
    r"|\b(?:cohort|generation(?:al)?) (?:life |mortality )?(?:tables?|qx|mx)\b"
    r"|\bcohort (?:death|mortality) (?:rates|probabilities)"
    rf"|\b{_BIRTH} (?:across|in (?:the )?columns)|\b(?:columns|across):? {_BIRTH}"
    r"|\b(?:by|and|par|et) (?:cohorts?|g[ée]n[ée]rations?)\b"
    r"|\b(?:nach|und) geburtsjahr|generationen(?:sterbe)?tafel",
    re.MULTILINE,
)
# With these words the years are calendar years, and any year of birth only says how age is counted.
_PERIOD = re.compile(r"calendar year|year of death|\bperiod (?:and|or|life)\b|\band year\b(?! of birth)")
_IMPROVEMENT = re.compile(
    r"\bimprovements?\b|\breduction factors?\b|\b(?:projection scale|scale (?:aa|bb|g2|mp))\b"
    r"|\bmp ?-?20\d\d\b"
    r"|(?:%|\b(?:annual|percent(?:age)?|per cent|rates? of)) (?:change|decline|reduction)s?\b"
)
# Rates "with improvements" are still rates.
_APPLIED = re.compile(
    r"\b(?:with(?:out)?|no|after|before|using|under|(?:in|ex)clud\w+|allow\w+|appl\w+|based|assum\w+)\b"
    r"|\bprojected (?:\w+ )*by\b"
)
# What a table by age and year may hold in place of mortality.
_OTHER_SUBJECT = re.compile(
    r"life expectanc\w+|expectation of life|lebenserwartung|espérance de vie|esperanza de vida"
    r"|speranza di vita|\b(?:live )?births\b|fertility|\bsurvivors\b|\b(?:e|im)?migra(?:nts|tion)\b"
    r"|\bmarriages\b"
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov"
_PART_OF_YEAR = re.compile(
    rf"\b(?:{PARTIAL}|first (?:\w+ )?(?:half|quarters?|months)"
    rf"|jan\w* ?(?:-|\u2013|to|through) ?(?:{_MONTH})\w*)\b"
)


def _lowered(*texts: str) -> str:
    return "\n".join(texts).casefold().replace("_", " ")


def check_subject(records: Records) -> tuple[Notice, ...]:
    """Refuse years of birth and improvement scales, or warn of them if the user said what to read."""
    table = records.table
    notes = []
    if problem := cohort_problem(table):
        if "year" not in table.dialect.columns:
            raise table.error(f"{problem}; {calendar_advice(table)}")
        text = f"{problem}, but data.columns.year has them read as calendar years"
        plain = f"{problem}, but they are read as calendar years, as asked"
        notes.append(table.about(Notice("cohort_table", text, plain=plain)))
    if {"rate", DYING} & set(records.rows) and not {"deaths", "exposure"} & set(records.rows):
        notes += check_improvement(table)
    return tuple(notes)


def cohort_problem(table: Table) -> str | None:
    """Return why the table's years are years of birth, if its words say that they are."""
    year = table.find("year")
    header = "" if year is None else table.header[year]
    around = _lowered(table.sheet or "", table.title, table.source, table.footer, header)
    if (said := _COHORT.search(around)) and not _PERIOD.search(around):
        return f"it says {quote(said[0].strip())}, so its years are years of birth (cohort)"
    return None


def calendar_advice(table: Table) -> str:
    """Return the advice for a table whose years are taken for years of birth."""
    option = f"{table.dialect.prefix}columns.year={table.header[table.find('year') or 0]}"
    return f"use a table by calendar year, or if these are such, say so with {quote(option)}"


def says_improvement(text: str) -> str | None:
    """Return the words with which a text calls its numbers changes in mortality, if it does."""
    lines = (line for line in _lowered(text).splitlines() if not _APPLIED.search(line))
    return next((said[0] for line in lines if (said := _IMPROVEMENT.search(line))), None)


def check_improvement(table: Table) -> list[Notice]:
    dialect = table.dialect
    named = [dialect.columns[role] for role in ("rate", DYING) if role in dialect.columns]
    # A footer often discusses the improvements of true rates.
    defined = re.findall(r"(?i)(?:values|figures|numbers|rates) are .*", table.footer)
    if said := says_improvement("\n".join([table.sheet or "", table.title, *named, *defined])):
        problem = f"it says {quote(said)}, so it holds changes in mortality and not death rates"
        if dialect.measure or named:
            return [table.about(Notice("improvement_table", f"{problem}, but is read as asked"))]
        option = "data.measure" if table.crossed else "data.columns.rate"
        raise table.error(f"{problem}; if they are death rates, say so with {option}")
    # A file may be named after the study that it serves.
    if said := says_improvement(table.source):
        text = f"{table.source} is read as death rates, though its name says {quote(said)}"
        return [Notice("improvement_table", text, topic="improvement_in_name")]
    return []


def check_is_mortality(table: Table, values: pd.Series) -> None:
    """Refuse a table whose words name no measure, if they name another subject or a scale."""
    text = _lowered(*table.headings)
    if said := _OTHER_SUBJECT.search(text):
        raise table.error(
            f"it says {quote(said[0])} and nothing of deaths; if it holds them or their rates, "
            "set data.measure"
        )
    if re.search(r"\bscale\b", text) and values.abs().max() < 1:
        raise table.error(
            "it calls itself a scale, so it holds changes in mortality and not death rates; "
            "if they are death rates, say so with data.measure"
        )


def partial_years(table: Table) -> set[int]:
    """Return the years whose labels call them partial, or else the last if the title or footer does."""
    columns = [at for at, cell in enumerate(table.header) if table.dialect.role_of(cell) == "year"]
    labels = [label for at in columns for label in table.labels(at)]
    marks = _marked_by_status(table, columns)
    years = {label: parse_year(label)[0] for label in labels if is_year(label) and not parse_year(label)[1]}
    partial = {year for label, year in years.items() if label in marks or _PART_OF_YEAR.search(label.lower())}
    if partial or not years or table.layout.name == "wonder":
        return partial
    last = max(years.values())
    for clause in re.split(r"[\n;]|\. ", _lowered(table.title, table.footer)):
        if _PART_OF_YEAR.search(clause) and str(last) in re.findall(r"(?<![\d-])\d{4}(?![\d-])", clause):
            return {last}
    return set()


def _marked_by_status(table: Table, years: list[int]) -> set[str]:
    """Return the labels of the years whose every row a column of remarks calls partial."""
    marked: set[str] = set()
    for name in {"status", "note", "notes"} & set(table.names) if years else ():
        said = table.column(name).astype(str).str.lower().str.contains(_PART_OF_YEAR.pattern, na=False)
        every = said.groupby(table.cells[years[0]].astype(str)).all()
        marked |= set(every.index[every])
    return marked
