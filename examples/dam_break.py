"""A dam break: the water of a SELAFIN geometry file, let go over its bed.

Usage: python examples/dam_break.py [GEOMETRY.slf] [--end 4000] [--output out.slf]
With no file it floods a valley that it generates. It runs unchanged under mpiexec.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from ufl import max_value

import gpufem as gf
from gpufem import hydro

UNITS = dict.fromkeys(["WATER DEPTH", "FREE SURFACE", "BOTTOM", "HIGH WATER MARK"], "M")
UNITS |= {"VELOCITY U": "M/S", "VELOCITY V": "M/S"}


def valley(n):
    """A river that winds down to a plain, with a reservoir in its first kilometre."""

    def height(x):
        across = x[1] - 200 * np.sin(x[0] / 400)
        width = 120 + 500 * (x[0] / 4000) ** 4
        return 30 * (1 - x[0] / 4000) + 45 * (1 - np.exp(-((across / width) ** 2) / 2))

    mesh = gf.rectangle((0, -600), (4000, 600), 10 * n, 3 * n)
    bed = gf.Function(gf.FunctionSpace(mesh, "Lagrange", 1)).interpolate(height)
    return bed, lambda x: np.maximum(50 - height(x), 0) * (x[0] < 1000)


def from_file(path):
    """The bed and the depth of the file's first step, under their English or French names."""
    fields = gf.read_fields(path, step=0)
    names = ("BOTTOM", "FOND"), ("WATER DEPTH", "HAUTEUR D'EAU"), ("FREE SURFACE", "SURFACE LIBRE")
    bed, depth, level = (fields.get(english, fields.get(french)) for english, french in names)
    if bed is None or (depth is None and level is None):
        raise gf.Error(
            f"{path} must hold BOTTOM, and WATER DEPTH or FREE SURFACE. It has: {list(fields)}."
        )
    return bed, max_value(level - bed, 0) if depth is None else depth


def condition(text):
    region, value = text.split("=")
    return int(region) if region.isdigit() else region, float(value)


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("geometry", nargs="?", type=Path, help="a SELAFIN file, with its .cli beside it")
    add("--end", type=float, help="seconds; 4000, or 600 in the generated valley")
    add("--output", type=Path, default=Path("out.slf"), help="the map goes beside it, as .png")
    add("--records", type=int, default=20, help="how many times to write after the start")
    add("--strickler", type=float, default=30)
    for name in ("--level", "--discharge"):
        add(name, type=condition, action="append", default=[], metavar="BOUNDARY=VALUE")
    add("--size", type=int, default=16, help="the generated valley has 60 size^2 triangles")
    options = parser.parse_args(arguments)
    if options.end is None:
        options.end = 4000 if options.geometry else 600
    if not (0 < options.end < np.inf and options.records > 0):
        parser.error("--end and --records must be positive")
    if options.geometry and options.geometry.resolve() == options.output.resolve():
        parser.error("--output would replace the geometry")
    return options


def draw(flow, path):
    """The flood map: the greatest depth, wherever that passed ten centimetres."""
    from matplotlib import colormaps

    flood = gf.Function(flow.bed.space, "Greatest depth, m")
    flood.array = flow.high_water_mark.array - flow.bed.array
    gf.plot(flood, path, cmap=colormaps["viridis_r"].with_extremes(under="0.88"), vmin=0.1)


def main(arguments=None):
    options = parse(arguments)
    bed, depth = from_file(options.geometry) if options.geometry else valley(options.size)
    mesh = bed.space.mesh
    boundaries = {"level": dict(options.level), "discharge": dict(options.discharge)}
    flow = hydro.ShallowWater(bed, depth, strickler=options.strickler, **boundaries)
    say = print if mesh.comm.rank == 0 else lambda *_, **__: None
    say(f"{mesh} on {mesh.device.description}, {mesh.comm.size} rank(s)")
    say("  time, s     steps   volume, m^3   unaccounted   clock, s")

    units = {"units": UNITS} if options.output.suffix.lower() == ".slf" else {}
    series, start = gf.TimeSeries(options.output, **units), time.perf_counter()
    for now in np.linspace(0, options.end, options.records + 1):
        flow.advance(now)
        series.write(now, flow.velocity, flow.depth, flow.level, flow.bed, flow.high_water_mark)
        balance, clock = flow.balance(), time.perf_counter() - start
        line = f"{now:9.6g} {flow.steps:9,} {balance.volume:13.7g} {balance.error:13.1e}"
        say(f"{line} {clock:10.1f}", flush=True)
    say(f"wrote {options.output}")
    try:
        draw(flow, options.output.with_suffix(".png"))
        say(f"drew  {options.output.with_suffix('.png')}")
    except ImportError:
        say('The flood map needs Matplotlib: pip install ".[plot]"')
    return flow


if __name__ == "__main__":
    try:
        main()
    except gf.Error as error:
        sys.exit(f"dam_break: {error}")
