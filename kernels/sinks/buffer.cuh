// Keeps each cell's matrix apart, for ordered_matrix.cu to add up.

#define SINK_PARAMETERS real* __restrict__ buffer
#define SINK_ARGUMENTS buffer

template <class Form>
struct Sink {
  real* buffer;

  template <class Cells>
  DEVICE void operator()(const Cells& batch, int i, int a, int j, int b, T value) const {
    batch.add([&](int l) INLINE {
      const i64 row = (batch.cell[l] * Form::NODES + i) * Form::COMPONENTS + a;
      return buffer + (row * Form::TRIAL_NODES + j) * Form::TRIAL_COMPONENTS + b;
    }, value);
  }
};
