// Loops over cells: a thread for each cell, or a team of threads that shares one.


// Cell arithmetic is written on T, which holds one number for each of LANES cells.
typedef real T;
constexpr int LANES = 1;

DEVICE T splat(real value) { return value; }
DEVICE real lane(T value, int) { return value; }
template <class F>
DEVICE T from_lanes(F f) { return f(0); }
DEVICE T load(const real* p) { return *p; }

CONSTEXPR int tile_size(int team) { return team == 1 ? WARP : 1; }

// The cell of a team of TEAM threads. Spare teams of the last block repeat the last cell, so
// that they reach every barrier, and write nothing.
template <int TEAM>
struct Batch {
  static constexpr int team = TEAM;
  static constexpr bool by_row = false;
  i64 cell[LANES];
  int rank;
  bool active;

  // Shares f(0..N) among the team, and waits for all of it.
  template <int N, class F>
  DEVICE void each(F f) const {
    ROLLED for (int k = rank; k < N; k += TEAM) f(k);
    if (TEAM > 1) __syncthreads();
  }
  // Adds to an address that other cells add to.
  template <class Address>
  DEVICE void scatter(Address address, T value) const {
    if (active) atomicAdd(address(0), value);
  }
  // Adds to an address that belongs to this cell alone.
  template <class Address>
  DEVICE void add(Address address, T value) const {
    if (active) *address(0) += value;
  }
  DEVICE bool writes(int) const { return active; }
};

// Fewer and larger teams, until a block's scratch fits in shared memory.
CONSTEXPR int team_size(int wanted, int scratch) {
  while (wanted < BLOCK && (i64)BLOCK / wanted * scratch * sizeof(T) > SHARED_BYTES) wanted *= 2;
  return wanted;
}

// f(batch, scratch) for n cells: those listed, or else the first n. A team shares SCRATCH
// numbers, which lie in the workspace if shared memory is too small for one cell.
template <int WANTED_TEAM, int SCRATCH, class F>
DEVICE void for_each_batch(i64 n, const int* list, const int* /*schedule*/, real* workspace, F f) {
  constexpr int TEAM = team_size(WANTED_TEAM, SCRATCH), CELLS = BLOCK / TEAM;
  const int slot = threadIdx.x / TEAM;
  T* scratch = nullptr;
  if constexpr (SCRATCH * sizeof(T) > SHARED_BYTES) {
    scratch = workspace + (i64)blockIdx.x * SCRATCH;
  } else if constexpr (SCRATCH > 0) {
    __shared__ T shared[CELLS * SCRATCH];
    scratch = shared + slot * SCRATCH;
  }
  for (i64 first = (i64)blockIdx.x * CELLS; first < n; first += (i64)gridDim.x * CELLS) {
    const bool active = first + slot < n;
    if (TEAM == 1 && !active) return;
    const i64 item = active ? first + slot : n - 1;
    const Batch<TEAM> batch{{list ? list[item] : item}, (int)threadIdx.x % TEAM, active};
    f(batch, scratch);
  }
}
