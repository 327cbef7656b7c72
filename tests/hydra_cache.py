"""Lets Hydra keep what it has parsed from one run of the command to the next.

Hydra expects one run in a process. For each of a run's several compositions it copies its whole store and
parses every YAML file again. That takes longer than a small fit, and the tests make hundreds of runs.
Every composition still takes place, from the same content. Tests in new processes run without the cache.
"""

import io
import pickle
from functools import cache

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from yaml import YAMLError

_load = OmegaConf.load
_store = ConfigStore.store
#: The repr of what was last stored under each group and name, with the node that Hydra made of it.
_stored = {}


@cache
def _parsed(text):
    return pickle.dumps(_load(io.StringIO(text)))


def _load_once(file):
    """Return a new config from an open file, parsing each text only once."""
    if not isinstance(file, io.TextIOBase):
        return _load(file)
    try:
        return pickle.loads(_parsed(file.read()))
    except YAMLError:
        # The error must name the file.
        file.seek(0)
        return _load(file)


def _store_if_changed(store, name, node, group=None, package=None, provider=None):
    """Store a config, unless the store holds the same one under that name."""
    entries = store.repo.get(group, {})
    content = repr((node, package, provider))
    last_content, last_entry = _stored.get((group, name), (None, None))
    if content == last_content and last_entry is not None and entries.get(f"{name}.yaml") is last_entry:
        return
    _store(store, name, node, group, package, provider)
    _stored[group, name] = content, store.repo.get(group, {}).get(f"{name}.yaml")


def install():
    """Turn the cache on for the rest of this process."""
    OmegaConf.load = staticmethod(_load_once)
    ConfigStore.store = _store_if_changed
    # The store copies each config that it gives out, so a composition cannot change it.
    ConfigStore.__deepcopy__ = lambda store, _: store
