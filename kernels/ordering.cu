// Ordering cells and their vertices. Needs DIM (of space) and VERTICES.

// Sorts each cell's vertices. turn holds, in two bits each, the places that they came from.
KERNEL sort_vertices(i64 count, int* cells, unsigned char* turn) {
  for_each(count, [&](i64 cell) {
    int given[VERTICES], code = 0;
    UNROLL for (int v = 0; v < VERTICES; ++v) given[v] = cells[cell * VERTICES + v];
    UNROLL for (int v = 0; v < VERTICES; ++v) {
      int place = 0;
      UNROLL for (int w = 0; w < VERTICES; ++w) place += given[w] < given[v] || (given[w] == given[v] && w < v);
      cells[cell * VERTICES + place] = given[v];
      code |= v << 2 * place;
    }
    turn[cell] = code;
  });
}

// Moves bit k of 20 to bit 3 k.
DEVICE i64 spread(i64 bits) {
  bits = (bits | bits << 32) & 0x1f00000000ffff;
  bits = (bits | bits << 16) & 0x1f0000ff0000ff;
  bits = (bits | bits << 8) & 0x100f00f00f00f00f;
  bits = (bits | bits << 4) & 0x10c30c30c30c30c3;
  return (bits | bits << 2) & 0x1249249249249249;
}

// Each cell's place along Morton's curve, in 60 bits. `scale` maps the mesh's extent to one.
KERNEL morton_keys(i64 count, const double* points, const int* cells, const double* lower,
                   double scale, i64* keys) {
  for_each(count, [&](i64 cell) {
    i64 key = 0;
    UNROLL for (int k = 0; k < DIM; ++k) {
      double sum = 0;
      UNROLL for (int v = 0; v < VERTICES; ++v) sum += points[(i64)cells[cell * VERTICES + v] * DIM + k] - lower[k];
      key |= spread((i64)(scale * 0xfffff / VERTICES * sum)) << k;
    }
    keys[cell] = key;
  });
}
