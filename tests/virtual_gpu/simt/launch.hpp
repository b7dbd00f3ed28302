// The state of the launch in progress, and the way out of it.
#pragma once
#include <setjmp.h>

#include <algorithm>
#include <cstdarg>
#include <cstdint>
#include <cstdio>
#include <vector>

#include "interface.hpp"

#define VG_PUBLIC __attribute__((visibility("default")))

extern "C" {
VG_PUBLIC uint3 threadIdx, blockIdx;
VG_PUBLIC dim3 blockDim, gridDim;
}

using u64 = unsigned long long;

constexpr int max_threads = 1024;
constexpr u64 stack_bytes = 2 << 20;

// Time advances at each block, barrier and __syncwarp, and never restarts. So what earlier
// launches left in shadow memory is simply old, and needs no clearing.
static u64 now, launch_start, block_start, last_barrier;
static u64 last_syncwarp[max_threads][32];  // when a thread last met each lane of its warp
static std::vector<u64> block_order, block_starts;

static int current;  // the running thread's index in its block
static u64 current_stack;
static u64 accesses;  // since the last switch of thread

static jmp_buf abandon;
static char message[1024];

static u64 running_block() { return block_order[block_starts.size() - 1]; }

// Abandons the launch. Frames between here and vg_launch must own nothing.
[[noreturn]] __attribute__((cold, format(printf, 1, 2))) static void fail(const char* format, ...) {
  va_list values;
  va_start(values, format);
  const int n = std::min(vsnprintf(message, sizeof message, format, values), 900);
  va_end(values);
  snprintf(message + n, sizeof message - n, " (in thread %d of block %llu)", current,
           running_block());
  _longjmp(abandon, 1);
}
