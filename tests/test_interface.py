"""The stable interface is the one recorded in `interface.txt`, so that no part of it changes by accident."""

import dataclasses
import inspect
import pydoc
from importlib import import_module
from pathlib import Path

import pytest

import mortnet as mn
from mortnet.settings.catalogue import group_config, main_config, names

MODULES = (
    "mortnet",
    "mortnet.demography",
    "mortnet.models",
    "mortnet.nn",
    "mortnet.plots",
    "mortnet.testing",
)
RECORD = Path(__file__).with_name("interface.txt").read_text().splitlines()


def _call(name, function):
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else ...)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return name + str(inspect.Signature(bare)).replace("Ellipsis", "")


def _names(module):
    for name in import_module(module).__all__:
        thing, name = getattr(import_module(module), name), f"{module}.{name}"
        if module == "mortnet.models":
            yield f"{name}: model={thing.name} {' '.join(sorted(vars(thing().settings)))}"
        elif inspect.isfunction(thing):
            yield _call(name, thing)
        else:
            yield name
            for member, method in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                own = getattr(method, "__module__", "") and method.__module__.startswith("mortnet")
                if (
                    own
                    and (inspect.isfunction(method) or inspect.ismethod(method))
                    and not member.startswith("_")
                ):
                    yield _call(f"{name}.{member}", method)


def _keys(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def _command():
    yield from _keys({key: value for key, value in main_config().items() if key not in ("defaults", "hydra")})
    for group in ("cv", "search"):
        yield from (" ".join([f"{group}={name}", *group_config(group, name)]) for name in names(group))
    for group in ("cluster", "experiment"):
        yield from (f"{group}={name}" for name in names(group))


def interface():
    return [line for module in MODULES for line in _names(module)] + [f"key {key}" for key in _command()]


@pytest.mark.parametrize("name", [name for name in mn.__all__ if inspect.isclass(getattr(mn, name))])
def test_no_public_member_is_marked_as_internal(name):
    assert "Internal" not in pydoc.render_doc(getattr(mn, name)).replace("Internal Module state", "")


@pytest.mark.parametrize("module", [mn, mn.nn], ids=["mortnet", "nn"])
def test_the_help_of_a_public_dataclass_explains_each_field(module):
    for cls in filter(dataclasses.is_dataclass, (getattr(module, name) for name in module.__all__)):
        public = [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
        assert [name for name in public if f"    {name}: " not in cls.__doc__] == [], cls


def test_names_arguments_settings_and_keys_are_as_recorded():
    assert sorted(interface()) == sorted(RECORD)


@pytest.mark.parametrize("module", MODULES[1:])
def test_a_public_module_is_the_same_as_an_attribute_and_as_an_import(module):
    assert import_module(module) is getattr(mn, module.removeprefix("mortnet."))
