// Ordering, checking and searching cells.

#include "geometry.cuh"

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
    Vector sum = {};
    UNROLL for (int v = 0; v < VERTICES; ++v) sum = sum + (point(points, cells[cell * VERTICES + v]) - point(lower, 0));
    const Vector at = scale * 0xfffff / VERTICES * sum;
    keys[cell] = spread((i64)at.x) | spread((i64)at.y) << 1 | spread((i64)at.z) << 2;
  });
}

// 1 or -1 for a cell's orientation, 0 if it is degenerate, and 2 if it folds over itself.
// A quadrilateral's corners decide; a hexahedron is sampled at 27 points.
KERNEL orient(i64 count, const double* points, const int* cells, signed char* signs) {
  constexpr int SAMPLES = SIMPLEX ? 1 : CELL_DIM == 2 ? 4 : 27, SIDE = CELL_DIM == 2 ? 2 : 3;
  for_each(count, [&](i64 cell) {
    bool positive = false, negative = false, flat = false;
    ROLLED for (int k = 0; k < SAMPLES; ++k) {
      const Vector at = {(double)(k % SIDE), (double)(k / SIDE % SIDE), (double)(k / SIDE / SIDE)};
      const Map map(points, cells + cell * VERTICES, 1.0 / (SIDE - 1) * at);
      if (fabs(map.determinant) > map.noise) {
        positive |= map.sign() > 0, negative |= map.sign() < 0;
      } else {
        flat = true;
      }
    }
    signs[cell] = positive && negative ? 2 : flat ? 0 : positive ? 1 : -1;
  });
}

// Whether the cell holds x, to rounding; if so, `at` is where on the reference cell.
DEVICE bool holds(const double* points, const int* cell, Vector x, Vector& at) {
  at = SIMPLEX ? Vector{} : Vector{0.5, 0.5, CELL_DIM == 3 ? 0.5 : 0};
  for (int newton = 0; newton < 30; ++newton) {
    const Map map(points, cell, at);
    const Vector miss = 1 / map.determinant * (x - map.origin - map.offset);
    const Vector step = {dot(map.cofactors[0], miss), dot(map.cofactors[1], miss), dot(map.cofactors[2], miss)};
    const Vector within = {step.x, CELL_DIM > 1 ? step.y : 0, CELL_DIM > 2 ? step.z : 0};
    const double slack = 1e-10 + 4 * map.noise / fabs(map.determinant);
    at = at + within;
    if (!SIMPLEX && !(length(within) < slack)) continue;
    const bool below = SIMPLEX ? at.x + at.y + at.z <= 1 + slack
                               : at.x <= 1 + slack && at.y <= 1 + slack && at.z <= 1 + slack;
    return below && at.x >= -slack && at.y >= -slack && at.z >= -slack && length(step - within) <= 100 * slack;
  }
  return false;
}

// The cell of the lowest rank that holds each target, or -1. Boxes form a binary heap from index 1,
// each a lower corner and then an upper one; leaf k covers `leaf_size` cells from k * leaf_size.
KERNEL locate(i64 count, const double* targets, i64 leaves, int leaf_size, const double* boxes,
              i64 num_cells, const double* points, const int* cells, const int* rank, int* found,
              double* reference) {
  for_each(count, [&](i64 target) {
    const double* x = targets + target * DIM;
    int best = -1;
    Vector best_at = {};
    for (i64 box = 1; box > 0;) {
      bool inside = true;
      UNROLL for (int k = 0; k < DIM; ++k)
        inside &= boxes[2 * box * DIM + k] <= x[k] && x[k] <= boxes[(2 * box + 1) * DIM + k];
      if (inside && box < leaves) {
        box *= 2;
        continue;
      }
      const i64 first = (box - leaves) * leaf_size;
      for (i64 cell = first; inside && cell < first + leaf_size && cell < num_cells; ++cell) {
        Vector at;
        if (best >= 0 && rank[cell] > rank[best]) continue;
        if (holds(points, cells + cell * VERTICES, point(x, 0), at)) best = (int)cell, best_at = at;
      }
      while (box & 1) box /= 2;  // up from a right child, then over to the next sibling
      box += box > 0;
    }
    found[target] = best;
    reference[3 * target] = best_at.x, reference[3 * target + 1] = best_at.y, reference[3 * target + 2] = best_at.z;
  });
}
