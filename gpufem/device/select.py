"""Choose the device that the settings ask for."""

import ctypes
import logging
import re
import warnings
from functools import cache

from gpufem import settings
from gpufem.device.base import Device, Placement
from gpufem.device.cpu import CpuDevice
from gpufem.device.cuda import CudaDevice
from gpufem.errors import DeviceError

_log = logging.getLogger("gpufem")


def current_device(placement: Placement | None = None) -> Device:
    return _device(settings.current(), placement or Placement())


def driver_version() -> int | None:
    """The newest CUDA major version that runs on the driver and its GPU; None without a GPU."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    no_device, stub_library = 100, 34  # a login node, or an empty CUDA_VISIBLE_DEVICES
    if driver.cuInit(0) in (no_device, stub_library):
        return None
    version, major, minor = ctypes.c_int(), ctypes.c_int(9), ctypes.c_int()
    driver.cuDriverGetVersion(ctypes.byref(version))
    for value, attribute in ((major, 75), (minor, 76)):  # the compute capability
        driver.cuDeviceGetAttribute(ctypes.byref(value), attribute, 0)
    newest = version.value // 1000
    return newest if (major.value, minor.value) >= (7, 5) else min(newest, 12)  # 13 dropped Volta


@cache
def _device(chosen: settings.Settings, placement: Placement) -> Device:
    device = _gpu(chosen, placement) or CpuDevice(chosen, placement)
    if placement.logs:
        _log.info("gpufem runs on %s", device.description)
    return device


def _gpu(chosen: settings.Settings, placement: Placement) -> Device | None:
    if chosen.device == "cpu":
        return None
    driver = driver_version()
    if driver is None and chosen.device == "auto":
        return None
    try:
        return CudaDevice(chosen, placement)
    except (ImportError, OSError, RuntimeError, MemoryError, DeviceError) as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:500]}"
    if driver is None:
        raise DeviceError(
            f"The device 'cuda' was asked for, but no NVIDIA GPU and driver were found ({cause}). "
            "Run on a GPU node, or set GPUFEM_DEVICE=cpu."
        )
    fix = (
        f"Run: pip install 'gpufem[cuda{13 if driver >= 13 else 12}]', and remove other CuPy builds"
    )
    if re.search("busy|unavailable|out of memory|OutOfMemory", cause):
        fix = "Free the GPU, or start fewer ranks on it"
    elif driver < 12:
        fix = f"Update the driver to CUDA 12 or later. {fix}"
    problem = f"There is an NVIDIA driver, but CuPy does not work ({cause}). {fix}"
    if chosen.device == "cuda":
        raise DeviceError(problem)
    warnings.warn(
        f"{problem}. Running on the CPU; GPUFEM_DEVICE=cpu says so quietly.", stacklevel=1
    )
    return None
