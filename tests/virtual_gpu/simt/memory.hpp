// Checks each access against the memory that the kernel may touch.
#pragma once
#include "shadow.hpp"

struct SharedArray {
  long long offset, bytes;  // the offset is from the module's anchor
  const char* name;
};

struct Module {
  u64 begin, end;  // its tables and code
  const SharedArray* arrays;
  long long count;
};

// An array argument or a shared array.
struct Extent {
  u64 begin, end;
  int argument, itemsize;
  const char* shared;  // the name, if it is a shared array
  bool writable;
  Shadow* shadow;  // null if nothing can write here
};

static std::vector<Extent> extents;
static std::vector<Shadow> shadows;
static const Module* module;

// Overlapping arguments get one shadow, so that a race through an alias is seen.
static void map_memory(const vg_kernel& kernel, const vg_argument* arguments) {
  extents.clear();
  for (int i = 0; i < kernel.count; ++i) {
    const vg_parameter p = kernel.parameters[i];
    const vg_argument a = arguments[i];
    if (p.pointer)
      extents.push_back({a.value, a.value + a.bytes, i, p.size ? p.size : 1, nullptr, !p.constant});
  }
  for (int i = 0; i < module->count; ++i) {
    const SharedArray& array = module->arrays[i];
    const u64 begin = u64(kernel.shared_anchor()) + array.offset;
    extents.push_back({begin, begin + array.bytes, -1, 1, array.name, true});
  }
  std::sort(extents.begin(), extents.end(), [](auto& a, auto& b) { return a.begin < b.begin; });
  if (shadows.size() < extents.size()) shadows.resize(extents.size());

  Shadow* shadow = shadows.data();
  for (size_t first = 0, last; first < extents.size(); first = last) {
    u64 end = extents[first].end;
    bool writable = extents[first].writable;
    for (last = first + 1; last < extents.size() && extents[last].begin < end; ++last)
      end = std::max(end, extents[last].end), writable |= extents[last].writable;
    if (!writable) continue;
    shadow->cover(extents[first].begin, end);
    for (size_t i = first; i < last; ++i) extents[i].shadow = shadow;
    ++shadow;
  }
}

static const char* describe(const Extent& e, u64 address) {
  static char text[400];
  const long long offset = address - e.begin;
  if (e.shared)
    snprintf(text, sizeof text, "shared array %.200s, byte %lld of %llu", e.shared, offset,
             e.end - e.begin);
  else
    snprintf(text, sizeof text, "%sargument %d, element %lld of %llu", e.writable ? "" : "const ",
             e.argument, offset / e.itemsize, (e.end - e.begin) / e.itemsize);
  return text;
}

[[noreturn]] static void out_of_bounds(u64 address, Access access) {
  const Extent* nearest = nullptr;
  u64 least = -1;
  for (const Extent& e : extents) {
    const u64 distance = address < e.begin ? e.begin - address : address - std::min(address, e.end);
    if (distance < least) least = distance, nearest = &e;
  }
  fail("out-of-bounds %s: %s", access_names[access],
       nearest ? describe(*nearest, address) : "the kernel has no arrays");
}

[[noreturn]] static void race(const Extent& e, u64 address, Access access, Access other, Stamp by) {
  const auto block = std::upper_bound(block_starts.begin(), block_starts.end(), u64(by.time)) - 1;
  fail("data race on %s: %s after an unordered %s by thread %d of block %llu", describe(e, address),
       access_names[access], access_names[other], int(by.thread),
       block_order[block - block_starts.begin()]);
}

template <Access access> static inline void record(const Extent& e, u64 address, u64 bytes) {
  Shadow& shadow = *e.shadow;
  while ((address | bytes) & ((1 << shadow.shift) - 1)) shadow.refine();
  const bool shared = e.shared;
  const Stamp stamp{u64(current), now};
  Cell* cell = shadow.cells + ((address - shadow.begin) >> shadow.shift);
  for (u64 n = bytes >> shadow.shift; n--; ++cell) {
    if (!ordered(cell->write, shared)) race(e, address, access, Write, cell->write);
    if (access != Read)
      if (auto by = cell->reads.unordered(shared)) race(e, address, access, Read, *by);
    if (access != Atomic)
      if (auto by = cell->atomics.unordered(shared)) race(e, address, access, Atomic, *by);
    if (access != Write && shared && cell->write.time < block_start)
      fail("uninitialised %s of %s: no write before it in this block, or a missing barrier",
           access_names[access], describe(e, address));
    if (access == Write) cell->write = stamp;
    else (access == Read ? cell->reads : cell->atomics).add(stamp, shared);
  }
}

// `site` is the calling instruction, which nearly always touches the array it touched last.
template <Access access>
static inline void check(const void* pointer, u64 bytes, u64 alignment, const void* site) {
  static unsigned short hints[4096];
  const u64 address = u64(pointer);
  if (++accesses > 1u << 30) fail("endless loop, or a wait for another thread without a barrier");
  if (address & (alignment - 1)) {
    for (const Extent& e : extents)
      if (address >= e.begin && address < e.end)
        fail("misaligned %llu-byte %s: %s", bytes, access_names[access], describe(e, address));
    fail("misaligned %llu-byte %s", bytes, access_names[access]);
  }
  if (access != Atomic && address - current_stack < stack_bytes) return;
  if (access == Read && address >= module->begin && address < module->end) return;

  const auto allows = [&](const Extent& e) {
    return address >= e.begin && address < e.end && bytes <= e.end - address &&
           (access == Read || e.writable);
  };
  unsigned short& hint = hints[u64(site) / 4 % 4096];
  if (hint >= extents.size() || !allows(extents[hint])) {
    hint = std::find_if(extents.begin(), extents.end(), allows) - extents.begin();
    if (hint == extents.size()) out_of_bounds(address, access);
  }
  if (extents[hint].shadow) record<access>(extents[hint], address, bytes);
}
