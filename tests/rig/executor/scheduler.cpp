// Runs a launch. Blocks always start in a shuffled order.
//
// An orderly launch then runs one block at a time, and each warp as far as it can. A racing launch keeps many
// blocks going at once, switches between their warps every few instructions, and now and then lets some lanes of a
// warp run ahead of the rest, as cards since Volta may.

#include <algorithm>
#include <numeric>

#include "block.h"

namespace {

constexpr int RACING_BLOCKS = 24;
constexpr int SHUFFLED_BLOCKS = 768;  // about what a large card holds at once; it starts later ones in order
constexpr long long MOST_INSTRUCTIONS_A_WARP = 2'000'000;

enum class Pause { ENDED, AT_BARRIER, INTERRUPTED };

class Scheduler {
  public:
    explicit Scheduler(const Launch& launch) : launch(launch), random{launch.seed * 2 + 1}, order(launch.blocks) {
        std::iota(order.begin(), order.end(), 0);
        for (int left = launch.blocks; left > 1; --left)
            std::swap(order[left - 1], order[left - 1 - random.below(std::min(left, SHUFFLED_BLOCKS))]);
    }

    void run() {
        std::vector<Block> blocks(launch.racing ? std::min(launch.blocks, RACING_BLOCKS) : 1);
        for (Block& block : blocks) start(block);
        while (!ready.empty()) {
            if (launch.racing) std::swap(ready[random.below(ready.size())], ready.back());
            Warp& warp = *ready.back();
            block_index = warp.block->index;
            Pause pause = advance(warp, launch.racing ? 1 + random.below(random.one_in(4) ? 8 : 160) : INT64_MAX);
            if (warp.executed > MOST_INSTRUCTIONS_A_WARP) throw Fault{"the kernel does not end"};
            if (launch.racing) warp.block->memory.send_one(random);
            if (pause == Pause::INTERRUPTED) continue;
            ready.pop_back();
            if (pause == Pause::ENDED) --warp.block->running;
            else arrive(warp);
            move_on(*warp.block);
        }
    }

    int block_index = 0, instruction_index = 0;

  private:
    void start(Block& block) {
        block.random = &random;
        block.memory.reshuffle(random);
        block.index = order[started++];
        block.running = (launch.threads + LANES - 1) / LANES;
        block.arrived = 0;
        block.shared.assign(launch.shared_bytes, POISON);
        block.warps.resize(block.running);
        for (int first = 0; first < launch.threads; first += LANES) {
            Warp& warp = block.warps[first / LANES];
            warp.block = &block;
            warp.registers.resize(launch.registers);
            warp.local.assign(LANES * launch.local_bytes, POISON);
            warp.present = ALL_LANES >> std::max(first + LANES - launch.threads, 0);
            warp.groups.assign(1, {0, warp.present});
            warp.executed = 0;
            for (int lane = 0; lane < LANES; ++lane) {
                warp.registers[THREAD_INDEX].lane[lane] = first + lane;
                warp.registers[BLOCK_INDEX].lane[lane] = block.index;
                warp.registers[BLOCK_SIZE].lane[lane] = launch.threads;
                warp.registers[GRID_SIZE].lane[lane] = launch.blocks;
                warp.registers[LANE_INDEX].lane[lane] = lane;
            }
            ready.push_back(&warp);
        }
    }

    void arrive(Warp& warp) {
        Block& block = *warp.block;
        if (block.arrived++ && block.barrier != warp.groups[0].at)
            throw Fault{"divergent barrier: warps wait in different places"};
        block.barrier = warp.groups[0].at;
    }

    // Opens the barrier, or replaces the block, if that is due.
    void move_on(Block& block) {
        if (block.arrived < block.running) return;
        if (!block.running) {
            if (launch.racing) block.memory.fence();
            if (started < launch.blocks) start(block);
            return;
        }
        if (block.running < int(block.warps.size())) throw Fault{"divergent barrier: some threads have left"};
        const Instruction& barrier = launch.code[block.barrier];
        barrier.operation({launch, barrier, block.warps[0], ALL_LANES});
        block.arrived = 0;
        for (Warp& warp : block.warps) {
            count(warp.groups[0].at++, warp.present);
            ready.push_back(&warp);
        }
    }

    Pause advance(Warp& warp, long long budget) {
        budget = std::min(budget, MOST_INSTRUCTIONS_A_WARP + 1);
        LaneSet leaders = launch.racing && random.one_in(16) ? some_of(warp.present) : 0;
        while (!warp.groups.empty()) {
            if (budget <= 0) return Pause::INTERRUPTED;
            Group* group = next_group(warp, leaders);
            if (launch.code[group->at].flow == BLOCK_MEETING) return Pause::AT_BARRIER;
            Group running = *group;
            if (running.lanes & leaders && !is_meeting(running.at)) running.lanes &= leaders;
            group->lanes &= ~running.lanes;
            if (!group->lanes) warp.groups.erase(warp.groups.begin() + (group - warp.groups.data()));
            int executed = run_straight(warp, running, budget);
            warp.executed += executed;
            budget -= executed;
        }
        return Pause::ENDED;
    }

    LaneSet some_of(LaneSet lanes) {
        LaneSet some = lanes & random.below(ALL_LANES);
        return some ? some : lanes;
    }

    bool is_meeting(int at) const { return launch.code[at].flow >= WARP_MEETING; }

    // The group that is furthest behind goes first, which is what brings divergent lanes together again. But one
    // that has any of the `leaders` goes before the rest, so those lanes keep their lead through branches.
    Group* next_group(Warp& warp, LaneSet leaders) {
        auto rank = [&](const Group& group) { return std::pair(!(group.lanes & leaders), group.at); };
        Group* chosen = nullptr;
        for (Group& group : warp.groups) {
            if (is_meeting(group.at) && group.lanes != warp.present) continue;
            if (!chosen || rank(group) < rank(*chosen)) chosen = &group;
        }
        if (chosen) return chosen;
        instruction_index = warp.groups[0].at;
        throw Fault{"divergent barrier: lanes wait for others that never come"};
    }

    static void place(Warp& warp, Group arriving) {
        if (!arriving.lanes) return;
        auto same = std::ranges::find(warp.groups, arriving.at, &Group::at);
        if (same == warp.groups.end()) warp.groups.push_back(arriving);
        else same->lanes |= arriving.lanes;
    }

    void count(int at, LaneSet lanes) {
        launch.executions[at] += 1;
        launch.lane_executions[at] += __builtin_popcount(lanes);
    }

    // Until the group branches, must meet others or catches up with them. Returns the instructions executed.
    int run_straight(Warp& warp, Group group, long long budget) {
        int others_at = INT32_MAX;
        for (const Group& other : warp.groups)
            if (other.at > group.at) others_at = std::min(others_at, other.at);
        for (int executed = 1;; ++executed) {
            const Instruction& instruction = launch.code[instruction_index = group.at];
            Step step{launch, instruction, warp, group.lanes};
            if (instruction.guard != NO_OPERAND) {
                LaneSet passed = lanes_where(step.read(instruction.guard));
                step.lanes &= instruction.flags & NEGATED_GUARD ? ~passed : passed;
            }
            count(group.at++, step.lanes);
            bool leaves = instruction.flow == BRANCH || instruction.flow == EXIT;
            if (leaves && step.lanes) {
                if (instruction.flow == BRANCH) place(warp, {int(instruction.offset), step.lanes});
                place(warp, {group.at, group.lanes & ~step.lanes});
                return executed;
            }
            if (step.lanes) instruction.operation(step);
            if (executed >= budget || group.at == others_at || is_meeting(group.at)) {
                place(warp, group);
                return executed;
            }
        }
    }

    const Launch& launch;
    Random random;
    std::vector<int> order;
    int started = 0;
    std::vector<Warp*> ready;
};

}  // namespace

// Returns what went wrong, or null. `where` then gets the block and the instruction.
extern "C" const char* run_launch(const Launch* launch, int* where) {
    static thread_local std::string failure;
    Scheduler scheduler(*launch);
    try {
        scheduler.run();
        return nullptr;
    } catch (const Fault& fault) {
        where[0] = scheduler.block_index;
        where[1] = scheduler.instruction_index;
        return (failure = fault.what).c_str();
    }
}
