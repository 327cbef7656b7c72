"""Reads a report without a browser."""

import base64
import gzip
import html
import json
import re

import numpy as np


def chart_numbers(page):
    return json.loads(gzip.decompress(base64.b64decode(re.search(r'id="numbers">([^<]*)', page)[1])))


def unpacked(array):
    return np.frombuffer(base64.b64decode(array["floats"]), "<f4").reshape(-1, array["columns"])


def visible_text(page):
    bare = re.sub(r"<[^>]*>", " ", re.sub(r"(?s)<(script|style).*?</\1>", "", page))
    return " ".join(html.unescape(bare).split())


def page_table(page, name):
    """Return the rows under the headings of the table with this id, each as the texts of its cells."""
    table = re.search(rf'(?s)<table[^>]* id="{name}">.*?</thead>(.*?)</table>', page)[1]
    rows = re.findall(r"(?s)<tr.*?</tr>", table)
    return [[*map(visible_text, re.findall(r"(?s)<t[hd][ >].*?</t[hd]>", row))] for row in rows]


def headings(page):
    return [*map(visible_text, re.findall(r"<h2>(.*?)</h2>", page))]


def figures(text):
    """Return each number of a text, and half a unit of its last digit. Per cent and millions are resolved."""
    units = {"%": 0.01, " million": 1e6, " billion": 1e9, "": 1}
    number = r"(?<![\w.])[+-]?\d+(?:,\d{3})*(?:\.\d+)?"
    # The lower end of an interval takes the unit of the upper one.
    text = re.sub(rf"({number}) to (?={number}( [mb]illion))", r"\1\2 to ", text)
    found = []
    for digits, unit in re.findall(rf"({number})(%| [mb]illion|)", text):
        whole, _, decimals = digits.replace(",", "").partition(".")
        # An amount has four significant digits, and zeros after them.
        zeros = (
            0 if decimals else min(len(whole) - len(whole.rstrip("0")), max(0, len(whole.lstrip("+-")) - 2))
        )
        step = 10.0 ** (zeros - len(decimals))
        found.append((float(digits.replace(",", "")) * units[unit], 0.5000001 * step * units[unit]))
    return found


def assert_shows(cells, values):
    """Check that the numbers in these texts are the values, rounded to the digits that are shown."""
    shown = figures(" | ".join(cells))
    assert len(shown) == len(values), (cells, values)
    for (figure, half_unit), value in zip(shown, values, strict=True):
        assert abs(figure - value) <= half_unit, (cells, values)
