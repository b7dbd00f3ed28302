// Finds data races, by remembering who last touched each piece of writable memory.
#pragma once
#include <cstdlib>

#include "launch.hpp"

enum Access { Read, Write, Atomic };
static const char* const access_names[] = {"read", "write", "atomic"};

struct Stamp {
  u64 thread : 10, time : 54;
};

// Whether an earlier access is certain to be over before the running thread's next one.
static inline bool ordered(Stamp earlier, bool shared) {
  if (earlier.time < block_start) return shared || earlier.time < launch_start;
  if (earlier.time < last_barrier || earlier.thread == current) return true;
  return earlier.thread / 32 == current / 32 &&
         earlier.time < last_syncwarp[current][earlier.thread % 32];
}

// Accesses that may be concurrent with each other. Two witnesses are enough, since a later
// thread can be only one of them; they come from different warps if possible, for __syncwarp.
struct Witnesses {
  Stamp first, second;

  void add(Stamp stamp, bool shared) {
    if (ordered(first, shared)) first = stamp;
    else if (ordered(second, shared) || first.thread / 32 == second.thread / 32) second = stamp;
  }
  const Stamp* unordered(bool shared) const {
    return !ordered(first, shared) ? &first : !ordered(second, shared) ? &second : nullptr;
  }
};

struct Cell {
  Stamp write;
  Witnesses reads, atomics;
};

// The cells of one stretch of memory, each covering 2^shift bytes. Storage outlives the launch.
struct Shadow {
  u64 begin, end, capacity;
  int shift;
  Cell* cells;

  u64 size() const { return ((end - begin) >> shift) + 1; }

  void cover(u64 first, u64 last) {
    begin = first & ~7ull, end = last, shift = 3;
    if (size() <= capacity) return;
    free(cells);
    cells = (Cell*)calloc(capacity = size(), sizeof(Cell));
    if (!cells) abort();
  }

  // Halves the cells, for an access narrower than any before it.
  void refine() {
    --shift;
    if (size() > capacity) cells = (Cell*)realloc(cells, (capacity = size()) * sizeof(Cell));
    if (!cells) abort();
    for (u64 i = size(); i--;) cells[i] = cells[i / 2];
  }
};
