// Adds a cell's vector into a global one.

#define SINK_PARAMETERS const int* __restrict__ nodes, real* __restrict__ vector
#define SINK_ARGUMENTS nodes, vector

template <class Form>
struct Sink {
  const int* nodes;
  real* vector;

  template <class Cells>
  DEVICE void operator()(const Cells& batch, int i, int a, T value) const {
    batch.scatter([&](int l) INLINE {
      return vector + (i64)nodes[batch.cell[l] * Form::NODES + i] * Form::COMPONENTS + a;
    }, value);
  }
};
