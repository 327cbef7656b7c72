"""The vectors and lists in a file of R. Functions, promises and environments are passed over, never run."""

import io
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType
from rdata.parser._xdr import ParserXDR

from mortnet import limits
from mortnet.errors import MortnetError

# What rdata raises on a damaged file.
_DAMAGE = (
    ValueError, LookupError, AssertionError, NotImplementedError, TypeError, AttributeError, OverflowError,
    RecursionError, UnboundLocalError,
)  # fmt: skip
_VECTORS = (RObjectType.INT, RObjectType.REAL, RObjectType.LGL)


@dataclass(frozen=True)
class Vector:
    """An array of numbers, or a list of strings or of further vectors. None is R's NA, or no data."""

    values: Any
    attributes: dict[str, "Vector"] = field(default_factory=dict)

    def texts(self, attribute: str) -> list[str]:
        found = self.attributes.get(attribute)
        return [] if found is None or found.values is None else [str(text) for text in found.values]

    @property
    def parts(self) -> dict[str, "Vector"]:
        """The items of a list, by name."""
        items = self.values if isinstance(self.values, list) else []
        named = zip(self.texts("names"), items, strict=False)
        return {name: item for name, item in named if isinstance(item, Vector)}


class _CountingParser(ParserXDR):
    """A parser that counts each vector before it is made, since a few bytes can stand for billions."""

    def __init__(self, content: memoryview, name: str) -> None:
        super().__init__(content, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
        self.name = name
        self.objects = 0
        self.numbers = 0.0
        self.size = len(content)

    def parse_R_object(self, *arguments: Any, **keys: Any) -> RObject:
        self.objects += 1
        limits.R_OBJECTS.check(self.objects, f"{self.name} has")
        return super().parse_R_object(*arguments, **keys)

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> Any:
        if isinstance(state.value, np.ndarray):
            self.numbers += abs(float(state.value[0]))
            limits.FIELDS.check(self.numbers, f"{self.name} has")
        elif _text(_resolved(info.value[0]).value) == "deferred_string":
            self.objects += len(state.value[0].value)
            limits.R_OBJECTS.check(self.objects, f"{self.name} has")
        return super().expand_altrep_to_object(info, state)

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        if bytecode_rep_list is None:
            if self.parse_int() > self.size:
                raise ValueError("more parts than bytes")
            self.file.seek(-4, io.SEEK_CUR)
        return super()._parse_bytecode(reference_list, bytecode_rep_list)


def r_objects(content: bytes, name: str) -> dict[str, Vector]:
    """Return the objects of a file of R by name. The one object of an .rds file has the empty name."""
    workspace = content.startswith(b"RD")
    body = memoryview(content)[5 * workspace :]
    if bytes(body[:2]) != b"X\n":
        raise MortnetError(
            f"{name} is a file of R in its text or native form; save it again without ascii=TRUE"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            top = _CountingParser(body[2:], name).parse_all().object
        return _pairs(top) if workspace else {"": _vector(top)}
    except MortnetError:
        raise
    except _DAMAGE as error:
        raise MortnetError(
            f"{name} is a file of R that is damaged, or holds more than plain data; save the data alone"
        ) from error


def _resolved(thing: RObject) -> RObject:
    return thing.referenced_object or thing


def _text(characters: RObject) -> str | None:
    if characters.value is None:
        return None
    try:
        return bytes.decode(characters.value, "latin-1" if characters.info.gp & CharFlags.LATIN1 else "utf-8")
    except UnicodeError:
        return bytes.decode(characters.value, "cp1252", "replace")


def _pairs(pairs: RObject | None) -> dict[str, Vector]:
    found = {}
    while pairs is not None and pairs.info.type is RObjectType.LIST:
        if pairs.tag is not None:
            found[str(_text(_resolved(pairs.tag).value))] = _vector(pairs.value[0])
        pairs = pairs.value[1]
    return found


def _vector(thing: RObject) -> Vector:
    kind = thing.info.type
    values: Any = None
    if kind in _VECTORS:
        values = np.ma.filled(np.ma.asarray(thing.value).astype(float), np.nan)
    elif kind is RObjectType.STR:
        values = [_text(item) for item in thing.value]
    elif kind is RObjectType.VEC:
        values = [_vector(item) for item in thing.value]
    return Vector(values, {} if values is None else _pairs(thing.attributes))
