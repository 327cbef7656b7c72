"""Reading and writing whole files, with errors that name them."""

import errno
import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import BufferedReader
from pathlib import Path

from mortnet import limits
from mortnet.errors import FileError, MortnetError

FilePath = str | os.PathLike[str]
# How a shared mount says that it has no locks.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
# The seconds to wait for a marker file, which a run that was killed on another machine leaves for ever.
_LONGEST_WAIT = 120


def as_path(path: FilePath) -> Path:
    """Return a path with any `~` expanded, and refuse anything that is not a path."""
    if not isinstance(path, str | os.PathLike):
        raise MortnetError(f"expected the path of a file, not a {type(path).__name__}")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - unlike pathlib, leaves a name such as ~$a.xlsx alone


def is_folder(path: str) -> bool:
    return bool(path) and os.path.isdir(as_path(path))  # noqa: PTH112 - unlike pathlib, never raises


@contextmanager
def opened(path: FilePath, limit: limits.Limit | None = None) -> Iterator[BufferedReader]:
    """Open a file for reading, and refuse one that is larger than the limit, by default that of any file."""
    try:
        with as_path(path).open("rb") as file:
            (limit or limits.FILE_SIZE).check(os.fstat(file.fileno()).st_size, f"{path} is")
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
            held.enter_context(_marked(path.with_name(f"{path.name}.holder"), wait))
        try:
            yield
        finally:
            # Whoever waits for a file that is gone locks a new one. Windows removes it on release.
            with suppress(OSError):
                path.unlink()


@contextmanager
def _marked(marker: Path, wait: bool) -> Iterator[None]:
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
