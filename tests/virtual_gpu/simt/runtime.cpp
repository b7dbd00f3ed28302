// The emulator's exported functions: those that Python calls, and those that kernels do.
// Kernels are compiled with g++'s sanitizers, whose hooks are defined here in place of libtsan.
#include <dlfcn.h>
#include <link.h>
#include <signal.h>

#include <cstring>

#include "memory.hpp"
#include "scheduler.hpp"

static thread_local volatile bool launching __attribute__((tls_model("initial-exec")));
static struct sigaction previous_actions[NSIG];

// The last resort, for what no hook sees: division by zero, or a wrecked or exhausted stack.
static void on_signal(int number) {
  if (launching) fail("%s", number == SIGFPE ? "integer division by zero" : strsignal(number));
  sigaction(number, &previous_actions[number], nullptr);
  raise(number);
}

__attribute__((constructor)) static void catch_signals() {
  static char spare[1 << 17];
  stack_t stack;
  if (!sigaltstack(nullptr, &stack) && stack.ss_flags & SS_DISABLE) {
    stack.ss_sp = spare, stack.ss_size = sizeof spare, stack.ss_flags = 0;
    sigaltstack(&stack, nullptr);
  }
  struct sigaction action = {};
  action.sa_handler = on_signal, action.sa_flags = SA_ONSTACK | SA_NODEFER;
  for (int number : {SIGSEGV, SIGBUS, SIGFPE, SIGILL})
    sigaction(number, &action, &previous_actions[number]);
}

struct Request {
  const vg_kernel* kernel;
  const Module* module;
  dim3 grid, block;
  vg_argument arguments[];
};

extern "C" {
VG_PUBLIC void vg_seed(u64 seed) { random_state = seed; }

// Fills in the address range of the library that holds `kernel`.
VG_PUBLIC void vg_locate(const vg_kernel* kernel, Module* found) {
  Dl_info library;
  dladdr(kernel, &library);
  found->begin = found->end = u64(library.dli_fbase);
  const auto* header = (const ElfW(Ehdr)*)found->begin;
  const auto* segments = (const ElfW(Phdr)*)(found->begin + header->e_phoff);
  for (int i = 0; i < header->e_phnum; ++i)
    if (segments[i].p_type == PT_LOAD)
      found->end = found->begin + segments[i].p_vaddr + segments[i].p_memsz;
}

// Returns null, or what went wrong.
VG_PUBLIC const char* vg_launch(const Request* request) {
  module = request->module, gridDim = request->grid, blockDim = request->block;
  kernel_call = request->kernel->call, kernel_arguments = request->arguments;
  map_memory(*request->kernel, request->arguments);
  if (_setjmp(abandon)) {
    launching = false;
    idle_fibers = fibers;
    return message;
  }
  launching = true;
  run_grid();
  launching = false;
  return nullptr;
}

VG_PUBLIC void vg_fail(const char* what) { fail("%s", what); }
VG_PUBLIC void vg_barrier(int line, int site) { meet_block(line, site); }
VG_PUBLIC void vg_syncwarp(unsigned mask) { meet_warp(mask, 0, 0, 0); }
VG_PUBLIC u64 vg_shuffle(unsigned mask, u64 bits, int source, int variant) {
  return meet_warp(mask, bits, source, variant);
}

#define SITE __builtin_return_address(0)
VG_PUBLIC void vg_atomic(void* p, int bytes) { check<Atomic>(p, bytes, bytes, SITE); }

#define HOOKS(n, alignment)                                                          \
  VG_PUBLIC void __tsan_read##n(void* p) { check<Read>(p, n, alignment, SITE); }     \
  VG_PUBLIC void __tsan_write##n(void* p) { check<Write>(p, n, alignment, SITE); }
HOOKS(1, 1) HOOKS(2, 2) HOOKS(4, 4) HOOKS(8, 8) HOOKS(16, 8)
VG_PUBLIC void __tsan_read_range(void* p, size_t n) { check<Read>(p, n, 1, SITE); }
VG_PUBLIC void __tsan_write_range(void* p, size_t n) { check<Write>(p, n, 1, SITE); }
VG_PUBLIC void __tsan_init() {}

// -fsanitize=bounds covers local arrays and constant tables, which the hooks above never see.
struct SourceLocation { const char* file; unsigned line; };
VG_PUBLIC void __ubsan_handle_out_of_bounds_abort(const SourceLocation* where, long index) {
  fail("out-of-bounds index %d into a fixed-size array at line %u", int(index), where->line);
}
}
