// Stores values at nodes. Only a node's first cell writes, so a jump has one outcome.

#define SINK_PARAMETERS const int* __restrict__ nodes, const int* __restrict__ first_cell, \
    real* __restrict__ values
#define SINK_ARGUMENTS nodes, first_cell, values

template <class Form>
struct Sink {
  const int *nodes, *first_cell;
  real* values;

  template <class Cells>
  DEVICE void operator()(const Cells& batch, int i, int a, T value) const {
    UNROLL for (int l = 0; l < LANES; ++l) {
      const i64 node = nodes[batch.cell[l] * Form::NODES + i];
      if (batch.writes(l) && first_cell[node] == batch.cell[l])
        values[node * Form::COMPONENTS + a] = lane(value, l);
    }
  }
};
