"""The reference is read as the data are, and has the same keys in a group of its own."""

import re

from mortnet.settings.catalogue import main_config

_KEY_OF_DATA = re.compile(rf"(?<![\w/.-])data\.(?=(?:{'|'.join(main_config()['data'])})\b)")
_KEY_OF_BASE_TABLE = re.compile(r"(?<![\w/.-])base_table\.(?!csv|xml)")


def with_reference_keys(message: str) -> str:
    """Return a reader's message with `reference.` in place of `data.` or `base_table.` in its keys."""
    return _KEY_OF_DATA.sub("reference.", _KEY_OF_BASE_TABLE.sub("reference.", message))
