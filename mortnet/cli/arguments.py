"""Turns the task and the files, which are plain words, into Hydra's overrides."""

import os.path
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

from mortnet.cli.free_keys import FREE_KEY, escaped, unescaped
from mortnet.errors import MortnetError, quote
from mortnet.evaluation.best_file import read_best
from mortnet.files import is_folder
from mortnet.settings.catalogue import main_config
from mortnet.settings.rules import refuse_unknown

TASKS = ("inspect", "forecast", "tune", "backtest", "prior", "experience", "repeat")

_SWITCHES = ("-m", "--multirun", "-r", "--run", "--resolve", "--hydra-help", "-i", "--info")
_OPTIONS = (
    "-c",
    "--cfg",
    "-p",
    "--package",
    "-cd",
    "--config-dir",
    "-cn",
    "--config-name",
    "-cp",
    "--config-path",
)
_OVERRIDE = re.compile(r"\+{0,2}[\w./@]+=.*|~[\w.]+(=.*)?", re.DOTALL)
# Hydra's own ways to sweep a key.
_SWEEP_FUNCTION = re.compile(r"(choice|glob|range|sort|shuffle|tag)\(.*\)")
_FILE_KEYS = ("data.path", "data.exposure")
_LIST_KEYS = (
    "data.path",
    "data.files",
    "data.by",
    "scenario.cause",
    "life_table.without",
    "tables.skip",
    "rating",
    "experience.by",
    "premature.causes",
    "causes.against",
)
_TEXT_KEYS = re.compile(
    r"out|checkpoint|settings|start_from|model\.(weights|offset|prior|pretrained)"
    r"|data\.(path|exposure|exposure_sheet|country)|covariates\.path"
    r"|(data|portfolio|covariates|[a-z_]+_table)\.(scale_)?(sheet|table|columns\.\w+)"
    r"|data\.files|data\.by|scenario\.cause|life_table\.without|tables\.skip"
    r"|portfolio\.path|base_table\.(path|scale)|compare|standard|population|title|rating|experience\.by"
    r"|projection\.(population|migration)|years_lost|premature\.causes|causes\.against"
)
# These take a number or a file.
_NUMBER_KEYS = (
    *("annuity.interest", "insurance.interest", "portfolio.interest", "portfolio.inflation"),
    *("projection.births", "scenario.change"),
)


def to_hydra(words: Sequence[str]) -> list[str]:
    """Hydra's overrides and then its flags, for the words of a command line."""
    flags, overrides, plain = _sort(words)
    sweep = bool({"-m", "--multirun"} & set(flags))
    keys = {override.partition("=")[0]: override.partition("=")[2] for override in overrides}
    implied = []
    if plain and plain[0] in TASKS:
        implied.append(f"task={plain.pop(0)}")
    elif plain and plain[0].isalpha() and not os.path.exists(plain[0]):  # noqa: PTH110 - never raises
        refuse_unknown("task or file", plain[:1], TASKS)
    # Of more than two files, the reader tells the exposures by their content.
    files = [quoted_path(path) for path in plain]
    for key, path, value in zip(
        _FILE_KEYS, plain, [f"[{','.join(files)}]"] if len(files) > 2 else files, strict=False
    ):
        if key in keys:
            raise MortnetError(f"{quote(path)} and {key}= both name that file; give one")
        implied.append(f"{key}={value}")
    source = plain[0] if plain else keys.get("data.path", "").strip("'\"")
    is_repeat = "task=repeat" in (*implied, *overrides)
    if is_repeat and sweep:
        raise MortnetError("repeat takes one run; leave out -m")
    if is_folder(source) and not is_repeat and not sweep and keys.get("data.by", "null") == "null":
        implied.append("hydra.mode=MULTIRUN")
        sweep = True
    out = keys.get("out", "")
    if sweep and (
        re.search(r"\$\{(?!now:|oc\.env:)", out) or (out[:1] not in "'\"" and len(_items(out)) > 1)
    ):
        raise MortnetError("a sweep has one folder out=, in which each job gets its own")
    if keys.get("settings", "null") != "null":
        implied += _saved_settings(keys)
    return [*implied, *(_protected(override, sweep) for override in overrides), *flags]


def as_typed(overrides: Sequence[str]) -> list[str]:
    """Words that would give these overrides again, less the folder and the file whose settings they hold."""
    words = []
    for override in overrides:
        key, _, value = override.partition("=")
        if FREE_KEY.fullmatch(override):
            key = unescaped(key.lstrip("+"))
        is_text = _TEXT_KEYS.fullmatch(key) or FREE_KEY.fullmatch(override)
        needless = is_text and re.fullmatch(r"'[\w./ -]+'", value) and value != "'null'"
        words += (
            []
            if key in ("out", "settings")
            else [f"{key}={value[1:-1] if needless else value}" if "=" in override else override]
        )
    return words


def _sort(words: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    flags: list[str] = []
    overrides: list[str] = []
    plain: list[str] = []
    remaining = iter(words)
    for word in remaining:
        if word in _OPTIONS:
            value = next(remaining, None)
            if value is None:
                raise MortnetError(f"{word} needs a value")
            if word in ("-c", "--cfg"):
                refuse_unknown(f"value of {word}", [value], ("job", "hydra", "all"))
            flags += [word, value]
        elif word in _SWITCHES or word.partition("=")[0] in _OPTIONS:
            flags.append(word)
        elif os.path.exists(word):  # noqa: PTH110 - never raises
            plain.append(word)
        elif word.startswith("-"):
            raise MortnetError(
                f"unknown flag {quote(word)}; settings are written key=value, and --help lists them"
            )
        else:
            (overrides if _OVERRIDE.fullmatch(word) or FREE_KEY.fullmatch(word) else plain).append(word)
    return flags, overrides, plain


def _saved_settings(keys: dict[str, str]) -> list[str]:
    """Return a best.yaml as overrides, less those that the command line gives itself."""
    name, settings = read_best(keys["settings"].strip("'\""))
    if keys.get("model", name) != name:
        raise MortnetError(f"{keys['settings']} holds settings of {name}, not of {keys['model']}")
    saved = {"model": name} | {f"model.{key}": _written(value) for key, value in settings.items()}
    return [f"{key}={value}" for key, value in saved.items() if key not in keys]


def _written(value: object) -> str:
    """Write a checked setting in Hydra's grammar."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, str) and not re.fullmatch(r"[A-Za-z][\w:.]*", value):
        return quoted_path(value)
    return "null" if value is None else str(value)


def _protected(override: str, sweep: bool) -> str:
    """Put a path or a header in quotes, so that Hydra takes `out=résultats` and `out=007` as they are."""
    if free := FREE_KEY.fullmatch(override):
        return f"++{escaped(free)}={_text(free['value'], sweep, listed=True)}"
    key, _, value = override.partition("=")
    group, _, inner = key.partition(".")
    if group == "reference" and inner:
        # It is read, and quoted, as the same key of `data` is, or else that of a base table.
        like = "base_table" if inner.startswith("scale") or value[:1] == "{" else "data"
        return "++reference" + _protected(f"{like}.{inner}={value}", sweep).removeprefix(like)
    if key in _NUMBER_KEYS and _exists(value):
        return f"{key}={quoted_path(value)}"
    if group == "trainer" and inner and inner.split(".")[0] not in main_config()["trainer"]:
        return f"++{override}"
    if not _TEXT_KEYS.fullmatch(key) or (key.startswith(("model.", "base_table.")) and value[:1] == "{"):
        return _by_sex(override) if key in ("base_table.path", "base_table.scale") else override
    return f"{key}={_text(value, sweep and key != 'data.files', listed=key in _LIST_KEYS)}"


def _text(value: str, sweep: bool, *, listed: bool) -> str:
    """Put a value in quotes, but for the commas of a sweep and the brackets of a list."""
    if value in ("", "null") or (sweep and _SWEEP_FUNCTION.fullmatch(value) and not _exists(value)):
        return value
    if sweep and len(items := _items(value)) > 1:
        return ",".join(_item(item, listed=listed) for item in items)
    if value[0] in "'\"" and not _exists(value):
        return value
    if listed and value[0] + value[-1] == "[]" and not _exists(value):
        return f"[{','.join(_item(item, listed=True) for item in _items(value[1:-1], spaced=True))}]"
    return quoted_path(value) if _exists(value) else _quoted(value)


def _item(value: str, *, listed: bool) -> str:
    """Quote an item of a list or a sweep, unless it is a plain word or a whole number."""
    is_plain = re.fullmatch(r"(?!(?i:true|false|nan|inf)$)[A-Za-z][\w./-]*|0|[1-9][0-9]*", value, re.ASCII)
    return value if is_plain else _text(value, False, listed=listed)


def _items(value: str, *, spaced: bool = False) -> list[str]:
    """Split at its commas, but for those in brackets or quotes, or in the name of a file that exists."""
    items = list[str]()
    pending = ""
    pieces = value.split(",")
    while pieces:
        whole = next((n for n in range(len(pieces), 1, -1) if _exists(",".join(pieces[:n]).strip())), 1)
        pending += ",".join(pieces[:whole])
        del pieces[:whole]
        text = pending.strip()
        in_quotes = text[:1] in ("'", '"') and (len(text) < 2 or text[-1] != text[0])
        is_open = sum(map(text.count, "([{")) > sum(map(text.count, ")]}")) and not _exists(text)
        # "Deaths, 2020" is one name, as nobody types a blank into a sweep.
        goes_on = not spaced and bool(pieces) and pieces[0][:1] == " " and not _exists(text)
        if pieces and (in_quotes or is_open or goes_on):
            pending += ","
        else:
            items = [*items, text]
            pending = ""
    return items


def _by_sex(override: str) -> str:
    """Put the paths of {male: a, female: b} in quotes."""
    return re.sub(
        r"(?<=[{,])\s*(male|female|total)\s*:\s*([^'\"\s].*?)\s*(?=,\s*(?:male|female|total)\s*:|\}$)",
        lambda match: f"{match[1]}:{_quoted(match[2])}",
        override,
    )


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))  # noqa: PTH110, PTH111 - never raises


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def quoted_path(path: str) -> str:
    """Write a path as a value that Hydra takes letter for letter."""
    return _quoted(re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + "\\${", path))
