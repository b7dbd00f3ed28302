"""Run the tutorials at full size, print their results, and draw the pictures of docs/gallery.md.

Usage: python examples/gallery.py [tutorial ...]
"""

import importlib
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import gpufem as gf

TUTORIALS = [
    "poisson",
    "nonlinear_poisson",
    "transient_heat",
    "hyperelasticity",
    "plasticity",
    "elastodynamics",
    "stokes",
    "channel",
    "taylor_green",
    "cavity",
    "cylinder",
    "transport",
    "waveguide",
    "radiation",
    "obstacle",
    "inverse",
    "adaptivity",
]
PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
WIDTH = 360  # pixels


def draw(shown, path):
    gf.plot(shown, path)
    plt.close("all")
    with Image.open(path) as picture:
        small = picture.convert("RGB")
    small.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    small.quantize(64).save(path, optimize=True)


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or TUTORIALS:
        start = time.process_time()
        results, shown = importlib.import_module(name).main()
        print(f"{name} ({time.process_time() - start:.0f} s of CPU)")
        for key, value in results.items():
            print(f"  {key}: {np.asarray(value).tolist()}", flush=True)
        draw(shown, PICTURES / f"{name}.png")
