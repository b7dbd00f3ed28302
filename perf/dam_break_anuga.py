"""Malpasset by ANUGA, for dam_break.py. Arguments: CASE.npz ALGORITHM MODE END"""

import json
import os
import sys
import time

import anuga
import numpy as np

case, algorithm, mode, end = np.load(sys.argv[1]), *sys.argv[2:4], float(sys.argv[4])
domain = anuga.Domain(case["points"], case["cells"])
domain.set_flow_algorithm(algorithm)
domain.set_store(False)
domain.set_omp_num_threads(int(os.environ["OMP_NUM_THREADS"]))
domain.set_quantity("elevation", case["bed"][case["cells"]])
domain.set_quantity("stage", (case["bed"] + case["depth"])[case["cells"]])
domain.set_quantity("friction", 1 / 30)
domain.set_boundary({"exterior": anuga.Reflective_boundary(domain)})
domain.set_compute_mode(mode)

cells = [domain.get_triangle_containing_point(point) for point in case["gauges"]]
stage = domain.quantities["stage"].centroid_values
dry, highest, arrival = stage[cells], stage[cells], np.full(len(cells), np.nan)
steps, start = 0, time.perf_counter()
for now in domain.evolve(yieldstep=2.0, finaltime=end):
    steps += domain.number_of_steps
    highest = np.maximum(highest, stage[cells])
    arrival[np.isnan(arrival) & (stage[cells] > dry + 0.01)] = now
seconds = time.perf_counter() - start
result = {"seconds": seconds, "steps": steps, "version": anuga.__version__}
print(json.dumps(result | {"highest": highest.tolist(), "arrival": arrival.tolist()}))
