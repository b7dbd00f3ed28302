"""The disk cache of NVRTC reports and emulator libraries."""

import hashlib
import os
import uuid
from contextlib import contextmanager
from functools import cache
from pathlib import Path


@cache
def folder():
    """The cache folder, fixed at first use so that tests may then move the product's cache."""
    user = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("GPUFEM_CACHE_DIR") or user / "gpufem").absolute() / "virtual-gpu"


def entry(suffix, *key):
    """The path of the entry for `key`, which may not exist yet."""
    return folder() / (hashlib.sha256(repr(key).encode()).hexdigest()[:32] + suffix)


@contextmanager
def writing(path):
    """Yield a scratch path that becomes `path` atomically, so other processes never see a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
