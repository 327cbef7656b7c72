"""One small simulated population, written in each publisher's layout and in the dialects that people save."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np

YEARS = (1995, 1996, 1997, 1998)
AGES = (0, 1, *range(5, 90, 5))
LABELS = ("0", "1-4", *(f"{age}-{age + 4}" for age in AGES[2:-1]), "85+")
CAUSES = ("cancer", "circulatory", "other")
_random = np.random.default_rng(0)
DEATHS = _random.integers(20, 3000, (len(CAUSES), len(AGES), len(YEARS))).astype(float)
EXPOSURE = _random.integers(200_000, 3_000_000, DEATHS.shape[1:]).astype(float)
WHO_AGES = (0, 1, 2, 3, 4, *range(5, 100, 5))


def who_counts(by_age, frmat, unknown=0):
    """The 26 columns. Format 0 splits 1-4 and 85+, whose counts are put in their first parts."""
    known = dict(zip(AGES, by_age, strict=True))
    return [
        by_age.sum() + unknown,
        *(known.get(age, "" if frmat else 0.0) for age in WHO_AGES),
        float(unknown),
    ]


def who_deaths(country="4290", years=YEARS, unknown=0):
    """ICD-9 in format 2 up to 1996 and then ICD-10 in format 0, with details, regions and another country."""
    rows = [["Country", "Admin1", "SubDiv", "Year", "List", "Cause", "Sex", "Frmat"]]
    rows[0] += [f"Deaths{number}" for number in range(1, 27)]
    for year in years:
        cancer, heart, other = DEATHS[..., YEARS.index(year)]
        total, some = cancer + heart + other, np.full(len(AGES), 7.0)
        name, frmat, codes = (
            ("09B", 2, {"B00": total, "B10": cancer, "B101": some, "162": some, "B27": heart, "B34": other})
            if year < 1997
            else ("104", 0, {"AAA": total, "C349": some, "C61": cancer - some, "I219": heart, "K703": other})
        )
        for code, counts in codes.items():
            lost = unknown * (code in ("B00", "B27", "AAA", "I219"))
            for place, sex, times in (("", "1", 1), ("", "2", 2), ("901", "1", 1)):
                labels = [country, place, "", str(year), name, code, sex, f"0{frmat}"]
                rows.append([*labels, *who_counts(times * counts, frmat, lost)])
    return rows


def who_population(years=YEARS):
    header = ["Country", "Admin1", "SubDiv", "Year", "Sex", "Frmat", *(f"Pop{n}" for n in range(1, 27))]
    return [header] + [
        [country, "", "", str(year), sex, "02", *who_counts(EXPOSURE[:, YEARS.index(year)], 2)]
        for country in ("4290", "4280")
        for year in years
        for sex in "12"
    ]


def wonder(totals=True, footer="Show Suppressed: False"):
    variables = ("Year", "Five-Year Age Groups", "ICD Chapter")
    rows = [["Notes", *(name + code for name in variables for code in ("", " Code")), "Deaths", "Population"]]
    for t, year in enumerate(map(str, YEARS)):
        for x, age in enumerate(LABELS):
            labels = [year, year, *(("< 1 year", "1") if age == "0" else (f"{age} years", age))]
            for c, code in enumerate(("C00-D48", "I00-I99", "K00-K92")):
                rows.append(["", *labels, CAUSES[c], code, DEATHS[c, x, t], EXPOSURE[x, t]])
            rows += [["Total", *labels, "", "", DEATHS[:, x, t].sum(), EXPOSURE[x, t]]] * totals
    return [*rows, ["---"], ["Query Parameters:"], ["Gender: Male"], [footer], ["1. Caveats follow."]]


def portal(causes=CAUSES):
    rows = [["Country Code: XXX"], ["Indicator Name", "Year", "Sex", "Age group code", "Age Group", "Number"]]
    rows[1] += [
        "Percentage of cause-specific deaths out of total deaths",
        "Death rate per 100 000 population",
    ]
    for c, x, t in np.ndindex(len(causes), len(AGES), len(YEARS)):
        count = DEATHS[c % 3, x, t]
        shares = 100 * count / DEATHS[:, x, t].sum(), 1e5 * count / EXPOSURE[x, t]
        rows.append([causes[c], str(YEARS[t]), "Male", f"Age{AGES[x]}", f"[{LABELS[x]}]", count, *shares, ""])
    return rows


def wide(values, title, transposed=False):
    rows = [["Age", *map(str, YEARS)], *([age, *row] for age, row in zip(LABELS, values, strict=True))]
    rows.append(["Total", *values.sum(0)])
    if transposed:
        rows = [list(row) for row in zip(*rows, strict=True)]
        rows[0][0] = "Year"
    return [[title], [], *rows, [], ["Source: simulated"]]


def save(name, rows, random=None):
    """As plain CSV, or in a random dialect, order of rows and compression."""

    def pick(*choices):
        return choices[0 if random is None else random.integers(len(choices))]

    delimiter, decimal, thousands = pick((",", ".", ""), (";", ",", "."), ("\t", ".", " "), ("|", ",", "'"))
    cell, case = pick('"{}"', "{}", " {} "), pick(str, str.upper, str.lower)
    marks = {ord(","): thousands, ord("."): decimal}
    numeric = [at for at, row in enumerate(rows) if any(isinstance(value, float) for value in row)]
    rows = [*rows]
    rows[numeric[0] - 1] = [case(header) for header in rows[numeric[0] - 1]]
    if random is not None:
        for at, row in zip(numeric, [rows[at] for at in random.permutation(numeric)], strict=True):
            rows[at] = row
        rows.insert(random.choice(numeric), [""] * len(rows[numeric[0]]))
    text = pick("\n", "\r\n", "\r").join(
        delimiter.join(
            cell.format(f"{value:,.9f}".translate(marks) if isinstance(value, float) else value)
            for value in row
        )
        for row in rows
    )
    content = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le"))
    Path(name).write_bytes(pick(bytes, gzip.compress, bz2.compress, lzma.compress, zipped)(content))
    return name


def zipped(*contents):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"table{number}", content)
    return buffer.getvalue()
