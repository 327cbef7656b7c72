"""The reference is read as the data are, and has the same keys in a group of its own."""

import re

from mortnet.settings.catalogue import main_config

_KEY_OF_DATA = re.compile(rf"(?<![\w/.-])data\.(?=(?:{'|'.join(main_config()['data'])})\b)")


def with_reference_keys(message: str) -> str:
    """Return a reader's message with the keys of the reference in place of those of the data, or of a
    base table."""
    return _KEY_OF_DATA.sub(
        "reference.", re.sub(r"(?<![\w/.-])base_table\.(?!csv|xml)", "reference.", message)
    )
