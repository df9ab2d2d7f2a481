// The part of CUDA C++ that the kernels use, for g++. scheduler.cpp supplies the `emu_` functions.
#pragma once
#include <math.h>
#include <stdlib.h>

#include <utility>

struct EmuIndex {
    unsigned x;
};
extern "C" {
__attribute__((const)) EmuIndex emu_thread(), emu_block(), emu_block_size();
int emu_barrier(int vote, int line);
const unsigned long long* emu_exchange(unsigned lanes, unsigned long long value, int line);
void emu_atomic(const void* address, unsigned long size);
}

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("emu_shared")))
#define threadIdx emu_thread()
#define blockIdx emu_block()
#define blockDim emu_block_size()

// Code that is not watched: no thread switch can fall within it.
#define EMU_INDIVISIBLE __attribute__((no_sanitize("thread"), noinline))

#define __syncthreads() ((void)emu_barrier(0, __LINE__))
#define __syncthreads_or(vote) emu_barrier(vote, __LINE__)
inline void __threadfence() { asm volatile("" ::: "memory"); }

template <typename Value>
EMU_INDIVISIBLE Value emu_shuffle(unsigned lanes, Value value, int source, int line) {
    unsigned long long bits = 0;
    __builtin_memcpy(&bits, &value, sizeof value);
    const unsigned long long* all = emu_exchange(lanes, bits, line);
    if (source >= 0 && source < 32) bits = all[source];
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}
EMU_INDIVISIBLE inline unsigned emu_ballot(unsigned lanes, bool vote, int line) { return emu_exchange(lanes, vote, line)[32]; }

#define EMU_LANE ((int)(threadIdx.x % 32))
#define __ballot_sync(lanes, vote) emu_ballot(lanes, vote, __LINE__)
#define __shfl_sync(lanes, value, source) emu_shuffle(lanes, value, source, __LINE__)
#define __shfl_up_sync(lanes, value, step) emu_shuffle(lanes, value, EMU_LANE - (step), __LINE__)
#define __shfl_down_sync(lanes, value, step) emu_shuffle(lanes, value, EMU_LANE + (step), __LINE__)
#define __shfl_xor_sync(lanes, value, step) emu_shuffle(lanes, value, EMU_LANE ^ (step), __LINE__)

#define EMU_ATOMIC(Value, name, parameters, result)          \
    EMU_INDIVISIBLE inline Value name parameters {           \
        emu_atomic(address, sizeof(Value));                  \
        Value old = *address;                                \
        *address = result;                                   \
        return old;                                          \
    }
typedef unsigned long long EmuWide;
EMU_ATOMIC(int, atomicAdd, (int* address, int value), old + value)
EMU_ATOMIC(double, atomicAdd, (double* address, double value), old + value)
EMU_ATOMIC(int, atomicMin, (int* address, int value), value < old ? value : old)
EMU_ATOMIC(int, atomicMax, (int* address, int value), value > old ? value : old)
EMU_ATOMIC(int, atomicExch, (int* address, int value), value)
EMU_ATOMIC(int, atomicCAS, (int* address, int expected, int value), old == expected ? value : old)
EMU_ATOMIC(EmuWide, atomicCAS, (EmuWide* address, EmuWide expected, EmuWide value), old == expected ? value : old)

// Only for equal types, so that a call that CUDA would resolve by converting to unsigned does not compile.
template <typename Value> Value min(Value a, Value b) { return a < b ? a : b; }
template <typename Value> Value max(Value a, Value b) { return a > b ? a : b; }
inline int __popc(unsigned word) { return __builtin_popcount(word); }
inline int __ffs(unsigned word) { return __builtin_ffs(word); }
inline int __clz(unsigned word) { return word ? __builtin_clz(word) : 32; }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }

template <typename... Parameters, size_t... Place>
EMU_INDIVISIBLE void emu_call(void (*kernel)(Parameters...), const EmuWide* slots, std::index_sequence<Place...>) {
    kernel(*(const Parameters*)&slots[Place]...);
}
template <typename... Parameters>
void emu_call(void (*kernel)(Parameters...), const EmuWide* slots) {
    emu_call(kernel, slots, std::index_sequence_for<Parameters...>());
}

#define EMU_VISIBLE extern "C" __attribute__((visibility("default")))
#define EMU_EXPORT(kernel) EMU_VISIBLE void emu_entry_##kernel(const EmuWide* slots) { emu_call(kernel, slots); }

extern "C" __attribute__((weak, visibility("hidden"))) char __start_emu_shared[], __stop_emu_shared[];
EMU_VISIBLE EMU_INDIVISIBLE void emu_shared_memory(char** range) { range[0] = __start_emu_shared, range[1] = __stop_emu_shared; }
