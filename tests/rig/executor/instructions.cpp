// What each PTX instruction does, by the names that ptx.py gives: the opcode, its meaningful modifiers and its types.

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <map>
#include <type_traits>

#include "block.h"

namespace {

std::map<std::string, Operation> operations;

// ---- Types: how a value is taken from a register's bits, and put back.

template <typename Number>
struct Integer {
    using Value = Number;
    static std::string name() { return (std::is_signed_v<Value> ? ".s" : ".u") + std::to_string(8 * sizeof(Value)); }
    static Value get(Bits bits) { return Value(bits); }
    static Bits put(Value value) { return Bits(value); }
};

struct Predicate {
    using Value = Bits;
    static std::string name() { return ".pred"; }
    static Value get(Bits bits) { return bits & 1; }
    static Bits put(Value value) { return value & 1; }
};

template <bool flushes>
struct Float {
    using Value = float;
    static std::string name() { return flushes ? ".ftz.f32" : ".f32"; }
    static uint32_t flushed(uint32_t bits) { return flushes && !(bits & 0x7f800000) ? bits & 0x80000000 : bits; }
    static Value get(Bits bits) { return std::bit_cast<float>(flushed(bits)); }
    static Bits put(Value value) { return flushed(std::bit_cast<uint32_t>(value)); }
};

struct Double {
    using Value = double;
    static std::string name() { return ".f64"; }
    static Value get(Bits bits) { return std::bit_cast<double>(bits); }
    static Bits put(Value value) { return std::bit_cast<Bits>(value); }
};

template <typename... Type>
struct Types {
    template <typename Define>
    static void each(Define define) { (define(Type()), ...); }
};

using U8 = Integer<uint8_t>;
using U16 = Integer<uint16_t>;
using U32 = Integer<uint32_t>;
using U64 = Integer<uint64_t>;
using S8 = Integer<int8_t>;
using S16 = Integer<int16_t>;
using S32 = Integer<int32_t>;
using S64 = Integer<int64_t>;
using Integers = Types<U16, U32, U64, S16, S32, S64>;
using StoredIntegers = Types<U8, U16, U32, U64, S8, S16, S32, S64>;
using Floats = Types<Float<false>, Float<true>, Double>;

// ---- Arithmetic

// An instruction that sets its first operand to a function of the others, which have the types `In`.
template <typename Out, typename... In, typename Function>
void define(const std::string& name, Function) {
    operations[name] = [](const Step& step) {
        [&]<size_t... place>(std::index_sequence<place...>) {
            const Bits* inputs[] = {step.in(place + 1)...};
            step.assign([=](Bits lane) { return Out::put(Function()(In::get(inputs[place][lane])...)); });
        }(std::index_sequence_for<In...>());
    };
}

template <typename T>
void define_comparison(const std::string& relation, auto holds) {
    define<Predicate, T, T>("setp." + relation + T::name(), holds);
}

template <typename T>
void define_orderings() {
    using V = T::Value;
    define_comparison<T>("eq", [](V a, V b) { return a == b; });
    define_comparison<T>("ne", [](V a, V b) { return (a < b) | (a > b); });
    define_comparison<T>("lt", [](V a, V b) { return a < b; });
    define_comparison<T>("le", [](V a, V b) { return a <= b; });
    define_comparison<T>("gt", [](V a, V b) { return a > b; });
    define_comparison<T>("ge", [](V a, V b) { return a >= b; });
}

template <typename T>
void define_integer_arithmetic(T) {
    using V = T::Value;
    using Twice = std::conditional_t<std::is_signed_v<V>, __int128, unsigned __int128>;
    using Wide = Integer<std::conditional_t<std::is_signed_v<V>, int64_t, uint64_t>>;
    constexpr unsigned WIDTH = 8 * sizeof(V);
    const std::string type = T::name();

    define<T, T, T>("add" + type, [](V a, V b) { return Bits(a) + b; });
    define<T, T, T>("sub" + type, [](V a, V b) { return Bits(a) - b; });
    define<T, T, T>("mul.lo" + type, [](V a, V b) { return Bits(a) * b; });
    define<T, T, T>("mul.hi" + type, [](V a, V b) { return Twice(a) * b >> WIDTH; });
    define<Wide, T, T>("mul.wide" + type, [](V a, V b) { return Bits(a) * b; });
    define<T, T, T, T>("mad.lo" + type, [](V a, V b, V c) { return Bits(a) * b + c; });
    define<Wide, T, T, Wide>("mad.wide" + type, [](V a, V b, Bits c) { return Bits(a) * b + c; });
    // A GPU does not trap where the host would.
    define<T, T, T>("div" + type, [](V a, V b) -> V { return b == 0 ? -1 : b < 0 && b == V(-1) ? -a : a / b; });
    define<T, T, T>("rem" + type, [](V a, V b) -> V { return b == 0 ? -1 : b < 0 && b == V(-1) ? 0 : a % b; });
    define<T, T>("neg" + type, [](V a) { return -Bits(a); });
    define<T, T>("abs" + type, [](V a) { return a < 0 ? -Bits(a) : Bits(a); });
    define<T, T, T>("min" + type, [](V a, V b) { return a < b ? a : b; });
    define<T, T, T>("max" + type, [](V a, V b) { return a > b ? a : b; });
    define<T, T, U32>("shl" + type, [](V a, Bits by) { return by < WIDTH ? Bits(a) << by : 0; });
    define<T, T, U32>("shr" + type, [](V a, Bits by) -> V { return by < WIDTH ? a >> by : a < 0 ? -1 : 0; });
    define_orderings<T>();
}

template <typename T>
void define_float_arithmetic(T) {
    using V = T::Value;
    const std::string type = T::name();
    define<T, T, T>("add" + type, [](V a, V b) { return a + b; });
    define<T, T, T>("sub" + type, [](V a, V b) { return a - b; });
    define<T, T, T>("mul" + type, [](V a, V b) { return a * b; });
    define<T, T, T>("div" + type, [](V a, V b) { return a / b; });
    define<T, T, T, T>("fma" + type, [](V a, V b, V c) { return std::fma(a, b, c); });
    define<T, T>("rcp" + type, [](V a) { return 1 / a; });
    define<T, T>("sqrt" + type, [](V a) { return std::sqrt(a); });
    define<T, T>("neg" + type, [](V a) { return -a; });
    define<T, T>("abs" + type, [](V a) { return std::fabs(a); });
    define<T, T, T>("min" + type, [](V a, V b) { return std::fmin(a, b); });
    define<T, T, T>("max" + type, [](V a, V b) { return std::fmax(a, b); });
    define<T, T, T>("copysign" + type, [](V sign, V size) { return std::copysign(size, sign); });
    define_orderings<T>();
    // These also hold if either side is NaN.
    define_comparison<T>("equ", [](V a, V b) { return !((a < b) | (a > b)); });
    define_comparison<T>("neu", [](V a, V b) { return a != b; });
    define_comparison<T>("ltu", [](V a, V b) { return !(a >= b); });
    define_comparison<T>("leu", [](V a, V b) { return !(a > b); });
    define_comparison<T>("gtu", [](V a, V b) { return !(a <= b); });
    define_comparison<T>("geu", [](V a, V b) { return !(a < b); });
    define_comparison<T>("nan", [](V a, V b) { return (a != a) | (b != b); });
    define_comparison<T>("num", [](V a, V b) { return (a == a) & (b == b); });
}

template <typename T>
void define_logic(T) {
    using V = T::Value;
    define<T, T, T>("and" + T::name(), [](V a, V b) { return a & b; });
    define<T, T, T>("or" + T::name(), [](V a, V b) { return a | b; });
    define<T, T, T>("xor" + T::name(), [](V a, V b) { return a ^ b; });
    define<T, T>("not" + T::name(), [](V a) { return ~a; });
}

Bits field_mask(Bits start, Bits length) {
    Bits ones = length >= 64 ? ~0ULL : (1ULL << length) - 1;
    return start >= 64 ? 0 : ones << start;
}

template <typename T>
void define_bit_fields(T) {
    using V = T::Value;
    define<U32, T>("popc" + T::name(), [](V a) { return std::popcount(a); });
    define<U32, T>("clz" + T::name(), [](V a) { return std::countl_zero(a); });
    define<U32, T>("bfind.shiftamt" + T::name(), [](V a) { return a ? std::countl_zero(a) : -1; });
    define<T, T>("brev" + T::name(), [](V a) {
        V reversed = 0;
        for (size_t bit = 0; bit < 8 * sizeof(V); ++bit) reversed = (reversed << 1) | ((a >> bit) & 1);
        return reversed;
    });
    define<T, T, U8, U8>("bfe" + T::name(), [](V a, Bits start, Bits length) {
        return (a & field_mask(start, length)) >> (start % 64);
    });
    define<T, T, T, U8, U8>("bfi" + T::name(), [](V field, V base, Bits start, Bits length) {
        Bits mask = field_mask(start, length);
        return (base & ~mask) | ((Bits(field) << (start % 64)) & mask);
    });
}

void define_moves() {
    define<U64, U64>("mov", [](Bits a) { return a; });
    define<U64, U64, U64, Predicate>("selp", [](Bits a, Bits b, Bits first) { return first ? a : b; });
    define<U64, U32, U32>("pack.u64", [](Bits low, Bits high) { return low | (high << 32); });
    define<U32, U16, U16>("pack.u32", [](Bits low, Bits high) { return low | (high << 16); });
}

// ---- Conversions

template <typename To>
To saturated(double value) {
    if constexpr (std::is_integral_v<To>) {
        if (value != value) return 0;
        if (value >= double(std::numeric_limits<To>::max())) return std::numeric_limits<To>::max();
        if (value <= double(std::numeric_limits<To>::min())) return std::numeric_limits<To>::min();
    }
    return To(value);
}

template <typename To, typename From>
void define_conversion(To, From) {
    using Result = To::Value;
    using V = From::Value;
    const std::string types = To::name() + From::name();
    if constexpr (std::is_integral_v<V> || std::is_floating_point_v<Result>)
        define<To, From>("cvt" + types, [](V a) { return Result(a); });
    if constexpr (std::is_floating_point_v<V>) {
        define<To, From>("cvt.rzi" + types, [](V a) { return saturated<Result>(std::trunc(a)); });
        define<To, From>("cvt.rni" + types, [](V a) { return saturated<Result>(std::nearbyint(a)); });
        define<To, From>("cvt.rmi" + types, [](V a) { return saturated<Result>(std::floor(a)); });
        define<To, From>("cvt.rpi" + types, [](V a) { return saturated<Result>(std::ceil(a)); });
    }
}

// ---- Memory. A generic address tells its space by these bits, which no host address has.

constexpr Bits SHARED_WINDOW = 1ULL << 62, LOCAL_WINDOW = 1ULL << 61;

// Checks the addresses of one instruction. They mostly lie in one array, so the last is tried first.
class Addresses {
  public:
    Addresses(const Step& step, int place, int size, const char* verb)
        : step(step), base(step.in(place)), size(size), verb(verb) {}

    char* of(int lane) {
        Bits address = base[lane] + step.instruction.offset;
        space = step.instruction.space;
        if (space == GENERIC) {
            space = address & SHARED_WINDOW ? SHARED : address & LOCAL_WINDOW ? LOCAL : GLOBAL;
            address &= ~(SHARED_WINDOW | LOCAL_WINDOW);
        }
        if (address & (size - 1)) throw Fault{std::string("misaligned ") + verb};
        const Launch& launch = step.launch;
        if (space == GLOBAL) {
            check(address, launch.arrays, launch.array_count, "global");
            return reinterpret_cast<char*>(address);
        }
        address = uint32_t(address);
        if (space == SHARED) {
            check(address, launch.shared_variables, launch.shared_variable_count, "shared");
            return &step.warp.block->shared[address];
        }
        Range own{0, Bits(launch.local_bytes)};
        check(address, &own, 1, "local");
        return &step.warp.local[lane * launch.local_bytes + address];
    }

    // Whether the last address is one that other blocks may see differently.
    bool weak() const { return space == GLOBAL && step.launch.racing; }

  private:
    void check(Bits address, const Range* ranges, int count, const char* memory) {
        if (last.holds(address, size)) return;
        for (int i = 0; i < count; ++i) {
            last = ranges[i];
            if (last.holds(address, size)) return;
        }
        throw Fault{std::string("out-of-bounds ") + verb + " of " + memory + " memory"};
    }

    const Step& step;
    const Bits* base;
    const int size;
    const char* verb;
    Space space = GENERIC;
    Range last{0, 0};
};

template <typename T>
Bits value_at(const char* address) {
    typename T::Value value;
    memcpy(&value, address, sizeof value);
    return T::put(value);
}

template <typename T>
void load(const Step& step) {
    Addresses addresses(step, 1, sizeof(typename T::Value), "read");
    WeakMemory& memory = step.warp.block->memory;
    Bits* result = step.out();
    step.each_lane([&](int lane) {
        const char* address = addresses.of(lane);
        if (addresses.weak()) address = step.instruction.flags & VOLATILE ? memory.fresh(address) : memory.cached(address);
        result[lane] = value_at<T>(address);
    });
}

// Stores and atomics. The operands are the result, the address and up to two values. Lanes go in no fixed order.
template <typename T, typename Function>
void update(const Step& step) {
    constexpr int SIZE = sizeof(typename T::Value);
    Update function = [](Bits old, Bits a, Bits b) { return T::put(Function()(T::get(old), T::get(a), T::get(b))); };
    Addresses addresses(step, 1, SIZE, "write");
    Block& block = *step.warp.block;
    const Bits *first = step.in(2), *second = step.in(3);
    bool wants_old = !(step.instruction.flags & RESULT_UNUSED);
    int scramble = step.launch.racing ? block.random->below(LANES) : 0;
    for (int turn = 0; turn < LANES; ++turn) {
        int lane = turn ^ scramble;
        if (!((step.lanes >> lane) & 1)) continue;
        Write write{addresses.of(lane), SIZE, function, first[lane], second[lane]};
        if (wants_old) step.out()[lane] = addresses.weak() ? block.memory.write_now(write) : write.apply();
        else if (addresses.weak()) block.memory.write_later(write);
        else write.apply();
    }
}

template <typename T, typename Function>
void define_update(const std::string& name, Function) {
    operations[name + T::name()] = update<T, Function>;
}

template <typename T>
void define_transfers(T) {
    using V = T::Value;
    operations["ld" + T::name()] = load<T>;
    operations["ld.param" + T::name()] = [](const Step& step) {
        Bits value = value_at<T>(step.launch.parameters + step.in(1)[0] + step.instruction.offset);
        step.assign([=](Bits) { return value; });
    };
    define_update<T>("st", [](V, V value, V) { return value; });
}

template <typename T>
void define_atomics(T) {
    using V = T::Value;
    define_update<T>("atom.add", [](V old, V value, V) { return old + value; });
    if constexpr (std::is_integral_v<V>) {
        define_update<T>("atom.min", [](V old, V value, V) { return std::min(old, value); });
        define_update<T>("atom.max", [](V old, V value, V) { return std::max(old, value); });
        define_update<T>("atom.and", [](V old, V value, V) { return old & value; });
        define_update<T>("atom.or", [](V old, V value, V) { return old | value; });
        define_update<T>("atom.exch", [](V, V value, V) { return value; });
        define_update<T>("atom.cas", [](V old, V expected, V value) { return old == expected ? value : old; });
    }
}

void define_spaces() {
    define<U64, U64>("cvta.shared", [](Bits offset) { return offset | SHARED_WINDOW; });
    define<U64, U64>("cvta.local", [](Bits offset) { return offset | LOCAL_WINDOW; });
    define<U64, U64>("cvta.to", [](Bits address) { return address & ~(SHARED_WINDOW | LOCAL_WINDOW); });
    operations["membar"] = [](const Step& step) { step.warp.block->memory.fence(); };
    operations["trap"] = [](const Step&) { throw Fault{"trap"}; };
}

// ---- Meetings. The scheduler runs these only once every lane has arrived.

void require_whole_warp(const Step& step, int place) {
    if (LaneSet(step.in(place)[0]) != ALL_LANES) throw Fault{"only whole-warp meetings are simulated"};
}

// The operands are the result, whether the source lane exists, the value, the distance, the limits and the members.
template <typename Source>
void define_shuffle(const std::string& mode, Source) {
    operations["shfl.sync." + mode + ".u32"] = [](const Step& step) {
        require_whole_warp(step, 5);
        if (step.in(4)[0] >> 8) throw Fault{"only whole-warp shuffles are simulated"};
        Register values;
        memcpy(values.lane, step.in(2), sizeof values);
        const Bits* distances = step.in(3);
        Bits *result = step.out(), *found = step.out(1);
        for (int lane = 0; lane < LANES; ++lane) {
            unsigned source = Source()(lane, int(distances[lane] % LANES));
            result[lane] = values.lane[source < LANES ? source : lane];
            found[lane] = source < LANES;
        }
    };
}

void define_meetings() {
    define_shuffle("up", [](int lane, int by) { return lane - by; });
    define_shuffle("down", [](int lane, int by) { return lane + by; });
    define_shuffle("bfly", [](int lane, int by) { return lane ^ by; });
    define_shuffle("idx", [](int, int source) { return source; });
    operations["vote.sync.ballot.u32"] = [](const Step& step) {
        require_whole_warp(step, 2);
        Bits votes = lanes_where(step.in(1));
        step.assign([=](Bits) { return votes; });
    };
    operations["bar.warp.sync"] = [](const Step& step) { require_whole_warp(step, 0); };
    // A block's meeting runs once, for all its warps.
    operations["bar.sync"] = [](const Step&) {};
    operations["bar.red.or.pred"] = [](const Step& step) {
        auto own = [&](Warp& warp) { return Step{step.launch, step.instruction, warp, warp.present}; };
        Bits any = 0;
        for (Warp& warp : step.warp.block->warps) any |= (lanes_where(own(warp).in(2)) & warp.present) != 0;
        for (Warp& warp : step.warp.block->warps) own(warp).assign([=](Bits) { return any; });
    };
}

void define_all() {
    Integers::each([](auto type) { define_integer_arithmetic(type); });
    Floats::each([](auto type) { define_float_arithmetic(type); });
    Types<Predicate, U16, U32, U64>::each([](auto type) { define_logic(type); });
    Types<U32, U64>::each([](auto type) { define_bit_fields(type); });
    using Convertible = Types<U8, U16, U32, U64, S8, S16, S32, S64, Float<false>, Float<true>, Double>;
    Convertible::each([](auto to) { Convertible::each([=](auto from) { define_conversion(to, from); }); });
    StoredIntegers::each([](auto type) { define_transfers(type); });
    Types<U32, S32, U64, S64, Float<false>, Double>::each([](auto type) { define_atomics(type); });
    define<Double, Double>("cvt.sat.f64.f64", [](double a) { return a > 0 ? std::fmin(a, 1.0) : 0.0; });
    define_moves();
    define_spaces();
    define_meetings();
}

}  // namespace

extern "C" Operation find_operation(const char* name) {
    if (operations.empty()) define_all();
    auto found = operations.find(name);
    return found == operations.end() ? nullptr : found->second;
}
