// Runs a block's threads as fibers, in random order, each until it must wait for others.
#pragma once
#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>

#include "launch.hpp"

struct Fiber {
  jmp_buf idle, waiting;
  u64 stack;
};

enum State { Fresh, Running, AtBarrier, InWarp, Exited };

struct Thread {
  State state;
  uint3 index;
  Fiber* fiber;
  int line, site;       // of the barrier
  unsigned mask;        // of the warp operation
  int variant, source;  // variant 0 is __syncwarp
  u64 offered, received;
};

static Thread threads[max_threads];
static int thread_count, ready[max_threads], ready_count;
static unsigned lanes_waiting[max_threads / 32], lanes_gone[max_threads / 32];
static std::vector<Fiber*> fibers, idle_fibers;
static jmp_buf scheduler;
static void (*kernel_call)(const vg_argument*);
static const vg_argument* kernel_arguments;
static u64 random_state;

// The high half of a linear congruential generator, scaled to [0, n).
static unsigned random_below(unsigned n) {
  random_state = random_state * 6364136223846793005ull + 1442695040888963407ull;
  return (random_state >> 32) * n >> 32;
}

static void release_warp(int warp, unsigned mask);

// Each thread starts afresh from `idle`, so a fiber abandoned in mid-kernel is still usable.
static void fiber_main() {
  if (_setjmp(fibers.back()->idle)) {
    kernel_call(kernel_arguments);
    threads[current].state = Exited;
    idle_fibers.push_back(threads[current].fiber);
    const int warp = current / 32;
    lanes_gone[warp] |= 1u << current % 32;
    for (int lane = 0; lane < 32 && lanes_waiting[warp]; ++lane)
      if (lanes_waiting[warp] >> lane & 1) release_warp(warp, threads[32 * warp + lane].mask);
  }
  _longjmp(scheduler, 1);
}

// makecontext is only for getting onto a new stack: swapcontext costs a system call.
static void add_fiber() {
  constexpr u64 guard = 1 << 16;
  char* memory = (char*)mmap(nullptr, stack_bytes + 2 * guard, PROT_NONE,
                             MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  if (memory == MAP_FAILED || mprotect(memory + guard, stack_bytes, PROT_READ | PROT_WRITE))
    fail("no memory for a thread's stack");
  fibers.push_back(new Fiber{{}, {}, u64(memory + guard)});
  idle_fibers.push_back(fibers.back());
  ucontext_t context;
  getcontext(&context);
  context.uc_link = nullptr;
  context.uc_stack.ss_sp = memory + guard;
  // Staggered, or the tops of all the stacks would compete for the same cache sets.
  context.uc_stack.ss_size = stack_bytes - 4096 - fibers.size() % 64 * 320;
  makecontext(&context, fiber_main, 0);
  if (!_setjmp(scheduler)) setcontext(&context);
}

static void resume(int index) {
  Thread& thread = threads[current = index];
  const bool fresh = thread.state == Fresh;
  if (fresh) {
    if (idle_fibers.empty()) add_fiber();
    thread.fiber = idle_fibers.back();
    idle_fibers.pop_back();
  }
  thread.state = Running;
  threadIdx = thread.index, current_stack = thread.fiber->stack, accesses = 0;
  if (!_setjmp(scheduler)) _longjmp(fresh ? thread.fiber->idle : thread.fiber->waiting, 1);
}

static void suspend() {
  if (!_setjmp(threads[current].fiber->waiting)) _longjmp(scheduler, 1);
}

// Completes the warp operation on `mask` if all its lanes have come. __syncwarp excuses lanes
// that have exited, as CUDA does; a shuffle does not, because it may read from them.
static void release_warp(int warp, unsigned mask) {
  const unsigned here = mask & lanes_waiting[warp];
  if (mask & ~here & ~lanes_gone[warp]) return;
  Thread* lanes = threads + 32 * warp;
  const int variant = lanes[__builtin_ctz(here)].variant;
  if (variant && here != mask) return;
  for (int i = 0; i < 32; ++i)
    if (here >> i & 1 && (lanes[i].mask != mask || lanes[i].variant != variant)) return;

  if (!variant) ++now;
  for (int i = 0; i < 32; ++i) {
    if (!(here >> i & 1)) continue;
    if (variant)  // a lane outside the mask gives an undefined value: NaN, or -1
      lanes[i].received = mask >> lanes[i].source & 1 ? lanes[lanes[i].source].offered : ~0ull;
    else
      for (int j = 0; j < 32; ++j)
        if (here >> j & 1) last_syncwarp[32 * warp + i][j] = now;
    ready[ready_count++] = 32 * warp + i;
  }
  lanes_waiting[warp] &= ~here;
}

static u64 meet_warp(unsigned mask, u64 bits, int source, int variant) {
  Thread& thread = threads[current];
  if (!(mask >> current % 32 & 1)) fail("warp mask 0x%08x omits the calling lane", mask);
  thread.state = InWarp;
  thread.mask = mask, thread.offered = bits, thread.source = source, thread.variant = variant;
  lanes_waiting[current / 32] |= 1u << current % 32;
  release_warp(current / 32, mask);
  suspend();
  return thread.received;
}

static void meet_block(int line, int site) {
  Thread& thread = threads[current];
  thread.state = AtBarrier, thread.line = line, thread.site = site;
  suspend();
}

// With no thread able to run, either all have exited or all must be at one barrier.
static bool pass_barrier() {
  const Thread* waiter = nullptr;
  for (int i = 0; i < thread_count; ++i) {
    const Thread& t = threads[i];
    if (t.state == InWarp) {
      current = i;
      fail("%s mask 0x%08x names lanes that do not arrive at it (absent: 0x%08x)",
           t.variant ? "shuffle" : "__syncwarp", t.mask, t.mask & ~lanes_waiting[i / 32]);
    }
    if (t.state == AtBarrier && !waiter) waiter = &t, current = i;
  }
  if (!waiter) return false;
  for (int i = 0; i < thread_count; ++i) {
    if (threads[i].state == Exited)
      fail("divergent barrier at line %d: thread %d has exited", waiter->line, i);
    if (threads[i].site != waiter->site)
      fail("divergent barrier at line %d: thread %d waits at another, at line %d", waiter->line, i,
           threads[i].line);
  }
  return true;
}

static uint3 unflatten(u64 i, dim3 shape) {
  return {unsigned(i % shape.x), unsigned(i / shape.x % shape.y), unsigned(i / shape.x / shape.y)};
}

static void run_block(u64 block) {
  blockIdx = unflatten(block, gridDim);
  block_starts.push_back(block_start = now + 1);
  for (int i = 0; i < thread_count; ++i) threads[i].state = Fresh;
  for (int warp = 0; 32 * warp < thread_count; ++warp) {
    const int lanes = thread_count - 32 * warp;
    lanes_waiting[warp] = 0, lanes_gone[warp] = lanes < 32 ? ~0u << lanes : 0;
  }
  do {
    last_barrier = ++now;
    for (ready_count = 0; ready_count < thread_count; ++ready_count)
      ready[ready_count] = ready_count;
    while (ready_count) {
      std::swap(ready[random_below(ready_count)], ready[ready_count - 1]);
      resume(ready[--ready_count]);
    }
  } while (pass_barrier());
}

static void run_grid() {
  thread_count = blockDim.x * blockDim.y * blockDim.z;
  for (int i = 0; i < thread_count; ++i) threads[i].index = unflatten(i, blockDim);
  block_order.resize(u64(gridDim.x) * gridDim.y * gridDim.z);
  for (u64 i = 0; i < block_order.size(); ++i) {
    block_order[i] = i;
    std::swap(block_order[i], block_order[random_below(i + 1)]);
  }
  block_starts.clear();
  launch_start = now + 1;
  for (u64 block : block_order) run_block(block);
}
