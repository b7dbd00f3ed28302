// Segment storage, with B by B blocks. For the segment from node i to node j, `upper` holds
// A(i, j) and `lower` the transpose of A(j, i): they are one array if A is symmetric, and
// exchanging them transposes A.

KERNEL product(i64 segments, OPTIONAL const int* schedule, const int* __restrict__ ends,
               const real* __restrict__ upper, const real* __restrict__ lower,
               const real* __restrict__ x, real* __restrict__ y) {
  for_each_scattering(segments, schedule, [&](i64 s) INLINE {
    const i64 i = (i64)ends[2 * s] * B, j = (i64)ends[2 * s + 1] * B;
    UNROLL for (int a = 0; a < B; ++a) {
      real to_i = 0, to_j = 0;
      UNROLL for (int b = 0; b < B; ++b) {
        to_i += upper[(s * B + a) * B + b] * x[j + b];
        to_j += lower[(s * B + b) * B + a] * x[i + b];
      }
      scatter_add(y + i + a, to_i);
      scatter_add(y + j + a, to_j);
    }
  });
}

KERNEL constrain(i64 segments, const int* ends, const bool* fixed, real* upper, real* lower) {
  for_each(segments, [&](i64 s) INLINE {
    const i64 i = (i64)ends[2 * s] * B, j = (i64)ends[2 * s + 1] * B;
    UNROLL for (int k = 0; k < B * B; ++k)
      if (fixed[i + k / B] | fixed[j + k % B]) upper[s * B * B + k] = lower[s * B * B + k] = 0;
  });
}

// The blocks of the pattern's rows. One before the diagonal is found in its column's row.
KERNEL unpack(i64 rows, const i64* start, const int* columns, const i64* own, const i64* first,
              const real* diagonal, const real* upper, const real* lower, real* values) {
  for_each(rows, [&](i64 row) {
    for (i64 k = start[row]; k < start[row + 1]; ++k) {
      const i64 from = k < own[row] ? columns[k] : row;
      i64 at = k < own[row] ? own[from] : k;
      while (k < own[row] && columns[at] != row) ++at;
      const i64 segment = first[from] + at - start[from];
      for (int e = 0; e < B * B; ++e)
        values[k * B * B + e] = k == own[row] ? diagonal[row * B * B + e]
                                : k > own[row] ? upper[segment * B * B + e]
                                               : lower[(segment * B + e % B) * B + e / B];
    }
  });
}
