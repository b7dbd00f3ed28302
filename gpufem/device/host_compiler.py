"""Find a C++ compiler, and build shared libraries for this machine's processor with it."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from gpufem.device.cache import Cache, key
from gpufem.errors import DeviceError

# No -ffast-math: the checks for NaN, and the order of sums, must survive optimisation.
_OPTIONS = (
    "-std=c++17",
    "-O2",
    "-ftree-vectorize",
    "-funswitch-loops",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-exceptions",
    "-fno-rtti",
    "-fvisibility=hidden",
    "-fPIC",
    "-shared",
    "-pthread",
    "-w",
)


@cache
def processor() -> dict[str, str]:
    """The lines of /proc/cpuinfo that name the processor and its instruction set."""
    wanted = ("model name", "flags", "CPU implementer", "CPU part", "Features", "cpu")
    try:
        with open("/proc/cpuinfo") as file:
            first = iter(file.readline, "\n")
            lines = [line.partition(":") for _, line in zip(range(200), first, strict=False)]
    except OSError:
        return {"model name": platform.processor(), "host": platform.node()}
    return {name.strip(): value.strip() for name, _, value in lines if name.strip() in wanted}


def vector_bytes() -> int:
    """The width of a batch of cells. Two narrower registers serve where there is no AVX."""
    return 64 if "avx512f" in processor().get("flags", "").split() else 32


def find_compiler() -> list[str]:
    if command := shlex.split(os.environ.get("CXX", "")):
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
        raise DeviceError(
            f"CXX names {command[0]!r}, which is not an executable. Correct it, or unset it; "
            "pip install 'gpufem[compiler]' brings a compiler where the system has none."
        )
    for name in ("g++", "clang++", "c++"):
        if path := shutil.which(name):
            return [path]
    if (zig := importlib.util.find_spec("ziglang")) and zig.origin:
        # Its C driver takes C++ too, and does not first build a C++ library that we never use.
        return [str(Path(zig.origin).with_name("zig")), "cc", "-g0", "-fno-sanitize=undefined"]
    raise DeviceError(
        "Kernels for the CPU need a C++ compiler, and none was found. Install g++ or clang++, "
        "name one in CXX, or run: pip install 'gpufem[compiler]'"
    )


class HostCompiler:
    def __init__(self, cache: Cache, reproducible: bool) -> None:
        self._cache = cache
        native = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
        # A loop and its remainder might fuse different multiplications, and round differently.
        fusing = f"-ffp-contract={'off' if reproducible else 'fast'}"
        command = find_compiler()  # its own flags come last, and so count
        first = next((k for k, word in enumerate(command) if word.startswith("-")), len(command))
        options = *_OPTIONS, native, fusing, f"-DVECTOR_BYTES={vector_bytes()}"
        self._command = [*command[:first], *options, *command[first:]]
        # An upgrade changes the executable; asking it for its version would slow every start.
        status = os.stat(self._command[0])
        self._identity = repr(
            (self._command, status.st_size, status.st_mtime_ns, platform.libc_ver(), processor())
        )

    def library(self, source: str) -> Path:
        return self._cache.fetch(f"{key(self._identity, source)}.so", lambda: self._build(source))

    def _build(self, source: str) -> bytes:
        environment = {"ZIG_GLOBAL_CACHE_DIR": str(self._cache.writable_folder() / "zig")}
        try:
            with tempfile.TemporaryDirectory(prefix="gpufem-") as folder:
                Path(folder, "kernel.cpp").write_text(source, encoding="utf-8")
                result = subprocess.run(
                    [*self._command, "kernel.cpp", "-o", "kernel.so", "-lm"],
                    cwd=folder,
                    env=environment | dict(os.environ),
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    text=True,
                    errors="replace",
                )
                if result.returncode == 0:
                    return Path(folder, "kernel.so").read_bytes()
                cause = f"exit status {result.returncode}\n{result.stderr[:4000]}"
        except OSError as error:
            cause = str(error)
        raise DeviceError(
            f"{self._command[0]} could not compile a kernel. Unless the fault is in code that you "
            f"gave, name a compiler that supports C++17 in CXX. Cause: {cause}"
        )
