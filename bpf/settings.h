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
#define usually(condition) __builtin_expect(!!(condition), 1)
#define rarely(condition) __builtin_expect(!!(condition), 0)

/* Hides a value's origin from the compiler, which then keeps the checks that the verifier needs. */
#define opaque(value) asm volatile("" : "+r"(value))

/* 1 or 0, for a value below 2^63. */
INLINE u64 is_zero(u64 value)
{
    opaque(value);
    value--;
    opaque(value);
    return value >> 63;
}

/* The position of the lowest bit that is set, as the number of bits below it. */
INLINE u64 lowest_bit(u64 bits)
{
    bits = ~bits & (bits - 1);
    opaque(bits);
    return __builtin_popcountll(bits);
}

/* An array is loaded as one large value and indexed directly. A lookup, even one that the kernel
 * inlines, is a call to the compiler, which then keeps all but four variables on the stack.
 * Sizes are powers of two, so a mask proves the bounds.
 */
#define mask_of(table) bpf_pseudo_fd(13, TABLE_##table)
#define entry_of(table, index)                                                                     \
    ((typeof(table.leaf) *)((u8 *)bpf_pseudo_fd(14, TABLE_##table) +                               \
                            ((index)&mask_of(table)) * ((sizeof(table.leaf) + 7) & ~7)))
