// Adds a cell's matrix into segment storage (see segment.cu). Needs Slot, SLOT_TEAM and SYMMETRIC.

#define SINK_PARAMETERS const int* __restrict__ nodes, const i64* __restrict__ first, \
    const Slot* __restrict__ slots, i64 segments, real* __restrict__ diagonal, \
    real* __restrict__ values
#define SINK_ARGUMENTS nodes, first, slots, segments, diagonal, values

template <class Form>
struct Sink {
  const int* nodes;
  const i64* first;  // first[node] + slot numbers the segment to a later node
  const Slot* slots;
  i64 segments;
  real *diagonal, *values;

  template <class Cells, class Number>
  DEVICE void operator()(const Cells& batch, int i, int a, int j, int b, Number value) const {
    constexpr int N = Form::NODES, B = Form::COMPONENTS;
    const auto slot = [&](i64 cell, int row, int column) INLINE {
      return slots[tiled<tile_size(SLOT_TEAM), N * N>(cell, row * N + column)];
    };
    // Of an entry and its mirror image, one is enough: for a row's thread, the one that it owns.
    const i64 only = batch.cell[0];
    if (SYMMETRIC && (Cells::by_row ? slot(only, i, j) < slot(only, i, i) : i > j)) return;
    batch.scatter([&](int l) INLINE {
      const i64 cell = batch.cell[l], row = nodes[cell * N + i], column = nodes[cell * N + j];
      if (i == j) return diagonal + (row * B + a) * B + b;
      const bool upper = slot(cell, i, j) > slot(cell, i, i);
      const i64 segment = upper ? first[row] + slot(cell, i, j) : first[column] + slot(cell, j, i);
      const i64 block = SYMMETRIC || upper ? segment : segments + segment;
      return values + block * B * B + (upper ? a * B + b : b * B + a);
    }, value);
  }
};
