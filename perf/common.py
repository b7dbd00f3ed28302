"""What the benchmarks share: the mesh, the clock, and running a contestant in its own process."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np


def jittered_cube(n: int) -> tuple[np.ndarray, np.ndarray]:
    """6 n^3 tetrahedra; inner points moved by up to 15% of the spacing; everything shuffled."""
    random = np.random.default_rng(0)
    grid = np.indices((n + 1,) * 3).reshape(3, -1).T
    inner = ((grid > 0) & (grid < n)).all(axis=1, keepdims=True)
    points = (grid + inner * random.uniform(-0.15, 0.15, grid.shape)) / n
    corners = np.flatnonzero((grid < n).all(axis=1))
    paths = np.cumsum([(0, *steps) for steps in permutations((1, n + 1, (n + 1) ** 2))], axis=1)
    cells = (corners[:, None, None] + paths).reshape(-1, 4)
    order = random.permutation(len(points))
    return points[order], np.argsort(order)[random.permutation(cells)]


def median_time(work: Callable[[], Any], wait: Callable[[], Any], repeats: int) -> float:
    """Seconds, after one run that is not timed. `wait` returns when all ranks and devices idle."""
    times = []
    for _ in range(repeats + 1):
        wait()
        start = time.perf_counter()
        work()
        wait()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def measure(command: list[Any], **environment: Any) -> dict[str, Any]:
    """Run a contestant, whose last line of output is JSON."""
    settings = {name: str(value) for name, value in environment.items()}
    output = subprocess.run(
        list(map(str, command)),
        env=os.environ | {"OMP_NUM_THREADS": "1"} | settings,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    return json.loads(output.splitlines()[-1])


def medians(rounds: list[dict[str, Any]]) -> dict[str, float]:
    return {name: float(np.median([one[name] for one in rounds])) for name in rounds[0]}
