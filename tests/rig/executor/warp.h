// A kernel as ptx.py encodes it, and the state of the warps and blocks that run it.
#pragma once

#include <cstdint>
#include <cstring>
#include <string>
#include <vector>

using Bits = uint64_t;
using LaneSet = uint32_t;

constexpr int LANES = 32;
constexpr LaneSet ALL_LANES = ~0u;
constexpr int POISON = 0x7f;

// Something that is undefined on a GPU.
struct Fault {
    std::string what;
};

struct Random {
    uint64_t state;

    uint32_t below(uint32_t limit) {
        state = state * 6364136223846793005ULL + 1442695040888963407ULL;
        return (state >> 32) * limit >> 32;
    }
    bool one_in(uint32_t chances) { return below(chances) == 0; }
};

// Values of every type are held in 64 bits.
struct alignas(64) Register {
    Bits lane[LANES];
};

struct Step;
using Operation = void (*)(const Step&);

enum Flow : int32_t { NEXT, BRANCH, EXIT, WARP_MEETING, BLOCK_MEETING };
enum Space : int32_t { GENERIC, GLOBAL, SHARED, LOCAL };
enum Flag : int32_t { VOLATILE = 1, RESULT_UNUSED = 2, NEGATED_GUARD = 4 };

constexpr int32_t NO_OPERAND = INT32_MIN;

// An operand is a warp's register or, if negative, the constant at ~operand.
struct Instruction {
    Operation operation;
    int64_t offset;  // of an address, or the target of a branch
    int32_t operands[6];
    int32_t guard;
    Flow flow;
    Space space;
    int32_t flags;
};

struct Range {
    uint64_t start, stop;

    bool holds(uint64_t address, int size) const { return address >= start && address + size <= stop; }
};

// A warp's first registers are set when it starts.
enum SpecialRegister { THREAD_INDEX, BLOCK_INDEX, BLOCK_SIZE, GRID_SIZE, LANE_INDEX };

struct Launch {
    const Instruction* code;
    const Register* constants;
    const char* parameters;
    const Range* arrays;
    const Range* shared_variables;
    uint64_t* executions;  // of each instruction, by a warp
    uint64_t* lane_executions;
    uint64_t seed;
    int32_t array_count, shared_variable_count;
    int32_t registers, shared_bytes, local_bytes;
    int32_t blocks, threads;
    int32_t racing;
};

// Lanes of one warp that are at the same instruction.
struct Group {
    int at;
    LaneSet lanes;
};

struct Block;

struct Warp {
    Block* block;
    std::vector<Register> registers;
    std::vector<char> local;
    std::vector<Group> groups;
    LaneSet present;
    long long executed;
};

// One instruction, about to run on some lanes of a warp.
struct Step {
    const Launch& launch;
    const Instruction& instruction;
    Warp& warp;
    LaneSet lanes;

    const Bits* in(int place) const { return read(instruction.operands[place]); }
    Bits* out(int place = 0) const { return warp.registers[instruction.operands[place]].lane; }
    const Bits* read(int32_t operand) const {
        return (operand < 0 ? launch.constants[~operand] : warp.registers[operand]).lane;
    }

    template <typename Visit>
    void each_lane(Visit visit) const {
        for (LaneSet rest = lanes; rest; rest &= rest - 1) visit(__builtin_ctz(rest));
    }

    // Sets the first operand to value(lane), which may also be called for idle lanes.
    template <typename Value>
    void assign(Value value) const {
        Bits* result = out();
        const Bits active = lanes;
#pragma GCC ivdep
        for (Bits lane = 0; lane < LANES; ++lane) {
            Bits keep = ((active >> lane) & 1) - 1;
            result[lane] = (result[lane] & keep) | (value(lane) & ~keep);
        }
    }
};

inline LaneSet lanes_where(const Bits* predicate) {
    Bits set = 0;
    for (Bits lane = 0; lane < LANES; ++lane) set |= (predicate[lane] & 1) << lane;
    return set;
}
