"""Decoding the text files that people save, and writing files that are never half there."""

import codecs
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from patro_sim._errors import InputError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """The whole file, unless it is missing, unreadable or longer than `limit` bytes."""
    try:
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                # A pipe reports no size, so it is read up to the limit.
                content = file.read() if size else file.read(limit + 1)
            if len(content) <= limit:
                return content
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the {what} {path}: {reason(error)}.") from error
    raise InputError(f"The {what} {path} is larger than the limit of {limit:,} bytes.")


def decode(content: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, without its byte-order mark."""
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    if not encodings:
        even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
        if min(even, odd) > len(content[:2000]) / 5:
            encodings = ["utf-32-be" if content[0] == 0 else "utf-32-le"]
        elif max(even, odd) > len(content[:2000]) / 4:
            encodings = ["utf-16-be" if even > odd else "utf-16-le"]
        else:
            encodings = ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff")
    raise InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def encoding_hint(content: bytes) -> str:
    """A sentence for an error, where the text's code page had to be guessed."""
    try:
        content.decode()
    except UnicodeDecodeError:
        if b"\0" not in content:
            return " The file is not UTF-8, so it was read as Windows-1252: save it as UTF-8."
    return ""


def to_utf8(content: bytes, name: str) -> bytes:
    """As `decode`, but as UTF-8, and with no copy of a large file that is plain ASCII."""
    if content.isascii() and b"\0" not in content:
        return content
    return decode(content, name).encode()


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Make the folder and prove that it takes files, so that no work is done in vain."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
    except (OSError, ValueError) as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else reason(error)
        raise InputError(f"Cannot write to the folder {folder}: {cause}.") from error
    return folder


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    scratch = path.with_name(f".{path.name}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    """Write a whole file atomically; text is UTF-8."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def reason(error: Exception) -> str:
    """An error's own words, without the error number and path that OSError adds."""
    return (getattr(error, "strerror", None) or str(error) or type(error).__name__).rstrip(".")
