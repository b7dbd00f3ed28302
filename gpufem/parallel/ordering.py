"""Put items that are spread over the ranks in one global order, as a file needs them."""

from collections.abc import Iterator

import numpy as np

from gpufem.parallel.comm import Comm

_SAMPLES = 64  # of each rank's keys
_CHUNK = 2**20  # rows that rank 0 holds at a time


def global_places(comm: Comm, keys: np.ndarray) -> np.ndarray:
    """Each key's place among all ranks' distinct keys, by a sample sort. Collective."""
    order = np.argsort(keys)
    ascending = keys[order]
    samples = np.sort(np.concatenate(comm.allgather(ascending[:: len(keys) // _SAMPLES + 1])))
    splitters = samples[np.arange(1, comm.size) * len(samples) // comm.size]
    senders, held = comm.route(np.searchsorted(splitters, ascending), ascending)
    among_held = np.empty(len(held), np.int64)
    among_held[np.argsort(held, kind="stable")] = np.arange(len(held))
    places = np.empty(len(keys), np.int64)
    places[order] = comm.route(senders, among_held + sum(comm.allgather(len(held))[: comm.rank]))[1]
    return places


def in_order(comm: Comm, places: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """All ranks' rows by their places, a chunk at a time, on rank 0; empty chunks elsewhere."""
    for start in range(0, comm.reduce(len(places)), _CHUNK):
        own = np.flatnonzero((places >= start) & (places < start + _CHUNK))
        _, where, arrived = comm.route(np.zeros(len(own), np.int64), places[own] - start, rows[own])
        chunk = np.empty_like(arrived)
        chunk[where] = arrived
        yield chunk
