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
