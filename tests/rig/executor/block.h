// A block, and its view of global memory.
//
// In a racing launch that view is as weak as CUDA allows. Plain loads come from the block's own cache, which other
// blocks' writes never refresh. Stores, and atomics whose result is not used, wait in a buffer and reach memory in
// any order. A block always sees its own writes, and a fence sends them all.
#pragma once

#include "warp.h"

using Update = Bits (*)(Bits old, Bits operand, Bits second_operand);

struct Write {
    char* address = nullptr;
    int size;
    Update update;
    Bits operand, second_operand;

    // Returns the old value.
    Bits apply() const {
        Bits old = 0;
        memcpy(&old, address, size);
        Bits updated = update(old, operand, second_operand);
        memcpy(address, &updated, size);
        return old;
    }
};

class WeakMemory {
  public:
    // The address to read in place of `address`.
    const char* cached(const char* address) {
        Line& line = line_for(address);
        if (line.start != line_start(address)) {
            line.start = line_start(address);
            for (int offset = 0; offset < LINE_BYTES; offset += WORD_BYTES) send_if_at(line.start + offset);
            memcpy(line.bytes, line.start, LINE_BYTES);
        }
        return line.bytes + (address - line.start);
    }

    const char* fresh(const char* address) {
        send_if_at(address);
        return address;
    }

    void write_later(const Write& write) {
        Write& slot = slot_for(write.address);
        send(slot);
        slot = write;
        forget(write.address);
    }

    Bits write_now(const Write& write) {
        send_if_at(write.address);
        Bits old = write.apply();
        if (memcmp(&old, write.address, write.size) != 0) forget(write.address);
        return old;
    }

    void send_one(Random& random) { send(waiting[random.below(SLOTS)]); }

    // Two writes that share a slot land in order. Which do must change, or two arrays could hide a race for good.
    void reshuffle(Random& random) { salt = 0x9e3779b97f4a7c15 * (2ull * random.below(1 << 30) + 1); }

    void fence() {
        for (Write& write : waiting) send(write);
        for (Line& line : lines) line.start = nullptr;
    }

  private:
    static constexpr int LINE_BYTES = 32, WORD_BYTES = 8, LINES = 251, SLOTS = 61;

    uint64_t salt = 1;

    struct Line {
        const char* start = nullptr;
        char bytes[LINE_BYTES];
    };

    static uintptr_t word_of(const char* address) { return uintptr_t(address) / WORD_BYTES; }
    static const char* line_start(const char* address) { return address - uintptr_t(address) % LINE_BYTES; }
    Line& line_for(const char* address) { return lines[uintptr_t(address) / LINE_BYTES % LINES]; }
    Write& slot_for(const char* address) { return waiting[(word_of(address) * salt >> 32) % SLOTS]; }

    static void send(Write& write) {
        if (write.address) write.apply();
        write.address = nullptr;
    }
    void send_if_at(const char* address) {
        Write& slot = slot_for(address);
        if (word_of(slot.address) == word_of(address)) send(slot);
    }
    void forget(const char* address) {
        Line& line = line_for(address);
        if (line.start == line_start(address)) line.start = nullptr;
    }

    Line lines[LINES];
    Write waiting[SLOTS];
};

struct Block {
    Random* random;
    int index;
    std::vector<Warp> warps;
    std::vector<char> shared;
    WeakMemory memory;
    int running;  // warps that have not ended
    int arrived;  // at the barrier
    int barrier;  // its instruction
};

// Defined in instructions.cpp. Null if there is no such operation.
extern "C" Operation find_operation(const char* name);
