"""The settings and the class behind each model's name. Built-in settings are known without torch."""

import inspect
import pkgutil
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from mortnet.errors import MortnetError, one_line, quote
from mortnet.settings.model_spec import ModelSpec
from mortnet.settings.rules import refuse_unknown

if TYPE_CHECKING:
    from mortnet.core.model import Model

_Class = TypeVar("_Class", bound="type[Model]")

#: The classes that `register` was given, by name.
REGISTERED: dict[str, "type[Model]"] = {}
#: The model of a reference that is a standard table. Checkpoints use this name; users cannot choose it.
STANDARD_TABLE = "standard_table"
_STANDARD_TABLE_CLASS = "mortnet.adjustments.reference.standard:StandardTable"


def register(name: str) -> Callable[[_Class], _Class]:
    """Give a model the name by which commands, settings files and checkpoints know it.

    An installed package announces the name in the entry-point group `mortnet.models`, so that the command
    finds it too.

    Example:
        >>> @mortnet.register("gompertz")
        ... class Gompertz(mortnet.Model): ...
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII):
        raise MortnetError(
            f'register takes a name of letters, digits, _ and -, such as "mine", not {quote(name)}'
        )

    def add(cls: _Class) -> _Class:
        from mortnet.core.model import Model

        if not (isinstance(cls, type) and issubclass(cls, Model)):
            raise MortnetError(f"{name} must be a subclass of mortnet.Model, not {quote(cls)}")
        # A notebook's cell that is run again makes a new class of the same name.
        if name in (*built_in(), STANDARD_TABLE) or _path(REGISTERED.get(name, cls)) != _path(cls):
            raise MortnetError(f"the name {name} is taken by {target(name)}")
        if cls.name != name and is_registered(cls):
            raise MortnetError(f"{cls.__name__} is already registered as {cls.name}; register a subclass")
        cls.name = name
        REGISTERED[name] = cls
        return cls

    return add


@cache
def built_in() -> dict[str, tuple[str, type[Any]]]:
    """Return the path of each built-in model's class, and its `Settings`, as the families list them."""
    models = {}
    for family in pkgutil.iter_modules([str(Path(__file__).parents[1] / "models")]):
        package = f"mortnet.models.{family.name}"
        for name, (path, settings) in import_module(f"{package}.settings").MODELS.items():
            models[name] = f"{package}.{path}", settings
    return dict(sorted(models.items()))


@cache
def _announced() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="mortnet.models")}


def model_names() -> list[str]:
    """Return the names of the built-in, the registered and the installed models."""
    return sorted({*built_in(), *REGISTERED, *_announced()})


def model_spec(name: str) -> ModelSpec:
    return ModelSpec(name, built_in()[name][1] if name in built_in() else model_class(name).Settings)


def target(name: str) -> str:
    """Return the path of a model's class, to be shown. A user's file is never trusted to name a class."""
    return built_in()[name][0] if name in built_in() else _path(model_class(name))


def model_class(name: str) -> "type[Model]":
    """Return the class of the model with this name, importing it if need be."""
    if name in built_in():
        module, _, class_name = target(name).rpartition(".")
        return getattr(import_module(module), class_name)
    if name == STANDARD_TABLE:
        return pkgutil.resolve_name(_STANDARD_TABLE_CLASS)
    if name not in REGISTERED:
        refuse_unknown("model", [name], model_names())
        point = _announced()[name]
        try:
            loaded = point.load()
        except (ImportError, AttributeError, SyntaxError) as error:
            raise MortnetError(
                f"cannot load the model {name} from {point.value}: {one_line(error)}"
            ) from error
        # An entry point may name a module that registers the model, or the class itself.
        if name not in REGISTERED:
            register(name)(loaded)
    return REGISTERED[name]


def is_registered(cls: "type[Model]") -> bool:
    """Return whether the class's name leads back to this very class."""
    is_own = cls.name in (*built_in(), STANDARD_TABLE)
    return REGISTERED.get(cls.name) is cls or (is_own and model_class(cls.name) is cls)


def saved_name(model: "Model") -> str:
    """Return the name under which a file may hold the model."""
    cls = type(model)
    if not is_registered(cls):
        raise MortnetError(
            f"{cls.__name__} cannot be saved, because no name leads back to this class; "
            'decorate it with @mortnet.register("NAME")'
        )
    return cls.name


def clone(model: "str | Model | type[Model]", **changes: Any) -> "Model":
    """Return an unfitted model from a name, a class or another model, which is left as it is."""
    from mortnet.core.model import Model

    resolved = model_class(model) if isinstance(model, str) else model
    if isinstance(resolved, type) and issubclass(resolved, Model):
        return resolved(**changes)
    if not isinstance(resolved, Model):
        raise MortnetError("model must be a name such as 'auto', or an instance of a mortnet.Model")
    return resolved.cloned(**changes)


def source_digest(cls: type) -> str:
    """Return a digest of the files that define a class and its bases, to recognise work by other code."""
    digest = sha256(_path(cls).encode())
    for base in cls.__mro__:
        # A class of a notebook has no file.
        with suppress(OSError, TypeError):
            digest.update(Path(inspect.getfile(base)).read_bytes())
    return digest.hexdigest()


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"
