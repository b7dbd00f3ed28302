// Adds a cell's matrix into blocked CSR. Needs Slot and SLOT_TEAM; see incidence.cu.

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
    constexpr int N = Form::NODES, M = Form::TRIAL_NODES;
    const Slot slot = slots[tiled<tile_size(SLOT_TEAM), N * M>(cell, i * M + j)];
    const i64 block = start[nodes[cell * N + i]] + slot;
    scatter_add(values + (block * Form::COMPONENTS + a) * Form::TRIAL_COMPONENTS + b, value);
  }
};
