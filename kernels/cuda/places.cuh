// Numbers the distinct columns of a row as they turn up, in a hash table of the row's own.

struct Places {
  int* table;  // pairs of a column and its place, at most half full
  int size, count;

  DEVICE int of(int column) {
    int slot = (int)((u64)(column * 2654435769u) * size >> 32);
    while (table[2 * slot] >= 0 && table[2 * slot] != column) slot = slot + 1 < size ? slot + 1 : 0;
    if (table[2 * slot] < 0) table[2 * slot] = column, table[2 * slot + 1] = count++;
    return table[2 * slot + 1];
  }
};

// f(row, places) for each row. Row i has at most room[i + 1] - room[i] distinct columns.
template <class F>
DEVICE void for_each_merging(i64 rows, const i64* room, i64 /*columns*/, int* workspace, F f) {
  for_each(rows, [&](i64 row) {
    Places places{workspace + 4 * room[row], (int)(2 * (room[row + 1] - room[row])), 0};
    for (int slot = 0; slot < places.size; ++slot) places.table[2 * slot] = -1;
    f(row, places);
  });
}
