"""Measure the figures of docs/performance.md, and print them as its tables.

Contestants take turns, each in fresh processes, and a figure is the median over the rounds.
Run it on an otherwise idle machine.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from common import measure, medians

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent


def ranks(count: int, folder: Path = BIN) -> list[Any]:
    return [folder / "mpiexec", "-n", count, folder / "python"]


def table(*rows: Iterable[Any]) -> None:
    header, *body = ([str(cell) for cell in row] for row in rows)
    print(
        *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body)), "", sep="\n"
    )


def race(rounds: int, *contestants: Callable[[], dict[str, float]]) -> list[dict[str, float]]:
    results = [[run() for run in contestants] for _ in range(rounds)]
    figures = [medians(list(own)) for own in zip(*results, strict=True)]
    energies = [value for own in figures for name, value in own.items() if "energy" in name]
    if not math.isclose(min(energies), max(energies), rel_tol=1e-10):
        sys.exit(f"The contestants' operators differ: x.A.x ranges over {sorted(energies)}.")
    return figures


def compare(names: tuple[str, str], first: dict[str, float], second: dict[str, float]) -> None:
    timed = [name for name in second if "energy" not in name and name != "iterations"]
    table(
        ("", *(f"{name}, ms" for name in names), "Ratio"),
        *(
            (k, f"{1e3 * first[k]:.1f}", f"{1e3 * second[k]:.1f}", f"{second[k] / first[k]:.2f}")
            for k in timed
        ),
    )


def peer(options: argparse.Namespace) -> None:
    if options.peer is None:
        print("Skipped: --peer names no environment with DOLFINx.\n")
        return
    ours = [sys.executable, HERE / "poisson_gpufem.py", options.size]
    theirs = [
        *ranks(options.cores, options.peer / "bin"),
        HERE / "poisson_dolfinx.py",
        options.size,
    ]
    figures = race(
        options.rounds, lambda: measure(ours, GPUFEM_THREADS=options.cores), lambda: measure(theirs)
    )
    compare(("gpufem", "DOLFINx"), *figures)


def parallel(options: argparse.Namespace) -> None:
    script, cores = [HERE / "poisson_gpufem.py", options.size, "--solve"], options.cores
    threaded, spread, exact = race(
        options.rounds,
        lambda: measure([sys.executable, *script], GPUFEM_THREADS=cores),
        lambda: measure([*ranks(cores), *script], GPUFEM_THREADS=1),
        lambda: measure([sys.executable, *script], GPUFEM_THREADS=cores, GPUFEM_REPRODUCIBLE=1),
    )
    compare((f"{cores} threads", f"{cores} ranks"), threaded, spread)
    compare(("Fast", "Reproducible"), threaded, exact)


def start(options: argparse.Namespace) -> None:
    def seconds(cache: str) -> float:
        begin = time.perf_counter()
        command = [
            "env",
            f"GPUFEM_CACHE_DIR={cache}",
            sys.executable,
            str(HERE / "small_poisson.py"),
        ]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - begin

    rounds = []
    for _ in range(options.rounds):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append({"Cold": seconds(cache), "Warm": seconds(cache)})
    table(
        ("Cache", "Seconds"), *((name, f"{value:.2f}") for name, value in medians(rounds).items())
    )


def limits(options: argparse.Namespace) -> None:
    rounds = []
    for _ in range(options.rounds):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append(measure([sys.executable, HERE / "limits.py"], GPUFEM_CACHE_DIR=cache))
    table(("Task", "Seconds"), *((name, f"{value:.1f}") for name, value in medians(rounds).items()))


def memory(options: argparse.Namespace) -> None:
    script = [HERE / "footprint.py", options.size * 3 // 2, "generated", "--solve"]
    peaks = {count: measure([*ranks(count), *script])["peak MB"] for count in (1, 4)}
    table(
        ("Ranks", "Peak of a rank, MB", "Share"),
        *((k, f"{v:.0f}", f"{v / peaks[1]:.0%}") for k, v in peaks.items()),
    )


def messages(options: argparse.Namespace) -> None:
    rows = []
    for kind in ("generated", "shuffled"):
        for count in (2, 8, 27, 64):
            own = measure([*ranks(count), HERE / "footprint.py", options.size, kind])
            counts = (
                own[k] for k in ("unknowns", "messages", "bytes", "all messages", "all bytes")
            )
            rows.append(
                (kind, count, *(f"{value:,}" for value in counts), f"{own['ghost cells']:.0%}")
            )
    header = (
        "Mesh",
        "Ranks",
        "Unknowns",
        "Messages",
        "Bytes",
        "All messages",
        "All bytes",
        "Ghost cells",
    )
    table(header, *rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, start, limits, parallel, memory, messages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--peer", type=Path, help="a virtual environment with DOLFINx")
    parser.add_argument("--size", type=int, default=80, help="bricks along the cube's side")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    for name in options.only:
        print(f"## {name}\n", flush=True)
        parts[name](options)
