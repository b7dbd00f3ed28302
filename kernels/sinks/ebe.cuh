// Adds a cell's matrix into element-by-element storage.

#include "ebe.cuh"

#define SINK_PARAMETERS const int* __restrict__ nodes, real* __restrict__ diagonal, \
    real* __restrict__ values
#define SINK_ARGUMENTS nodes, diagonal, values

template <class Form>
struct Sink {
  const int* nodes;
  real *diagonal, *values;

  template <class Cells, class Number>
  DEVICE void operator()(const Cells& batch, int i, int a, int j, int b, Number value) const {
    const int row = i * Form::COMPONENTS + a, column = j * Form::TRIAL_COMPONENTS + b;
    if (SQUARE && row == column) {
      batch.scatter([&](int l) INLINE {
        return diagonal + (i64)nodes[batch.cell[l] * Form::NODES + i] * Form::COMPONENTS + a;
      }, value);
    } else if (!SYMMETRIC || row < column) {
      batch.add([&](int l) INLINE { return values + entry(batch.cell[l], row, column); }, value);
    }
  }
};
