"""Settings, from `configure` or else from GPUFEM_* environment variables."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpufem.errors import DeviceError, Error, check_choice


@dataclass(frozen=True)
class Settings:
    device: str = "auto"
    dtype: str = "float64"
    threads: int | None = None
    cache_dir: Path | None = None
    reproducible: bool = False
    cuda_aware_mpi: bool | None = None  # None: ask the MPI library


def _device(value: Any) -> str:
    name = str(value).lower()
    check_choice("device", name, ("auto", "cuda", "cpu"), DeviceError)
    return name


def _dtype(value: Any) -> str:
    name = np.dtype(value).name if isinstance(value, type | np.dtype) else value
    check_choice("dtype", name, ("float64", "float32"))
    return name


def _threads(value: Any) -> int:
    if not str(value).isdecimal() or not 1 <= int(value) <= 4096:
        raise Error(f"The number of threads must be a whole number from 1 to 4096, not {value!r}.")
    return int(value)


def _switch(value: Any) -> bool:
    words = {"1": True, "true": True, "on": True, "yes": True}
    words |= {"0": False, "false": False, "off": False, "no": False}
    check_choice("switch value", str(value).lower(), words)
    return words[str(value).lower()]


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "device": _device,
    "dtype": _dtype,
    "threads": _threads,
    "cache_dir": lambda value: Path(value).expanduser().absolute(),
    "reproducible": _switch,
    "cuda_aware_mpi": _switch,
}
_configured: dict[str, Any] = {}


def configure(**settings: Any) -> None:
    """Change settings for the meshes made from now on; None goes back to the environment's.

    Each keyword is a GPUFEM_* variable in lower case, such as `device="cpu"`.
    """
    for name in settings:
        check_choice("setting", name, _PARSERS)
    _configured.update({k: v if v is None else _PARSERS[k](v) for k, v in settings.items()})


def current() -> Settings:
    values = {}
    for name, parse in _PARSERS.items():
        variable = f"GPUFEM_{name.upper()}"
        if _configured.get(name) is not None:
            values[name] = _configured[name]
        elif text := os.environ.get(variable, "").strip():
            try:
                values[name] = parse(text)
            except Error as error:
                raise type(error)(f"{variable}: {error}") from None
    return Settings(**values)
