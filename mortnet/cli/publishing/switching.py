"""Swaps many files of a folder in one step, so that a kill leaves all the old ones or all the new.

Each name first becomes a link through `current`, which points to copies of the old files. One rename then
points `current` to the new ones, and real files take the links' place. Where there are no links, as for most
accounts on Windows, the old files go before the new ones come: a kill may then leave some of one run's files,
but never a mix. The next run settles whatever a killed one has left.
"""

import shutil
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

STAGING = ".partial-"
EARLIER = "earlier"


@dataclass(frozen=True)
class Staging:
    """A run's hidden folder within `out`."""

    out: Path
    run: str

    @property
    def folder(self) -> Path:
        return self.out / f"{STAGING}{self.run}"

    @property
    def new(self) -> Path:
        return self.folder / "new"

    @property
    def archive(self) -> Path:
        return self.out / EARLIER / self.run

    @property
    def _old(self) -> Path:
        return self.folder / "old"

    @property
    def _current(self) -> Path:
        return self.folder / "current"

    def switch(self, retired: Collection[str], archived: Collection[str]) -> None:
        """Put the new files in and take the `retired` ones out, keeping copies of the `archived` ones."""
        names = [*sorted(file.name for file in self.new.iterdir()), *retired]
        if not names:
            return
        if archived:
            self._copy(archived, self.folder / EARLIER)
            self.archive.parent.mkdir(exist_ok=True)
        self._copy([name for name in names if (self.out / name).exists()], self._old)
        try:
            if self._has_links():
                for name in names:
                    self._link(self.out / name, self._target(name))
                self._link(self._current, Path(self.new.name))
            else:
                for name in names:
                    (self.out / name).unlink(missing_ok=True)
                self.new.replace(self._current)
        finally:
            self.settle()

    def settle(self) -> None:
        """Leave real files in `out`: the new ones if the switch has come that far, or else the old."""
        if not self._old.exists():
            return
        switched = self._current.exists() and not self._current.samefile(self._old)
        side = self._current if switched else self._old
        for file in sorted(side.iterdir()):
            if self._is_linked(target := self.out / file.name) or not target.exists():
                file.replace(target)
        for link in filter(self._is_linked, [*self.out.iterdir()]):
            link.unlink()
        if switched and (self.folder / EARLIER).exists():
            self.archive.parent.mkdir(exist_ok=True)
            (self.folder / EARLIER).replace(self.archive)
        self._old.replace(self.folder / "settled")

    def remove(self) -> None:
        """Remove the hidden folder, unless it still holds results because a switch could not be settled."""
        if not self._old.exists():
            shutil.rmtree(self.folder, ignore_errors=True)

    def _copy(self, names: Collection[str], folder: Path) -> None:
        """Copy these files of `out` into a new folder, which appears only when it is whole."""
        (copies := self.folder / "copying").mkdir()
        for name in names:
            shutil.copy2(self.out / name, copies / name)
        copies.replace(folder)

    def _has_links(self) -> bool:
        try:
            self._current.symlink_to(self._old.name, target_is_directory=True)
            # Windows cannot rename one link to a folder over another.
            self._link(self._current, Path(self._old.name))
        except OSError:
            self._current.unlink(missing_ok=True)
            return False
        return True

    def _link(self, path: Path, target: Path) -> None:
        (link := self.folder / "link").symlink_to(target)
        link.replace(path)

    def _target(self, name: str) -> Path:
        return self._current.relative_to(self.out) / name

    def _is_linked(self, path: Path) -> bool:
        return path.is_symlink() and path.readlink() == self._target(path.name)
