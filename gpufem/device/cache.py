"""Compiled kernels on disk, shared by all processes that see the same folder."""

import atexit
import fcntl
import hashlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_DIGEST_SIZE = hashlib.sha256().digest_size


def key(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:40]


class Cache:
    """Entries end with the digest of their content, so a damaged one is rebuilt, never loaded."""

    def __init__(self, folder: Path | None) -> None:
        if folder is None:
            base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
            folder = Path(base, "gpufem")
        self._folder = folder
        self._writable: Path | None = None

    def writable_folder(self) -> Path:
        """The cache's folder or, with a warning, a private one that lasts for this process."""
        if self._writable is None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=self._folder).close()
                self._writable = self._folder
            except OSError as error:
                self._writable = self._temporary_folder(error)
        return self._writable

    def _temporary_folder(self, cause: OSError) -> Path:
        warnings.warn(
            f"Cannot write to the kernel cache {self._folder} ({cause.strerror}), so new kernels "
            "are compiled again in each run. Set GPUFEM_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        folder, maker = Path(tempfile.mkdtemp(prefix="gpufem-")), os.getpid()

        @atexit.register
        def remove() -> None:
            if os.getpid() == maker:  # not in a forked child
                shutil.rmtree(folder, ignore_errors=True)

        return folder

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        """Let one process build while the others wait. The system frees a killed one's lock."""
        with ExitStack() as stack:
            # Some cluster file systems have no locks; entries are atomic, so only time is lost.
            with suppress(OSError):
                file = stack.enter_context((self.writable_folder() / f"{name}.lock").open("a"))
                fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def fetch(self, name: str, build: Callable[[], bytes]) -> Path:
        """The path of a whole entry, built first if there is none."""
        if _whole(self._folder / name):
            return self._folder / name
        with self.lock(name):
            path = self.writable_folder() / name
            if not _whole(path):
                content = build()
                try:
                    _write(path, content)
                except OSError as error:  # a full disk or quota
                    self._writable = self._temporary_folder(error)
                    path = self._writable / name
                    _write(path, content)
            return path


def _whole(path: Path) -> bool:
    try:
        data = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(data[:-_DIGEST_SIZE]).digest() == data[-_DIGEST_SIZE:]


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.urandom(8).hex()}.partial")
    try:
        partial.write_bytes(content + hashlib.sha256(content).digest())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
