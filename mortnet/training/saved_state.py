"""Reads what `torch.save` wrote, without running any code in it."""

import io
import zipfile
from typing import Any

import torch

from mortnet.data.readers.formats.archives import check_unpacked_size
from mortnet.errors import MortnetError
from mortnet.files import FilePath


def unpack(packed: bytes, path: FilePath, kind: str) -> Any:
    """Return the content of a file of this `kind`, and refuse one that is damaged or foreign."""
    try:
        # torch does not verify the archive's checksums, and would load a flipped bit as a number.
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            check_unpacked_size(archive, path)
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        # weights_only refuses every pickle instruction that could run code.
        return torch.load(io.BytesIO(packed), map_location="cpu", weights_only=True)
    except (MortnetError, MemoryError):
        raise
    except Exception as error:  # Neither reader documents what it raises on foreign bytes.
        raise MortnetError(f"{path} is not a {kind} file, or is damaged or cut short") from error
