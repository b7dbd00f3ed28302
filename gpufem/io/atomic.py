"""Write a file whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpufem.errors import Error
from gpufem.parallel import Comm


@contextmanager
def replacing(comm: Comm, path: Path) -> Iterator[Callable[[bytes], None]]:
    """Gives the function that appends rank 0's bytes. The earlier file stays until all is written.

    Collective, and so is that function.
    """
    path = path.resolve()  # replace what a link points to, not the link
    partial = path.with_name(f".{path.name[:200]}.{os.urandom(4).hex()}.partial")
    files: list[BinaryIO] = []

    def on_rank_0(action: Callable[[], object]) -> None:
        with comm.together():
            try:
                if comm.rank == 0:
                    action()
            except OSError as error:
                raise Error(f"Cannot write {path}: {error.strerror}.") from error

    def finish() -> None:
        files[0].close()
        partial.replace(path)

    try:
        on_rank_0(lambda: files.append(partial.open("wb")))
        yield lambda data: on_rank_0(lambda: files[0].write(data))
        on_rank_0(finish)
    finally:
        for file in files:
            with suppress(OSError):
                file.close()
            partial.unlink(missing_ok=True)
