// Numbers the distinct columns of a row as they turn up, in an array over all columns.

struct Places {
  int* marks;  // a column's place, plus all earlier rows' counts: so no row needs to clear it
  int before, count;

  DEVICE int of(int column) {
    const int found = marks[column] - before, place = found < 0 ? count : found;
    count += found < 0;
    marks[column] = before + place;
    return place;
  }
};

// f(row, places) for each row. Row i has at most room[i + 1] - room[i] distinct columns.
template <class F>
static DEVICE void for_each_merging(i64 rows, const i64* room, i64 columns, int* workspace, F f) {
  Places places{workspace + thread * columns, 0, 0};
  // Shares of equal work, since rows differ much in length and there may be few of them.
  const auto boundary = [&](int part) {
    i64 low = 0, high = rows;
    while (low < high && part < launch->threads) {
      const i64 middle = (low + high) / 2;
      if (room[middle] * launch->threads < room[rows] * part) low = middle + 1;
      else high = middle;
    }
    return high;
  };
  for (i64 k = 0; k < columns; ++k) places.marks[k] = -1;
  for (i64 row = boundary(thread), end = boundary(thread + 1); row < end; ++row) {
    places.before += places.count, places.count = 0;
    f(row, places);
  }
}
