// CUDA's keywords and intrinsics for g++. NVRTC judges what is legal, so this may be lenient.
// It includes no standard header, because it is compiled with every kernel.
#include "entry.hpp"
#include "math.hpp"

#define __CUDACC__ 1
#define __CUDACC_RTC__ 1
#define __CUDA_ARCH__ 800

#define __global__
#define __device__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
// g++ would take it to mean that no other thread writes the array during a barrier.
#define __restrict__
// Thread-local storage sets shared arrays apart from tables, and may follow `static`. The
// alignment leaves a gap after each array; `used` keeps g++ from reasoning about its contents.
#define __shared__ __attribute__((used, aligned(8192))) thread_local

// Constant for any one thread, which also spares them the access hooks.
extern "C" const uint3 threadIdx, blockIdx;
extern "C" const dim3 blockDim, gridDim;
constexpr int warpSize = 32;
using size_t = decltype(sizeof 0);

#define __syncthreads() vg_barrier(__LINE__, __COUNTER__)
inline void __syncwarp(unsigned mask = ~0u) { vg_syncwarp(mask); }
struct alignas(16) int4 { int x, y, z, w; };
template <class T> T __ldg(const T* p) {
  if ((size_t)p % alignof(T)) vg_fail("misaligned vector load");
  return *p;
}

namespace vg {
inline int lane() {
  return (threadIdx.x + blockDim.x * (threadIdx.y + blockDim.y * threadIdx.z)) % 32;
}

// A source outside lanes [first, last] leaves the caller its own value.
template <class T>
T shuffle(unsigned mask, T value, int source, int first, int last, int width, int variant) {
  if (width < 1 || width > 32 || (width & (width - 1))) vg_fail("invalid shuffle width");
  if (source < first || source > last) source = lane();
  return pun<T>(vg_shuffle(mask, pun<unsigned long long>(value), source, variant));
}
}  // namespace vg

#define VG_SHUFFLE(name, variant, source, first)                                    \
  template <class T> T name(unsigned mask, T value, int n, int width = 32) {        \
    const int lane = vg::lane(), base = lane & -width;                              \
    return vg::shuffle(mask, value, source, first, base + width - 1, width, variant); \
  }
VG_SHUFFLE(__shfl_sync, 1, base + (n & (width - 1)), base)
VG_SHUFFLE(__shfl_up_sync, 2, lane - n, base)
VG_SHUFFLE(__shfl_down_sync, 3, lane + n, base)
VG_SHUFFLE(__shfl_xor_sync, 4, lane ^ n, 0)

// Threads switch only at barriers and shuffles, so a plain update is indivisible.
#define VG_ATOMIC(name, result, ...)                                                 \
  template <class T> VG_UNCHECKED T name(T* p, __VA_ARGS__) {                        \
    vg_atomic(p, sizeof(T));                                                         \
    const T old = *p;                                                                \
    *p = result;                                                                     \
    return old;                                                                      \
  }
VG_ATOMIC(atomicAdd, old + v, vg::same<T> v)
VG_ATOMIC(atomicSub, old - v, vg::same<T> v)
VG_ATOMIC(atomicMin, v < old ? v : old, vg::same<T> v)
VG_ATOMIC(atomicMax, v > old ? v : old, vg::same<T> v)
VG_ATOMIC(atomicAnd, old & v, vg::same<T> v)
VG_ATOMIC(atomicOr, old | v, vg::same<T> v)
VG_ATOMIC(atomicXor, old ^ v, vg::same<T> v)
VG_ATOMIC(atomicExch, v, vg::same<T> v)
VG_ATOMIC(atomicCAS, old == expected ? v : old, vg::same<T> expected, vg::same<T> v)

inline long long __double_as_longlong(double x) { return vg::pun<long long>(x); }
inline double __longlong_as_double(long long x) { return vg::pun<double>(x); }
inline int __float_as_int(float x) { return vg::pun<int>(x); }
inline float __int_as_float(int x) { return vg::pun<float>(x); }

// -fstack-protector calls this when a pointer has run off a local array.
extern "C" __attribute__((used, visibility("hidden"))) inline void __stack_chk_fail() {
  vg_fail("out-of-bounds write to a local array");
}
