"""What a command may replace: never an input, and in a folder only what it wrote there itself."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from patro_sim._errors import InputError
from patro_sim._files import writable_folder, write
from patro_sim._output.unrecorded import is_unrecorded_output

# A line for each file written: the command, the digest and the name. Lines are only ever added,
# and before the file is written, so that a crash or a second command leaves no file unrecorded.
RECORD = ".patro-sim"


@dataclass(frozen=True)
class Output:
    """One call of a command, from which it gets the places that it writes to."""

    command: str
    inputs: Iterable[object] = ()  # what it reads; anything that is no path is passed over
    overwrite: bool = False

    def folder(self, out: str | os.PathLike[str], *names: str) -> "Folder":
        """Give the `names` that it will write, so that a refusal comes before the work."""
        folder = Folder(writable_folder(out), self)
        folder.check(*names)
        return folder

    def file(self, out: str | os.PathLike[str], suffixes: tuple[str, ...], name: str) -> "File":
        """`out` itself if it has one of the `suffixes`; else the file `name` in that folder."""
        path = Path(out)
        if path.suffix.lower() not in suffixes:
            return File(path / name, self.folder(path, name))
        writable_folder(path.parent)
        self.protect(path)
        return File(path)

    def protect(self, path: Path) -> None:
        """Refuse what not even --overwrite may replace."""
        if path.is_dir():
            raise InputError(f"Cannot write the file {path}: a folder has that name.")
        if self.reads(path):
            raise InputError(
                f"{self.command} would overwrite the input {path}. Write to another place."
            )

    def reads(self, path: Path) -> bool:
        paths = [each for each in self.inputs if isinstance(each, str | os.PathLike)]
        return path.exists() and any(os.path.exists(each) and path.samefile(each) for each in paths)


@dataclass(frozen=True)
class Folder:
    """A folder in which the command chooses the names, so a user's file may bear one of them."""

    path: Path
    output: Output

    def check(self, *names: str) -> None:
        """Refuse unless each of these files may be written."""
        for name in names:
            path = self.path / name
            self.output.protect(path)
            if path.exists() and not self.output.overwrite and not self._is_own(name):
                raise InputError(
                    f"{path} was not written by patro-sim {self.output.command}, or has been "
                    "edited since. Choose another folder, or pass --overwrite to replace it."
                )

    def write(self, files: dict[str, str | bytes]) -> None:
        """Write all of these, by name, or refuse before any is written."""
        self.check(*files)
        for name, content in files.items():
            path = self.path / name
            writable_folder(path.parent)
            encoded = content.encode() if isinstance(content, str) else content
            entry = self._entry(name, encoded)
            if entry not in self._entries():
                with (self.path / RECORD).open("ab") as record:
                    record.write(entry + b"\n")
            write(path, encoded)

    def remove(self, *patterns: str) -> None:
        """Remove the command's earlier files, which would pass for part of the new answer."""
        for pattern in patterns:
            for path in list(self.path.glob(pattern)):
                name = path.relative_to(self.path).as_posix()
                if path.is_file() and self._is_own(name) and not self.output.reads(path):
                    path.unlink()

    def _is_own(self, name: str) -> bool:
        entries = self._entries()
        if any(entry.endswith(b" " + name.encode(errors="replace")) for entry in entries):
            return self._entry(name, (self.path / name).read_bytes()) in entries
        return is_unrecorded_output(self.output.command, self.path, name)

    def _entry(self, name: str, content: bytes) -> bytes:
        return f"{self.output.command} {hashlib.sha256(content).hexdigest()} {name}".encode()

    def _entries(self) -> list[bytes]:
        record = self.path / RECORD
        return record.read_bytes().splitlines() if record.is_file() else []


@dataclass(frozen=True)
class File:
    """One file. Without a `folder` the user named it, and so has asked for it to be replaced."""

    path: Path
    folder: Folder | None = None

    def write(self, content: str | bytes) -> None:
        if self.folder:
            self.folder.write({self.path.name: content})
        else:
            write(self.path, content)
