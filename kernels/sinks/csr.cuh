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

  template <class Cells, class Number>
  DEVICE void operator()(const Cells& batch, int i, int a, int j, int b, Number value) const {
    constexpr int N = Form::NODES, M = Form::TRIAL_NODES;
    batch.scatter([&](int l) INLINE {
      const i64 cell = batch.cell[l];
      const i64 block = start[nodes[cell * N + i]] + slots[tiled<tile_size(SLOT_TEAM), N * M>(cell, i * M + j)];
      return values + (block * Form::COMPONENTS + a) * Form::TRIAL_COMPONENTS + b;
    }, value);
  }
};
