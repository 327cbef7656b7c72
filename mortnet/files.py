"""Reading and writing whole files, with errors that name them."""

import errno
import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from io import BufferedReader
from pathlib import Path
from typing import Any

from mortnet import limits
from mortnet.errors import FileError, MortnetError
from mortnet.notices import Label

FilePath = str | os.PathLike[str]
#: The files of a folder of results that a later run reads.
CHECKPOINT = "model.ckpt"
VALUATION = "valuation.json"
# The errors by which a shared file system reports that it has no locks.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
# The seconds to wait for a marker file, which a run that was killed on another machine leaves for ever.
_LONGEST_WAIT = 120
_LONGEST_SUFFIX = 48
_INPUTS: ContextVar[dict[str, str] | None] = ContextVar("inputs", default=None)


def as_path(path: FilePath) -> Path:
    """Return a path with any `~` expanded, and refuse anything that is not a path."""
    if not isinstance(path, str | os.PathLike):
        raise MortnetError(f"expected the path of a file, not a {type(path).__name__}")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - unlike pathlib, leaves a name such as ~$a.xlsx alone


def labelled_paths(path: Path, labels: Sequence[Label]) -> dict[Label, Path]:
    """Return the path with each label in its name, and with a number if two labels would give one name."""
    paths = {}
    taken = set()
    for number, label in enumerate(labels):
        suffix = re.sub(r"\W+", "_", "_".join(("", *label)))[:_LONGEST_SUFFIX]
        suffix += f"-{number}" if suffix.casefold() in taken else ""
        taken.add(suffix.casefold())
        paths[label] = path.with_stem(path.stem + suffix) if label else path
    return paths


def checkpoint_in(path: FilePath) -> Path:
    """Return the checkpoint of a folder of results, or else the path as it is."""
    return as_path(path) / CHECKPOINT if is_folder(str(as_path(path))) else as_path(path)


def is_folder(path: str) -> bool:
    return bool(path) and os.path.isdir(as_path(path))  # noqa: PTH112 - unlike pathlib, never raises


@contextmanager
def opened(path: FilePath, limit: limits.Limit | None = None) -> Iterator[BufferedReader]:
    """Open a file for reading, and refuse one that is larger than the limit, by default that of any file."""
    try:
        with (own := as_path(path)).open("rb") as file:
            (limit or limits.FILE_SIZE).check(os.fstat(file.fileno()).st_size, f"{path} is")
            if (inputs := _INPUTS.get()) is not None and str(own) not in inputs and own.is_file():
                inputs[str(own)] = digest_of(own)
            yield file
    except OSError as error:
        raise FileError(f"cannot read {path}: {str(error.strerror).lower()}") from error


def read_bytes(path: FilePath) -> bytes:
    """Return a file's content, and refuse a file that is empty or too large."""
    content = b""
    with opened(path) as file:
        # A pipe or a device has no size to check beforehand.
        while block := file.read(max(len(content), limits.MEGABYTE)):
            limits.FILE_SIZE.check(len(content) + len(block), f"{path} is")
            content += block
    if not content:
        raise MortnetError(f"{path} is empty")
    return content


def read_json(path: FilePath) -> Any:
    try:
        return json.loads(read_bytes(path))
    except MortnetError:
        raise
    except (ValueError, RecursionError) as error:
        raise MortnetError(f"{path} is damaged: it is not JSON") from error


@contextmanager
def noting_inputs() -> Iterator[None]:
    """Note the path and the digest of each file that is opened for reading within this context."""
    token = _INPUTS.set({})
    try:
        yield
    finally:
        _INPUTS.reset(token)


def noted_inputs() -> dict[str, str]:
    """Return the files that have been read within `noting_inputs` so far."""
    return dict(_INPUTS.get() or {})


def write_atomically(path: FilePath, content: bytes) -> None:
    """Write a file so that it is afterwards either unchanged or whole, even if the process dies."""
    target = as_path(path)
    temporary = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write {path}: {str(error.strerror).lower()}") from error


def digest_of(path: Path) -> str:
    """Return the SHA-256 digest of a file."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold a lock that ends with the process. Without `wait`, one that is taken raises TimeoutError.

    On a file system without locks, a marker file that names the process takes the lock's place.
    """
    from filelock import FileLock

    with ExitStack() as held:
        try:
            held.enter_context(FileLock(path, timeout=-1 if wait else 0))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            held.enter_context(_marker_lock(path.with_name(f"{path.name}.holder"), wait))
        try:
            yield
        finally:
            # A process that waits for a removed file locks a new one. Windows removes the file on release.
            with suppress(OSError):
                path.unlink()


@contextmanager
def _marker_lock(marker: Path, wait: bool) -> Iterator[None]:
    """Hold a marker file. One that a killed process left is reclaimed, but only on the same machine."""
    from filelock import SoftFileLock

    lock = SoftFileLock(marker, timeout=_LONGEST_WAIT if wait else 0)
    try:
        lock.acquire()
    except TimeoutError as error:
        if not wait:
            raise
        raise FileError(f"another run holds {marker}; if none is running, remove that file") from error
    try:
        yield
    finally:
        lock.release()


def check_format(content: object, kind: str, newest: int, path: FilePath) -> None:
    """Refuse saved content that is not stamped as `kind`, or that a later release wrote."""
    if not isinstance(content, dict) or content.get("format") != kind:
        raise MortnetError(f"{path} is not a {kind} file")
    version = content.get("format_version")
    if type(version) is not int or version < 1:
        raise MortnetError(f"{path} is damaged: it has no valid format_version")
    if version > newest:
        raise MortnetError(
            f"{path} has format version {version}, and this mortnet reads up to {newest}; upgrade it"
        )
