// CUDA's overloaded mathematics: float if every argument is, else double.
#pragma once

#define VG_UNARY(name)                                                \
  template <class T> double name(T x) { return __builtin_##name(x); } \
  inline float name(float x) { return __builtin_##name##f(x); }       \
  inline float name##f(float x) { return __builtin_##name##f(x); }
VG_UNARY(sqrt) VG_UNARY(cbrt) VG_UNARY(fabs) VG_UNARY(erf) VG_UNARY(erfc)
VG_UNARY(exp) VG_UNARY(exp2) VG_UNARY(expm1)
VG_UNARY(log) VG_UNARY(log2) VG_UNARY(log10) VG_UNARY(log1p)
VG_UNARY(sin) VG_UNARY(cos) VG_UNARY(tan) VG_UNARY(asin) VG_UNARY(acos) VG_UNARY(atan)
VG_UNARY(sinh) VG_UNARY(cosh) VG_UNARY(tanh)
VG_UNARY(floor) VG_UNARY(ceil) VG_UNARY(trunc) VG_UNARY(rint) VG_UNARY(round)

#define VG_BINARY(name, First, Second)                                                 \
  template <class A, class B> double name(A x, B y) { return __builtin_##name(x, y); } \
  inline float name(First x, Second y) { return __builtin_##name##f(x, y); }           \
  inline float name##f(First x, Second y) { return __builtin_##name##f(x, y); }
VG_BINARY(pow, float, float) VG_BINARY(atan2, float, float) VG_BINARY(hypot, float, float)
VG_BINARY(fmin, float, float) VG_BINARY(fmax, float, float) VG_BINARY(fmod, float, float)
VG_BINARY(copysign, float, float) VG_BINARY(ldexp, float, int) VG_BINARY(frexp, float, int*)
VG_BINARY(jn, int, float) VG_BINARY(yn, int, float)

inline float pow(float x, int n) { return __builtin_powf(x, n); }
template <class A, class B, class C> double fma(A x, B y, C z) { return __builtin_fma(x, y, z); }
inline float fma(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
inline float fmaf(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
template <class T> auto rsqrt(T x) { return 1 / sqrt(x); }
template <class T> long long llrint(T x) { return __builtin_llrint(x); }
template <class T> bool isnan(T x) { return __builtin_isnan(x); }
template <class T> bool isinf(T x) { return __builtin_isinf(x); }
template <class T> bool isfinite(T x) { return __builtin_isfinite(x); }
template <class T> T abs(T x) { return x <= 0 ? 0 - x : x; }

// As on the device, a NaN loses to a number.
template <class A, class B> auto min(A a, B b) { return b < a || a != a ? b : a; }
template <class A, class B> auto max(A a, B b) { return b > a || a != a ? b : a; }

// Modules are compiled without contraction, so every operation rounds on its own.
inline double __dadd_rn(double a, double b) { return a + b; }
inline double __dsub_rn(double a, double b) { return a - b; }
inline double __dmul_rn(double a, double b) { return a * b; }
inline float __fadd_rn(float a, float b) { return a + b; }
inline float __fsub_rn(float a, float b) { return a - b; }
inline float __fmul_rn(float a, float b) { return a * b; }

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
