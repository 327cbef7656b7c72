"""Keys that hold a file's own words, as `data.where.Hispanic Origin` does. Hydra's keys cannot."""

import re
from collections.abc import Mapping
from typing import Any

#: The value follows the last `=` that is not that of a label such as `>=85`.
FREE_KEY = re.compile(
    r"\+{0,2}(?P<prefix>(?:data|reference|portfolio|covariates|[a-z_]+_table)\.(?:scale_)?)"
    r"(?:where\.(?P<column>[^=]+)|labels\.(?P<of>[^=.]+)\.(?P<label>.+?))"
    r"(?<![<>])=(?P<value>.*)",
    re.DOTALL,
)
_ESCAPE = re.compile(r"_x([0-9a-f]{1,6})_")


def escaped(key: re.Match[str]) -> str:
    """Replace each character that is not a letter of ASCII by its number."""

    def name(text: str) -> str:
        return re.sub(r"^[0-9]|_(?=x)|[^A-Za-z0-9_]", lambda letter: f"_x{ord(letter[0]):x}_", text)

    if key["column"]:
        return f"{key['prefix']}where.{name(key['column'])}"
    return f"{key['prefix']}labels.{name(key['of'])}.{name(key['label'])}"


def unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(min(int(match[1], 16), 0x10FFFF)), text)


def with_own_words(reading: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a group that names a file, as the functions that read it take them."""

    def restored(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {unescaped(str(key)): restored(inner) for key, inner in value.items()}

    return {
        key: restored(value) if key.endswith(("where", "labels")) else value for key, value in reading.items()
    }
