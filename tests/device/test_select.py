"""Which device the settings give, and what is said about it."""

import logging
import sys

import numpy as np
import pytest

import gpufem as gf
from gpufem.device import Placement, select

pytestmark = [pytest.mark.devices("emulated"), pytest.mark.one_rank]


@pytest.fixture
def choose(monkeypatch):
    monkeypatch.setattr(select, "_device", select._device.__wrapped__)  # forget earlier choices

    def choose(name, driver, placement=None):
        monkeypatch.setattr(select, "driver_version", lambda: driver)
        gf.configure(device=name)
        return select.current_device(placement)

    return choose


@pytest.mark.parametrize(("driver", "expected"), [(13, "cuda"), (None, "cpu")])
def test_auto_says_what_it_took_in_one_line(choose, driver, expected, caplog):
    with caplog.at_level(logging.INFO, "gpufem"):
        assert choose("auto", driver).name == expected
    (record,) = caplog.records
    assert record.message.startswith(f"gpufem runs on {expected} (")


def test_only_rank_0_logs(choose, caplog):
    with caplog.at_level(logging.INFO, "gpufem"):
        choose("auto", None, Placement(logs=False))
    assert not caplog.records


def test_a_driver_without_cupy(choose, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.warns(UserWarning, match=r"CuPy does not work.*gpufem\[cuda12\]"):
        assert choose("auto", 12).name == "cpu"
    with pytest.raises(gf.DeviceError, match=r"gpufem\[cuda13\]"):
        choose("cuda", 13)


def test_cuda_without_a_gpu_is_an_error(choose, monkeypatch):
    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "getDeviceCount", lambda: 0)
    with pytest.raises(gf.DeviceError, match="no NVIDIA GPU"):
        choose("cuda", None)


@pytest.mark.parametrize(
    ("visible", "expected"), [(4, [0, 1, 2, 3]), (2, [0, 1, 0, 1]), (1, [0] * 4)]
)
def test_each_rank_takes_its_own_gpu(choose, visible, expected, monkeypatch):
    cuda, taken = sys.modules["cupy"].cuda, []

    class Recording(cuda.Device):
        def __init__(self, number=None):
            super().__init__()
            taken.extend([number] * (number is not None))

    monkeypatch.setattr(cuda.runtime, "getDeviceCount", lambda: visible)
    monkeypatch.setattr(cuda, "Device", Recording)
    for rank in range(4):
        choose("cuda", 13, Placement(rank, 4))
    assert taken == expected


def test_settings_come_from_the_environment_unless_configured(choose, monkeypatch):
    monkeypatch.setenv("GPUFEM_DEVICE", "CPU")
    monkeypatch.setenv("GPUFEM_THREADS", "3")
    assert choose(None, 13).threads == 3
    gf.configure(threads=5, dtype=np.float32)
    assert "5 threads, float32" in choose(None, 13).description
    monkeypatch.setenv("GPUFEM_DEVICE", "gpu")
    with pytest.raises(gf.DeviceError, match="GPUFEM_DEVICE: Unknown device 'gpu'"):
        choose(None, 13)
    for bad in ({"threads": 0}, {"dtype": "float16"}, {"thread": 2}, {"reproducible": "maybe"}):
        with pytest.raises(gf.Error):
            gf.configure(**bad)
