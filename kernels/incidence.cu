// From cells to nodes and back. A use of a node is a place in the cells' list: cell * width + i.

// The lowest use of each node, with the cells renumbered by rank if that is given.
KERNEL first_uses(i64 cells, int width, const int* nodes, OPTIONAL const int* rank, int* first) {
  for_each(cells, [&](i64 cell) {
    for (int i = 0; i < width; ++i)
      atomic_min(first + nodes[cell * width + i], (rank ? rank[cell] : (int)cell) * width + i);
  });
}

// Counts each node's uses; with `start`, lists them too, in no particular order.
KERNEL list_uses(i64 n, const int* nodes, int* counts, OPTIONAL const i64* start,
                 OPTIONAL int* uses) {
  for_each(n, [&](i64 use) {
    const int place = atomic_add(counts + nodes[use], 1);
    if (start) uses[start[nodes[use]] + place] = (int)use;
  });
}

// Shell sort of each node's uses by the rank of their cells, and then by their places.
KERNEL sort_uses(i64 nodes, int width, OPTIONAL const int* rank, const i64* start, int* uses) {
  for_each(nodes, [&](i64 node) {
    int* own = uses + start[node];
    const int count = (int)(start[node + 1] - start[node]);
    const auto key = [&](int use) { return rank ? (i64)rank[use / width] << 32 | use : use; };
    for (int gap = count / 3 | 1; gap > 0; gap = gap == 1 ? 0 : gap / 3 | 1)
      for (int k = gap; k < count; ++k) {
        const int use = own[k];
        const i64 use_key = key(use);
        int place = k;
        for (; place >= gap && key(own[place - gap]) > use_key; place -= gap)
          own[place] = own[place - gap];
        own[place] = use;
      }
  });
}

// out[k] = new_number[old[k]]
KERNEL renumber(i64 n, const int* new_number, const int* old, int* out) {
  for_each(n, [&](i64 k) { out[k] = new_number[old[k]]; });
}

// The first place in a sorted, non-empty list whose entry is not below the value.
DEVICE int lower_bound(const int* list, int count, int value) {
  int place = 0;
  for (; count > 1; count -= count / 2)
    place += list[place + count / 2 - 1] < value ? count / 2 : 0;
  return place + (list[place] < value);
}

// ---- The sparsity pattern. Cells have n row nodes and m column nodes.

// Each row's sorted, distinct columns, in a workspace with m places for each use of the row.
KERNEL merge_columns(i64 rows, int n, int m, const i64* use_start, const int* uses,
                     const int* columns, int* workspace, int* lengths) {
  for_each(rows, [&](i64 row) {
    int* list = workspace + (use_start[row] - use_start[0]) * m;
    int count = 0;
    for (i64 k = use_start[row]; k < use_start[row + 1]; ++k)
      for (int j = 0; j < m; ++j) {
        const int column = columns[(i64)(uses[k] / n) * m + j];
        const int place = count ? lower_bound(list, count, column) : 0;
        if (place < count && list[place] == column) continue;
        for (int later = count++; later > place; --later) list[later] = list[later - 1];
        list[place] = column;
      }
    lengths[row] = count;
  });
}

KERNEL compact_columns(i64 rows, int m, const i64* use_start, const int* workspace,
                       const i64* start, int* columns) {
  for_each(rows, [&](i64 row) {
    const int* list = workspace + (use_start[row] - use_start[0]) * m;
    for (i64 k = start[row]; k < start[row + 1]; ++k) columns[k] = list[k - start[row]];
  });
}

// Each cell entry's place in its row, as unsigned integers of `bytes` bytes, `tile` cells
// interleaved.
KERNEL find_slots(i64 cells, int n, int m, int tile, int bytes, const int* row_nodes,
                  const int* column_nodes, const i64* start, const int* columns,
                  unsigned char* slots) {
  for_each(cells, [&](i64 cell) {
    i64 at = cell / tile * n * m * tile + cell % tile;
    for (int i = 0; i < n; ++i) {
      const int row = row_nodes[cell * n + i], length = (int)(start[row + 1] - start[row]);
      for (int j = 0; j < m; ++j, at += tile) {
        const int slot = lower_bound(columns + start[row], length, column_nodes[cell * m + j]);
        if (bytes == 1) slots[at] = slot;
        if (bytes == 2) ((unsigned short*)slots)[at] = slot;
        if (bytes == 4) ((int*)slots)[at] = slot;
      }
    }
  });
}

// Where each row's entry for its own node lies.
KERNEL find_diagonal(i64 rows, const i64* start, const int* columns, i64* position) {
  for_each(rows, [&](i64 row) {
    for (i64 k = start[row]; k < start[row + 1]; ++k)
      if (columns[k] == row) position[row] = k;
  });
}

KERNEL row_of_entries(i64 rows, const i64* start, int* row_of) {
  for_each(rows, [&](i64 row) {
    for (i64 k = start[row]; k < start[row + 1]; ++k) row_of[k] = (int)row;
  });
}
