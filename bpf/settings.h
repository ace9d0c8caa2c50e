/* The two kinds of constant: those fixed when the daemon compiles, and when it loads. */
#pragma once

/* Compiled in with -D (eldp/datapath/settings.py), so that an unused feature costs nothing:
 *
 *   ERLD, MSD      as in [node]
 *   ELC            whether an ELI on top is popped or dropped
 *   PIPE           the pipe TTL model, or else the uniform one
 *   HASH_PAYLOAD   whether a packet with no EL in reach is hashed by its IP flow
 *   TC_PLANE0..2   bit n of plane k is bit k of the TC for DSCP n
 *   ADAPTIVE       whether load is counted by bucket
 *   SLID_BITS      how many of an EL's top bits name a slice
 *   SPI_BIT, MARK_BIT, SAMPLE_BIT
 *                  masks within an EL's TTL field; 0 turns that use off
 *   MARK_PERIOD    nanoseconds for which the mark keeps its colour
 *   SAMPLE_INTERVAL   one packet in this many is sampled
 *   PSEUDOWIRES, P2MP whether there are such services
 */

/* Patched into the instructions at load (eldp/datapath/linker.py). One compilation serves every
 * value, and the verifier still removes the branches that they rule out.
 */
enum linked {
    LINKED_FLOW_SEED,
    LINKED_PATH_SEED,
    LINKED_PUNT_INTERVAL, /* nanoseconds */
    LINKED_EPOCH,         /* the time of day, less the monotonic clock */
    LINKED_TRACING,       /* set in the copy that answers `eldp explain` */
};

/* A 64-bit load, marked by a source register number that means nothing to the kernel. */
#define linked(name) bpf_pseudo_fd(15, LINKED_##name)

#define INLINE static inline __attribute__((always_inline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* Hides a value's origin from the compiler, which then keeps the checks that the verifier needs. */
#define barrier_var(value) asm volatile("" : "+r"(value))

/* Ends the program on the spot. A `return` would lead every way out through one shared tail. */
INLINE void end_with(u64 action)
{
    asm volatile("r0 = %0; exit" : : "ri"(action));
    __builtin_unreachable();
}

/* 1 or 0, for a value below 2^63. */
INLINE u64 is_zero(u64 value)
{
    barrier_var(value);
    value--;
    barrier_var(value);
    return value >> 63;
}

/* In one jump. Left to itself, the compiler uses a comparison that takes no constant. */
INLINE bool is_within(u64 value, u64 least, u64 most)
{
    value -= least;
    barrier_var(value);
    return likely(value <= most - least);
}

/* The position of the lowest bit that is set, as the number of bits below it. */
INLINE u64 lowest_bit(u64 bits)
{
    bits = ~bits & (bits - 1);
    barrier_var(bits);
    return __builtin_popcountll(bits);
}

/* An array is loaded as one large value and indexed directly. A lookup, even one that the kernel
 * inlines, is a call to the compiler, which then keeps all but four variables on the stack.
 */
#define base_of(table) ((u8 *)bpf_pseudo_fd(14, TABLE_##table))
#define stride_of(table) ((sizeof(table.leaf) + 7) & ~7)
#define entry_at(table, offset) ((typeof(table.leaf) *)(base_of(table) + (offset)))
#define entry_of(table, index) entry_at(table, index_in(table, index, 0) * stride_of(table))

#define PLACEHOLDER 0x7e1d0000 /* marks an operand that the linker fills in */

/* Sizes are powers of two, so a mask proves the bounds. This keeps the bits of an index that starts
 * at bit `from` of `word`, where they are.
 */
#define index_in(table, word, from)                                                                \
    ({                                                                                             \
        u64 kept = (word);                                                                         \
        asm("%0 &= %1" : "+r"(kept) : "i"(PLACEHOLDER | (from) << 8 | TABLE_##table));             \
        kept;                                                                                      \
    })

/* With index_in(), this takes an index out of a word and scales it in one shift. */
INLINE u64 moved(u64 word, int from, int to)
{
    return from > to ? word >> (from - to) : word << (to - from);
}
