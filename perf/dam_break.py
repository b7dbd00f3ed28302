"""Malpasset: the gauges, the time beside ANUGA's, and the cost of a segment on both meshes.

    python -m venv .venv-anuga && .venv-anuga/bin/pip install anuga
    python perf/dam_break.py FOLDER [--peer .venv-anuga] [--end 4000] [--parts race,cost]

FOLDER holds TELEMAC's geo_malpasset-small.slf and geo_malpasset-large.slf.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import measure

import gpufem as gf
from gpufem import hydro

# Gauges 6 to 14 of EDF's physical model: x, y, the highest level and the arrival time.
GAUGES = np.array(
    [
        [4947.46, 4289.71, 84.2, 10.2],
        [5717.30, 4407.61, 49.1, 102],
        [6775.14, 3869.23, 54.0, 182],
        [7128.20, 3162.00, 40.2, 263],
        [8585.30, 3443.08, 34.9, 404],
        [9674.97, 3085.89, 27.4, 600],
        [10939.15, 3044.78, 21.5, 845],
        [11724.37, 2810.41, 16.1, 972],
        [12723.70, 2485.08, 12.9, 1139],
    ]
)


def report(name, seconds, steps, highest, arrival, **_):
    misses, lateness = highest - GAUGES[:, 2], (arrival / GAUGES[:, 3] - 1)[2:]
    print(f"{name}: {seconds:.1f} s, {steps:,} steps")
    print(f"  highest levels {np.round(highest, 1)}, mean miss {abs(misses).mean():.2f} m")
    print(f"  arrivals {np.round(arrival)}, worst from gauge 8 on {abs(lateness).max():.0%}")
    return abs(misses).mean(), abs(lateness).max()


def timed(flow, until):
    start = time.perf_counter()
    flow.advance(until)
    return time.perf_counter() - start


def race(bed, depth, options):
    """Neither side's set-up or compiling is timed, and neither writes a file."""
    hydro.ShallowWater(bed, depth).advance(0.1)
    flow = hydro.ShallowWater(
        bed, depth, strickler=30, gauges=GAUGES[:, :2], limiter=options.limiter
    )
    seconds = timed(flow, options.end)
    miss, lateness = report("gpufem", seconds, flow.steps, flow.gauges.highest, flow.gauges.arrival)
    print(f"  volume unaccounted for {flow.balance().error:.1e}")
    right = miss <= 3.5 and lateness <= 0.25 and abs(flow.balance().error) <= 1e-12
    if options.end >= 4000 and not right:
        sys.exit("The levels must miss by 3.5 m at most, arrivals by 25%, and volume by 1e-12.")
    if options.peer is None:
        return
    # In our order, which is better for the cache than the file's, and anticlockwise.
    points, cells = gf.to_numpy(bed.space.mesh.points), gf.to_numpy(bed.space.mesh.cells)
    clockwise = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[clockwise] = cells[clockwise, ::-1]
    arrays = {"bed": gf.to_numpy(bed.array), "depth": gf.to_numpy(depth.array)}
    with tempfile.TemporaryDirectory() as folder:
        case, script = Path(folder, "case.npz"), Path(__file__).with_name("dam_break_anuga.py")
        np.savez(case, points=points, cells=cells, gauges=GAUGES[:, :2], **arrays)
        command = [
            options.peer / "bin/python",
            script,
            case,
            options.scheme,
            "unified",
            options.end,
        ]
        peer = measure(command, OMP_NUM_THREADS=options.threads)
    report(f"ANUGA {peer['version']}, {options.scheme}", **peer)
    print(f"ANUGA takes {peer['seconds'] / seconds:.2f} times as long")


def cost(bed, depth, options):
    """In turns, over the same stretches of the flood, since dry land costs less than wet."""
    fine = gf.read_fields(options.folder / "geo_malpasset-large.slf")["BOTTOM"]
    # The large file has no water; its mesh is the small one with each edge halved.
    fine_depth = gf.Function(fine.space)
    near = depth.at(gf.to_numpy(fine.space.mesh.points), tolerance=0.01)  # single precision
    fine_depth.array = fine.space.mesh.device.asarray(near.clip(0))
    flows = [hydro.ShallowWater(*case, strickler=30) for case in ((bed, depth), (fine, fine_depth))]
    costs = []
    for until in np.arange(0, 51, 10) + 0.1:
        for flow in flows:
            mesh, steps = flow.bed.space.mesh, flow.steps
            seconds = timed(flow, until)
            costs.append(1e9 * seconds / (flow.steps - steps) / mesh.topology.count(1))
    small, large = np.median(np.reshape(costs, (-1, 2))[1:], axis=0)
    print(
        f"ns for each segment and step: {small:.1f} small, {large:.1f} large: {large / small:.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer", type=Path, help="a virtual environment with ANUGA")
    parser.add_argument("--scheme", default="DE0", help="ANUGA's; its default is its fastest")
    parser.add_argument("--limiter", default="van-leer")
    parser.add_argument("--end", type=float, default=4000)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--parts", default="race,cost")
    options = parser.parse_args()
    gf.configure(threads=options.threads)
    fields = gf.read_fields(options.folder / "geo_malpasset-small.slf")
    print(fields["BOTTOM"].space.mesh.device.description)
    for part in options.parts.split(","):
        {"race": race, "cost": cost}[part](fields["BOTTOM"], fields["WATER DEPTH"], options)


if __name__ == "__main__":
    main()
