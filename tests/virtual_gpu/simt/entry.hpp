// Describes a kernel's parameters and calls it, both from the type of its function pointer.
#pragma once
#include "interface.hpp"

#define VG_UNCHECKED __attribute__((no_sanitize("thread")))

// Shared arrays are located by their distance from this.
extern "C" { __attribute__((used)) thread_local char vg_anchor; }

namespace vg {
template <class T> struct identity { using type = T; };
template <class T> using same = typename identity<T>::type;

// The low bytes of `from` as another type; both supported hosts are little-endian.
template <class To, class From> To pun(From from) {
  union { unsigned long long zero; From from; To to; } bits{};
  bits.from = from;
  return bits.to;
}

template <class T> constexpr vg_parameter value() {
  if constexpr (__is_same(T, void)) return {'V'};
  else if constexpr (__is_class(T) || __is_union(T)) return {'?'};
  else if constexpr (__is_same(T, bool)) return {'b', 1};
  else if constexpr (__is_same(T, float) || __is_same(T, double)) return {'f', sizeof(T)};
  else return {T(-1) < T(0) ? 'i' : 'u', sizeof(T)};
}
template <class T> constexpr vg_parameter parameter = value<T>();
template <class T> constexpr vg_parameter parameter<T*>{value<T>().kind, value<T>().size, 1, 0};
template <class T>
constexpr vg_parameter parameter<const T*>{value<T>().kind, value<T>().size, 1, 1};
template <class T> constexpr vg_parameter parameter<volatile T*> = parameter<T*>;
template <class T> constexpr vg_parameter parameter<const volatile T*> = parameter<const T*>;

template <auto kernel> struct entry;
template <class... P, void (*kernel)(P...)> struct entry<kernel> {
  template <int... i> VG_UNCHECKED static void call(const vg_argument* arguments) {
    kernel(*(const P*)&arguments[i].value...);
  }
  static char* anchor() { return &vg_anchor; }
  static constexpr vg_parameter parameters[] = {parameter<P>..., {}};
  static constexpr vg_kernel description{
      call<__integer_pack(int(sizeof...(P)))...>, anchor, parameters, sizeof...(P)};
};
}  // namespace vg

#define VG_EXPORT(name)                                                              \
  extern "C" __attribute__((visibility("default"))) const vg_kernel vg_kernel_##name = \
      vg::entry<name>::description;
