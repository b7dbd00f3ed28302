// Adds a cell's matrix into blocked CSR.

#include "slots.cuh"

#define SINK_PARAMETERS const int* __restrict__ nodes, const i64* __restrict__ start, \
    const Slot* __restrict__ slots, real* __restrict__ values
#define SINK_ARGUMENTS nodes, start, slots, values

template <class Form>
struct Sink {
  const int* nodes;
  const i64* start;
  const Slot* slots;
  real* values;

  DEVICE void operator()(i64 cell, int i, int a, int j, int b, real value) const {
    const i64 block = start[nodes[cell * Form::NODES + i]] + slot<Form>(slots, cell, i, j);
    scatter_add(values + (block * Form::COMPONENTS + a) * Form::TRIAL_COMPONENTS + b, value);
  }
};
