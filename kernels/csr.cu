// Blocked CSR, with blocks of A rows and B columns. WIDTH threads share a row on the GPU.

#include "target/sums.cuh"

// With `position`, entry k is the block at position[k], or the transpose of that at ~position[k].
template <bool INDIRECT>
DEVICE void multiply(i64 begin, i64 end, const i64* start, const int* columns, const i64* position,
                     const real* values, const real* x, real* y) {
  const auto add = [&](i64 k, real* sum) INLINE {
    const i64 at = INDIRECT ? position[k] : k;
    const bool flipped = INDIRECT && at < 0;
    const real *block = values + (flipped ? ~at : at) * A * B, *in = x + (i64)columns[k] * B;
    UNROLL for (int a = 0; a < A; ++a) {
      UNROLL for (int b = 0; b < B; ++b) sum[a] += block[flipped ? b * A + a : a * B + b] * in[b];
    }
  };
  sum_rows<WIDTH, A>(begin, end, start, add, [&](i64 row, const real* sum) INLINE {
    UNROLL for (int a = 0; a < A; ++a) y[row * A + a] = sum[a];
  });
}

KERNEL product(i64 begin, i64 end, const i64* __restrict__ start, const int* __restrict__ columns,
               OPTIONAL const i64* __restrict__ position, const real* __restrict__ values,
               const real* __restrict__ x, real* __restrict__ y) {
  if (position) return multiply<true>(begin, end, start, columns, position, values, x, y);
  multiply<false>(begin, end, start, columns, position, values, x, y);
}

// Clears constrained rows and columns; a square matrix gets ones on their diagonal.
KERNEL constrain(i64 rows, int square, const i64* __restrict__ start,
                 const int* __restrict__ columns, const bool* __restrict__ fixed_rows,
                 const bool* __restrict__ fixed_columns, real* __restrict__ values) {
  for_each(rows, [&](i64 row) INLINE {
    for (i64 k = start[row], end = start[row + 1]; k < end; ++k) {
      const i64 column = columns[k];
      UNROLL for (int a = 0; a < A; ++a) {
        UNROLL for (int b = 0; b < B; ++b)
          if (fixed_rows[row * A + a] | fixed_columns[column * B + b])
            values[(k * A + a) * B + b] = square && row == column && a == b;
      }
    }
  });
}

// The same rows as plain CSR, with their columns renumbered.
KERNEL unblock(i64 rows, const i64* start, const int* columns, const i64* number,
               const real* values, i64* plain_start, i64* plain_columns, real* plain_values) {
  for_each(rows, [&](i64 row) {
    i64 at = start[row] * A * B;
    for (int a = 0; a < A; ++a) {
      for (i64 k = start[row]; k < start[row + 1]; ++k)
        for (int b = 0; b < B; ++b, ++at)
          plain_columns[at] = number[columns[k]] * B + b,
          plain_values[at] = values[(k * A + a) * B + b];
      plain_start[row * A + a + 1] = at;
    }
  });
}
