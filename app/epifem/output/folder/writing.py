"""Writing files so that a kill or a full disk leaves none of them half written.

A new file is written under a hidden name and then renamed, which replaces the old one atomically.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def partial_path(path: Path) -> Path:
    """Return the hidden path at which the file for `path` lies until it is whole."""
    return path.with_name(f".{path.name}.partial")


def final_name(path: Path) -> str:
    """Return the name that the file at `path` has once it is whole."""
    return re.sub(r"^\.(.*)\.partial$", r"\1", path.name)


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Yield an open file, which takes the place of `path` if the block ends without an error.

    With `durable`, its content is flushed to the disk before it is renamed.
    """
    partial = partial_path(path)
    with naming(path):
        partial.unlink(missing_ok=True)
        try:
            with partial.open("xb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes, durable: bool = False) -> None:
    """Write the `content` at a `path`, with text as UTF-8. `durable` is as for `replacing`."""
    with replacing(path, durable) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def append(path: Path, text: str, closing: str = "") -> None:
    """Add `text` to the file at a `path`, before the `closing` with which that ends.

    If the write fails, the file is put back as it was.
    """
    ending = closing.encode()
    unwritten = text.encode() + ending
    with naming(path), path.open("r+b", buffering=0) as file:
        start = file.seek(-len(ending), os.SEEK_END)
        try:
            while unwritten:  # an unbuffered write may take only a part
                count = file.write(unwritten)
                unwritten = unwritten[count:]
        except OSError:
            file.truncate(start + len(ending))
            os.pwrite(file.fileno(), ending, start)
            raise


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the path in any OSError, since a write that fails does not say to which file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
