"""TensorBoard's event files, written by the thread that logs.

TensorBoard's own writer has a thread for this. If a write fails there, as on a full disk, it prints a
traceback, and may leave the fit waiting for it.
"""

import os
import socket
import time
import uuid
from collections.abc import Sequence
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

from mortnet.errors import FileError

# The seconds for which events may wait in memory.
_FLUSH_INTERVAL = 1.0


class EventFile:
    """An event file in `folder`, which begins with any `events`. A write that fails raises `FileError`."""

    def __init__(self, folder: Path, events: Sequence[Event] = ()) -> None:
        self._folder = folder
        now = time.time()
        writer = f"{socket.gethostname()}.{os.getpid()}.{uuid.uuid4().hex[:8]}"
        # TensorBoard reads a run's files in the order of their names, which must be that of their making.
        self._path = folder / f"events.out.tfevents.{now:017.6f}.{writer}"
        self._pending = [Event(file_version="brain.Event:2"), *events]
        for event in self._pending:
            event.wall_time = now
        self.flush()

    def get_logdir(self) -> str:
        return str(self._folder)

    def add_event(self, event: Event) -> None:
        self._pending.append(event)
        if time.monotonic() - self._flushed >= _FLUSH_INTERVAL:
            self.flush()

    def flush(self) -> None:
        events = self._pending
        self._pending = []
        self._flushed = time.monotonic()
        if not events:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as stream:
                records = RecordWriter(stream)
                for event in events:
                    records.write(event.SerializeToString())
        except OSError as error:
            reason = str(error.strerror).lower()
            raise FileError(f"cannot write the curves to {self._folder}: {reason}") from error

    def close(self) -> None:
        self.flush()


class _DirectFileWriter(FileWriter):
    def __init__(self, folder: Path) -> None:
        self.event_writer = EventFile(folder)


class DirectSummaryWriter(SummaryWriter):
    """A `SummaryWriter` that writes to an `EventFile`."""

    def _get_file_writer(self) -> FileWriter:
        if self.file_writer is None:
            writer = _DirectFileWriter(Path(self.log_dir))
            self.file_writer = writer  # type: ignore[assignment]
            self.all_writers = {writer.get_logdir(): writer}  # type: ignore[assignment]
        return self.file_writer  # type: ignore[return-value]
