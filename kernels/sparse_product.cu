// The product of two sparse matrices, row by row (Gustavson). The left one's blocks have I rows and
// K columns, and the right one's K and J. A row's columns come in the order in which they first
// turn up, and its sums in the left row's order, so the threads' order changes no bit.

#include "target/places.cuh"

// The right matrix has `owned` rows of its own. The others were fetched from other ranks, and each
// is a span of `far_columns` and `far_values`.
#define FACTOR_PARAMETERS                                                                         \
  i64 rows, const i64 *start, const int *columns, int owned, const i64 *right_start,             \
      const int *right_columns, OPTIONAL const i64 *spans, OPTIONAL const int *far_columns

// f(k, far, begin, end) for the right matrix's row of each of the left row's entries k.
#define FOR_RIGHT_ROWS(row, ...)                                                            \
  for (i64 k = start[row], last = start[row + 1]; k < last; ++k) {                          \
    const int middle = columns[k];                                                          \
    const bool far = middle >= owned;                                                       \
    const i64* span = far ? spans + 2 * (i64)(middle - owned) : right_start + middle;       \
    const i64 begin = span[0], end = span[1];                                               \
    const int* __restrict__ reached = far ? far_columns : right_columns;                    \
    __VA_ARGS__                                                                             \
  }

// How many products each row takes.
KERNEL count_products(FACTOR_PARAMETERS, i64* counts) {
  for_each(rows, [&](i64 row) {
    i64 count = 0;
    FOR_RIGHT_ROWS(row, count += end - begin;)
    counts[row] = count;
  });
}

KERNEL count_columns(FACTOR_PARAMETERS, const i64* room, i64 width, int* workspace, int* lengths) {
  for_each_merging(rows, room, width, workspace, [&](i64 row, Places& places) INLINE {
    FOR_RIGHT_ROWS(row, for (i64 e = begin; e < end; ++e) places.of(reached[e]);)
    lengths[row] = places.count;
  });
}

KERNEL multiply_rows(FACTOR_PARAMETERS, const real* __restrict__ values, const real* right_values,
                     OPTIONAL const real* far_values, const i64* new_start, i64 width,
                     int* workspace, int* __restrict__ new_columns, real* __restrict__ new_values) {
  for_each_merging(rows, new_start, width, workspace, [&](i64 row, Places& places) INLINE {
    int* own_columns = new_columns + new_start[row];
    real* own = new_values + new_start[row] * I * J;
    for (i64 e = (new_start[row + 1] - new_start[row]) * I * J; e-- > 0;) own[e] = 0;
    FOR_RIGHT_ROWS(row, {
      real left[I * K];
      UNROLL for (int e = 0; e < I * K; ++e) left[e] = values[k * I * K + e];
      for (i64 e = begin; e < end; ++e) {
        const int column = reached[e], place = places.of(column);
        const real* __restrict__ right = (far ? far_values : right_values) + e * K * J;
        real* __restrict__ sum = own + (i64)place * I * J;
        own_columns[place] = column;
        UNROLL for (int i = 0; i < I; ++i) {
          UNROLL for (int j = 0; j < J; ++j) {
            real total = sum[i * J + j];
            UNROLL for (int m = 0; m < K; ++m) total += left[i * K + m] * right[m * J + j];
            sum[i * J + j] = total;
          }
        }
      }
    })
  });
}
