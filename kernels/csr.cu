// Blocked CSR, with blocks of A rows and B columns, of the type Value. If SCALAR, each block is one
// number times the identity. WIDTH threads share a row on the GPU.

#include "target/sums.cuh"

// If INDIRECT, entry k is the block at position[k], or the transpose of that at ~position[k].
// y = A x, plus `added` if that is given, which may be y.
KERNEL product(i64 begin, i64 end, const i64* __restrict__ start, const int* __restrict__ columns,
               OPTIONAL const i64* __restrict__ position, const Value* __restrict__ values,
               const real* __restrict__ x, OPTIONAL const real* added, real* y) {
  const auto add = [&](i64 k, real* sum) INLINE {
    const i64 at = INDIRECT ? position[k] : k;
    const bool flipped = INDIRECT && at < 0;
    const Value* block = values + (flipped ? ~at : at) * (SCALAR ? 1 : A * B);
    const real* in = x + (i64)columns[k] * B;
    UNROLL for (int a = 0; a < A; ++a) {
      if constexpr (SCALAR) {
        sum[a] += block[0] * in[a];
      } else {
        UNROLL for (int b = 0; b < B; ++b) sum[a] += block[flipped ? b * A + a : a * B + b] * in[b];
      }
    }
  };
  sum_rows<WIDTH, A>(begin, end, start, add, [&](i64 row, const real* sum) INLINE {
    UNROLL for (int a = 0; a < A; ++a) y[row * A + a] = added ? added[row * A + a] + sum[a] : sum[a];
  });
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
