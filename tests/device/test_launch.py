"""The checked launch, on every device."""

import multiprocessing

import numpy as np
import pytest

import gpufem as gf
from gpufem.device import current_device

SOURCE = """
typedef unsigned char Small;
#define SCALE_PARAMETERS real scale, \\
    Small shift  // not, a parameter
KERNEL affine(i64 n, SCALE_PARAMETERS, OPTIONAL const int* __restrict__ from, real* to) {
  for_each(n, [&](i64 i) { to[i] = scale * (from ? from[i] : i) + shift; });
}
"""


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_scalars_are_cast_to_the_signature(dtype, comm):
    gf.configure(dtype=dtype)
    device = current_device(comm.placement)
    out = device.empty(20_000)
    device.module(SOURCE)["affine"](len(out), np.int16(20_000), 2, 7, None, out)
    assert out.dtype == dtype
    assert (gf.to_numpy(out) == 2 * np.arange(20_000) + 7).all()


def test_every_argument_is_checked(device):
    kernel, xp = device.module(SOURCE)["affine"], device.xp
    good = [4, 0.5, 1, xp.arange(4, dtype=np.int32), device.zeros(4)]
    for place, wrong, message in [
        (0, 4.0, "n of kernel affine must be an integer"),
        (1, "1", "a real number"),
        (1, device.zeros(1), "a real number"),
        (2, 256, "within uint8"),
        (3, xp.arange(4, dtype=np.int64), "array of int32, not int64"),
        (4, device.zeros(8)[::2], "contiguous"),
        (4, None, "array on the device"),
        (4, np.zeros(4) if device.own_memory else [0.0] * 4, "array on the device"),
    ]:
        with pytest.raises(gf.DeviceError, match=message):
            kernel(4, *good[:place], wrong, *good[place + 1 :])
    with pytest.raises(gf.DeviceError, match=r"takes 5 arguments \(n, scale, shift, from, to\)"):
        kernel(4, *good[:-1])


def test_a_source_that_does_not_compile_says_why(device):
    with pytest.raises(gf.DeviceError, match=r"(?s)could not compile.*nonsense"):
        device.module("KERNEL broken(int n) { nonsense; }")


def _fill_on_threads():
    device = current_device()
    out = device.empty(20_000)
    device.module(SOURCE)["affine"](len(out), len(out), 1, 0, None, out)
    assert out[-1] == 19_999


@pytest.mark.devices("cpu")
@pytest.mark.one_rank
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_work_again_after_a_fork():
    gf.configure(threads=3)
    _fill_on_threads()
    child = multiprocessing.get_context("fork").Process(target=_fill_on_threads, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.devices("cpu")
def test_more_memory_than_there_is_fails_before_it_is_touched(device):
    with pytest.raises(MemoryError, match="GB free"):
        device.empty(2**42)
