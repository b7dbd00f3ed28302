"""Time and memory for reading binary Gmsh files of up to five million tetrahedra.

python perf/reading.py [n ...]    # cubes of 6 n^3 cells
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import measure
from problems import jittered_cube


def write(path: Path, version: str, n: int) -> None:
    """As Gmsh does, with all cells in one named group; but shuffled, which is the worst case."""
    points, cells = jittered_cube(n)
    ids, count = np.arange(1, len(points) + 1), len(cells)
    numbered = np.c_[np.arange(1, count + 1), cells + 1]
    if version == "4.1":
        entity = [np.int64([0, 0, 0, 1]), np.int32([1]), np.zeros(6), np.int64([1]), np.int32([1])]
        sections = {
            "Entities": [*entity, np.int64([0])],
            "Nodes": [
                np.int64([1, len(ids), 1, len(ids)]),
                np.int32([3, 1, 0]),
                ids[-1:],
                ids,
                points,
            ],
            "Elements": [
                np.int64([1, count, 1, count]),
                np.int32([3, 1, 4]),
                np.int64([count]),
                numbered,
            ],
        }
    else:  # a header stands before every element
        rows = np.tile(np.int32([4, 1, 2, 0, 1, 1, 0, 0, 0, 0]), (count, 1))
        rows[:, [3, 6, 7, 8, 9]] = numbered
        nodes = np.empty(len(ids), [("id", "i4"), ("x", "f8", 3)])
        nodes["id"], nodes["x"] = ids, points
        sections = {"Nodes": [b"%d\n" % len(ids), nodes], "Elements": [b"%d\n" % count, rows]}
    header = {
        "MeshFormat": [f"{version} 1 8\n".encode(), np.int32([1])],
        "PhysicalNames": [b'1\n3 1 "solid"'],
    }
    with path.open("wb") as file:
        for name, parts in (header | sections).items():
            file.writelines([f"${name}\n".encode(), *parts, f"\n$End{name}\n".encode()])


def read(path: str) -> None:
    import gpufem as gf

    gf.unit_cube(1, 1, 1)  # loads the kernels
    start = time.perf_counter()
    mesh = gf.read_mesh(path)
    seconds = time.perf_counter() - start
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    volume = gf.assemble(1 * mesh.dx("solid"))
    assert abs(volume - 1) < 1e-9, volume
    print(
        json.dumps(
            {"cells": mesh.num_cells, "seconds": seconds, "bytes": int(peak.split()[1]) * 1024}
        )
    )


def main(sizes: list[int]) -> None:
    print("| Version | Cells | File, MB | Seconds | µs a cell | Peak, MB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for version in ("4.1", "2.2"):
            for n in sizes:
                write(path := Path(folder, "cube.msh"), version, n)
                cells, seconds, peak = measure([sys.executable, __file__, path]).values()
                print(
                    f"| {version} | {cells:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | "
                    f"{1e6 * seconds / cells:.2f} | {peak / 1e6:,.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    if sys.argv[-1].endswith(".msh"):
        read(sys.argv[-1])
    else:
        main(list(map(int, sys.argv[1:])) or [60, 75, 95])
