// Loops over cells: a batch of cells fills the lanes of a vector register.


typedef real T __attribute__((vector_size(VECTOR_BYTES)));
constexpr int LANES = VECTOR_BYTES / sizeof(real);

template <class F>
static DEVICE T from_lanes(F f) {
  if constexpr (LANES == 4) {
    return T{f(0), f(1), f(2), f(3)};
  } else if constexpr (LANES == 8) {
    return T{f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)};
  } else {
    T value;
    UNROLL for (int l = 0; l < LANES; ++l) value[l] = f(l);
    return value;
  }
}
static DEVICE T splat(real value) { return value - T{}; }
static DEVICE real lane(T value, int l) { return value[l]; }
static DEVICE T load(const real* p) {
  T value;
  __builtin_memcpy(&value, p, sizeof value);
  return value;
}

#undef MATH
#undef MATH2
#define MATH(name) \
  static DEVICE T name(T x) { return from_lanes([&](int l) INLINE { return name(x[l]); }); }
#define MATH2(name) \
  static DEVICE T name(T x, T y) { return from_lanes([&](int l) INLINE { return name(x[l], y[l]); }); }
namespace math { ALL_MATH }

constexpr int tile_size(int /*team*/) { return LANES; }

// The spare lanes of the last batch repeat its last cell, and add zeros.
struct Batch {
  static constexpr int team = 1;
  static constexpr bool by_row = false;
  i64 cell[LANES];
  decltype(T{} < T{}) active;

  template <int N, class F>
  DEVICE void each(F f) const {
    for (int k = 0; k < N; ++k) f(k);
  }
  template <class Address>
  DEVICE void scatter(Address address, T value) const {
    value = (T)((decltype(active))value & active);
    UNROLL for (int l = 0; l < LANES; ++l) *address(l) += value[l];
  }
  template <class Address>
  DEVICE void add(Address address, T value) const { scatter(address, value); }
  DEVICE bool writes(int l) const { return active[l]; }
};

template <int WANTED_TEAM, int SCRATCH, class F>
static DEVICE void for_each_batch(i64 n, const int* list, const int* schedule, real* workspace, F f) {
  T* scratch = (T*)(((u64)workspace + sizeof(T) - 1) / sizeof(T) * sizeof(T)) + (i64)thread * SCRATCH;
  const T lanes = from_lanes([](int l) INLINE { return (real)l; });
  Chunks chunks(n, schedule);
  for (Range range; chunks.next(range);)
    for (i64 first = range.begin; first < range.end; first += LANES) {
      Batch batch;
      batch.active = lanes < splat(range.end - first);
      UNROLL for (int l = 0; l < LANES; ++l) {
        const i64 item = first + l < range.end ? first + l : range.end - 1;
        batch.cell[l] = list ? list[item] : item;
      }
      f(batch, scratch);
    }
}
