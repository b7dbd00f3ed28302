// What a compiled kernel module and the emulator's runtime share.
#pragma once

struct uint3 { unsigned x, y, z; };
struct dim3 { unsigned x, y, z; };

// One kernel argument: a scalar's bits, or an array's address and size.
struct vg_argument { unsigned long long value, bytes; };

// `kind` is NumPy's letter for the value or pointee; 'V' is void and '?' has no dtype.
struct vg_parameter { char kind, size, pointer, constant; };

struct vg_kernel {
  void (*call)(const vg_argument*);
  char* (*shared_anchor)();
  const vg_parameter* parameters;
  long long count;
};

extern "C" {
void vg_barrier(int line, int site);
void vg_syncwarp(unsigned mask);
unsigned long long vg_shuffle(unsigned mask, unsigned long long bits, int source, int variant);
void vg_atomic(void* address, int bytes);
[[noreturn]] void vg_fail(const char* what);
}
