"""The bytes of a file that may be compressed, in blocks, and never more than the limit."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from pathlib import PurePosixPath
from typing import IO, Any

from mortnet import limits
from mortnet.data.readers.table import Dialect
from mortnet.data.readers.words.titles import measure_named, population_named
from mortnet.errors import MortnetError, listing, quote
from mortnet.files import FilePath, as_path, opened

ZIP_MARK = b"PK\x03\x04"
#: The errors that the standard library's unpackers raise on damaged input.
DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
# What publishers pack beside the data.
_COMPANION = re.compile(r"(?i)citation|readme|licen[cs]e|meta_?data|\.(?:pdf|docx?|html?)$")
# The file to read among the many in HMD's archive for a country.
_HMD_DEATHS = "Deaths_1x1.txt"
# The approximate highest compression ratio of deflate.
_BEST_COMPRESSION = 1000
BLOCK = 4 * limits.MEGABYTE


def unpacked_blocks(
    path: FilePath, member: str | None = None, is_streamed: Callable[[bytes], bool] | None = None
) -> Generator[bytes, None, None]:
    """Yield the content of a file, or of a member of an archive, unpacked.

    `is_streamed` tells from the first block whether the caller keeps only a part, so that more may be read.
    """
    name = as_path(path).name
    size = 0
    limit = limits.STREAMED_SIZE if is_streamed and is_streamed(_start(path, member)) else limits.FILE_SIZE
    with opened(path, limit) as file, ExitStack() as stack:
        try:
            stream = _unpacking(file, name, member, stack, limit)
            while block := stream.read(BLOCK):
                size += len(block)
                limit.check(size, f"{name} unpacks to")
                yield block
        except MortnetError:
            raise
        except DAMAGE as error:
            raise MortnetError(f"{name} is a damaged, encrypted or incomplete archive or workbook") from error
    if not size:
        raise MortnetError(f"{path} is empty")


def _start(path: FilePath, member: str | None) -> bytes:
    """Return the first block of a file that may unpack to more than the limit, and else nothing.

    Any fault is left for the reading that follows to report.
    """
    if as_path(path).is_file() and as_path(path).stat().st_size * _BEST_COMPRESSION > limits.FILE_SIZE.most:
        with suppress(*DAMAGE), opened(path, limits.STREAMED_SIZE) as file, ExitStack() as stack:
            return _unpacking(file, as_path(path).name, member, stack, limits.STREAMED_SIZE).read(BLOCK)
    return b""


def check_unpacked_size(archive: zipfile.ZipFile, name: object, limit: limits.Limit | None = None) -> None:
    (limit or limits.FILE_SIZE).check(
        sum(part.file_size for part in archive.infolist()), f"{name} unpacks to"
    )


def _unpacking(file: Any, name: str, member: str | None, stack: ExitStack, limit: limits.Limit) -> IO[bytes]:
    start = file.peek(8)
    for mark, unpack in _STREAMS.items():
        if start.startswith(mark):
            return stack.enter_context(unpack(file))
    if not start.startswith(ZIP_MARK):
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    check_unpacked_size(archive, name, limit)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        file.seek(0)
        return file
    members = _members(archive)
    if member is None and len(members) != 1:
        raise MortnetError(f"{name} holds {listing(members) or 'no file'}; unpack it and name one file")
    return stack.enter_context(archive.open(member or members[0]))


def _members(archive: zipfile.ZipFile) -> list[str]:
    # macOS adds hidden files of its own.
    members = [m for m in archive.namelist() if not m.endswith("/") and PurePosixPath(m).name[:1] != "."]
    return [member for member in members if not _COMPANION.search(PurePosixPath(member).name)] or members


def chosen_members(path: FilePath, dialect: Dialect, role: str) -> list[str]:
    """Choose among the tables of a zip archive: that of the deaths, and then any of their exposures."""
    name = as_path(path).name
    members = []
    if as_path(path).is_file():
        with opened(path, limits.STREAMED_SIZE) as file, suppress(*DAMAGE):
            if file.peek(4).startswith(ZIP_MARK):
                archive = zipfile.ZipFile(file)
                members = [] if _WORKBOOK_PARTS & set(archive.namelist()) else _members(archive)
    if len(members) < 2:
        return []

    def called(wanted: str) -> list[str]:
        found = [member for member in members if re.search(rf"(?:^|[/._]){re.escape(wanted)}$", member)]
        of_country = [member for member in found if dialect.country in re.split(r"[/.]", member)]
        return of_country or found

    def one(found: list[str], key: str, wanted: str | None) -> list[str]:
        if len(found) != 1:
            lacking = f"has no file {quote(wanted)}, but" if wanted and not found else "holds"
            raise MortnetError(f"{name} {lacking} {listing(found or members)}; choose one with {key}")
        return found

    key = f"{dialect.prefix}sheet" if role == "deaths" else "data.exposure_sheet"
    of_role = [member for member in members if measure_named(PurePosixPath(member).name) == role]
    usual = called(_HMD_DEATHS if role == "deaths" else _HMD_DEATHS.replace("Deaths", "Exposures")) or of_role
    usual = [] if dialect.kind else usual
    first = one(usual if dialect.sheet is None else called(dialect.sheet), key, dialect.sheet)
    if dialect.exposure_sheet is not None:
        return first + one(called(dialect.exposure_sheet), "data.exposure_sheet", dialect.exposure_sheet)
    partners = [
        member
        for member in members
        if role == measure_named(PurePosixPath(first[0]).name) == "deaths"
        and measure_named(PurePosixPath(member).name) == "exposure"
        and population_named(member) == population_named(first[0])
    ]
    return first + (partners if len(partners) == 1 else [])
