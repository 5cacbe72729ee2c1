"""Write files so that a crash or a full disk leaves the old content or the new, never a mix."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file in one step. Writers of one path must take turns."""
    # A fixed name, so that the next run clears what a killed one left.
    partial = path.with_name(f".{path.name}.partial")
    with _explained(path):
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def append_atomically(path: Path, line: bytes) -> None:
    """Add a whole line to a file, or nothing. A kill can leave a last line with no newline."""
    with _explained(path), path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while line:
                line = line[file.write(line) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some disk space" if full else "Put that right"
        explained = type(error)(
            f"cannot write {path}: {error.strerror or error}. What was saved is intact. "
            f"{remedy}, and run the same command again"
        )
        explained.errno = error.errno
        raise explained from error
