// Runs a kernel's blocks one after another, in a shuffled order, with each thread a fibre that is resumed at random.
//
// Kernels are compiled with -fsanitize=thread but linked against this file, not the sanitizer's runtime. So every
// load and store calls in here first, where it is checked against the launch's arrays, and may switch threads.

#include <dlfcn.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include <numeric>
#include <vector>

namespace {

typedef unsigned long long Wide;
constexpr int MOST_THREADS = 1024, STACK_BYTES = 32 * 1024 + 192, ACCESSES_A_SWITCH = 64, POISON = 0x7f;
constexpr long long MOST_SWITCHES_A_BLOCK = 200'000'000;

struct Range {
    char *start, *stop;
    bool holds(const void* address, size_t size) const { return address >= start && (const char*)address + size <= stop; }
};

// Threads that wait for each other: a warp, or a block. Values are double-buffered, since one thread may
// reach the next meeting before another has read the last. Entry 32 is the ballot.
struct Meeting {
    int arrived, line, round;
    Wide values[2][33];
};

alignas(64) char stacks[MOST_THREADS][STACK_BYTES];
jmp_buf fibres[MOST_THREADS], launcher;
int fibres_made, current, threads, unfinished, until_switch;
unsigned block;
long long switches;
std::vector<int> runnable;
Meeting warps[MOST_THREADS / 32], barrier;
void (*entry)(const Wide*);
const Wide* slots;
std::vector<Range> arrays;
Range shared;
Wide random_state;
char failure[200];

unsigned random_below(unsigned limit) {
    random_state = random_state * 6364136223846793005ULL + 1442695040888963407ULL;
    return (random_state >> 32) * limit >> 32;
}

[[noreturn]] void fail(const char* what, int line = 0) {
    snprintf(failure, sizeof failure, line ? "%s (block %u, thread %d, line %d)" : "%s (block %u, thread %d)", what, block, current, line);
    fibres_made = 0;  // they are stuck in the middle of the kernel
    _longjmp(launcher, 1);
}

[[noreturn]] void run_another() {
    if (runnable.empty() && unfinished) fail("divergent barrier: some threads wait for others that never come");
    if (runnable.empty()) _longjmp(launcher, 1);
    if (++switches > MOST_SWITCHES_A_BLOCK) fail("the block does not end");
    std::swap(runnable[random_below(runnable.size())], runnable.back());
    current = runnable.back();
    runnable.pop_back();
    _longjmp(fibres[current], 1);
}

void suspend() {
    if (!_setjmp(fibres[current])) run_another();
}

void yield() {
    runnable.push_back(current);
    suspend();
}

void fibre() {
    if (!_setjmp(fibres[current])) _longjmp(launcher, 1);
    for (;;) {
        entry(slots);
        --unfinished;
        suspend();
    }
}

void make_fibres() {
    for (; fibres_made < threads; ++fibres_made) {
        static ucontext_t context;
        getcontext(&context);
        context.uc_stack = {stacks[fibres_made], 0, STACK_BYTES};
        makecontext(&context, fibre, 0);
        current = fibres_made;
        if (!_setjmp(launcher)) setcontext(&context);
    }
}

const Wide* meet(Meeting& meeting, int first, int members, Wide value, int line) {
    Wide* values = meeting.values[meeting.round];
    if (!meeting.arrived++) meeting.line = line, values[32] = 0;
    if (meeting.line != line) fail("divergent barrier: threads wait in different places", line);
    values[current % 32] = value;
    values[32] |= Wide(value != 0) << current % 32;
    if (meeting.arrived == members) {
        meeting.arrived = 0, meeting.round ^= 1;
        for (int thread = first; thread < first + members; ++thread) runnable.push_back(thread);
    }
    suspend();
    return values;
}

bool is_constant(const void* address) {
    Dl_info found, kernels;
    return dladdr(address, &found) && dladdr((void*)entry, &kernels) && found.dli_fbase == kernels.dli_fbase &&
           (!shared.start || address < shared.start);
}

void check(const void* address, size_t size, bool writes) {
    if (shared.holds(address, size)) return;
    for (const Range& array : arrays)
        if (array.holds(address, size)) return;
    if (writes || !is_constant(address)) fail(writes ? "out-of-bounds write" : "out-of-bounds read");
}

inline void access(const void* address, size_t size, bool writes) {
    if (size_t((const char*)address - stacks[current]) < STACK_BYTES) return;
    check(address, size, writes);
    if (--until_switch > 0) return;
    until_switch = 1 + random_below(2 * ACCESSES_A_SWITCH);
    yield();
}

void run_block() {
    if (shared.start) memset(shared.start, POISON, shared.stop - shared.start);
    runnable.resize(unfinished = threads);
    std::iota(runnable.begin(), runnable.end(), 0);
    switches = 0;
    if (!_setjmp(launcher)) run_another();
}

}  // namespace

extern "C" {

unsigned emu_thread() { return current; }
unsigned emu_block() { return block; }
unsigned emu_block_size() { return threads; }
int emu_barrier(int vote, int line) { return meet(barrier, 0, threads, vote, line)[32] != 0; }

const Wide* emu_exchange(unsigned lanes, Wide value, int line) {
    if (lanes != ~0u) fail("only whole-warp operations are emulated", line);
    return meet(warps[current / 32], current / 32 * 32, 32, value, line);
}

void emu_atomic(const void* address, size_t size) {
    check(address, size, true);
    yield();
}

#define HOOKS(size)                                                                \
    void __tsan_read##size(void* address) { access(address, size, false); }        \
    void __tsan_write##size(void* address) { access(address, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* address, size_t size) { access(address, size, false); }
void __tsan_write_range(void* address, size_t size) { access(address, size, true); }
void __tsan_init() {}
void __ubsan_handle_out_of_bounds(void*, void*) { fail("out-of-bounds index into a shared or local array"); }

// Returns what went wrong, or an empty string. `ranges` has the shared memory first, and then the arrays.
const char* emu_launch(void (*kernel)(const Wide*), const Wide* arguments, const Range* ranges, int range_count,
                       unsigned blocks, int block_size, Wide seed) {
    entry = kernel, slots = arguments, threads = block_size, random_state = seed, failure[0] = 0, until_switch = 1;
    shared = ranges[0];
    arrays.assign(ranges + 1, ranges + range_count);
    memset(warps, 0, sizeof warps);
    barrier = {};
    make_fibres();

    std::vector<unsigned> order(blocks);
    std::iota(order.begin(), order.end(), 0);
    for (unsigned i = blocks; i > 1; --i) std::swap(order[i - 1], order[random_below(i)]);
#ifdef __SSE__
    unsigned modes = _mm_getcsr();
    _mm_setcsr(modes | 0x8040);  // flush denormals, as CuPy's kernels do
#endif
    for (unsigned i = 0; i < blocks && !failure[0]; ++i) block = order[i], run_block();
#ifdef __SSE__
    _mm_setcsr(modes);
#endif
    return failure;
}
}
