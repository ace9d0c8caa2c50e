/* Longest-prefix match: a trie that takes a byte a step.
 *
 * A slot is empty, a leaf or a reference:
 *
 *   leaf        action << 8 | rank << 1       the rank is for the daemon
 *   reference   node << 8 | byte << 1 | 1     the node is indexed by that byte of the address
 *
 * A node's head holds the leaf that its reference displaced, for the addresses that find nothing.
 *
 * IPv6 is long and sparse, so its references skip the bytes where nothing branches, and a head also
 * holds the bytes that lead to it. Where a node has next to nothing in it, its head repeats that
 * little: a lookup then stays among the heads, which fit the cache where the nodes do not.
 *
 * eldp/datapath/trie.py builds this.
 */
#pragma once
#include "packet.h"

#define REFERENCE 1

/* Of IPv6 nodes below the root. In line, a longer way finds no route, and so starts over. */
#define LEVELS (IN_LINE ? 7 : 15)

INLINE u64 slot_at(u64 node, u64 byte)
{
    return READ_ONCE(entry_of(nodes, node)->slots[byte]);
}

INLINE u64 slot_below(u64 reference, u64 byte)
{
    u8 *column = base_of(nodes) + byte * sizeof(u32);

    barrier_var(column); /* so that the byte is added while the reference is waited for */
    return READ_ONCE(u32_at(column + index_in(nodes, reference << 2, 10)));
}

/* What was found below a reference, or else the leaf that the reference displaced. */
INLINE u64 or_fallback(u64 found, u64 reference)
{
    return likely(found) ? found : READ_ONCE(entry_of(heads, reference >> 8)->fallback);
}

/* Written out, since a loop would keep the way back on the stack. */
INLINE u64 match_ipv4(u64 root, const u8 *address)
{
    u64 first = slot_below(root << 8, address[0]);

    if (!(first & REFERENCE))
        return first >> 8;

    u64 second = slot_below(first, address[1]);

    if (second & REFERENCE) {
        u64 third = slot_below(second, address[2]);

        if (third && !(third & REFERENCE))
            return third >> 8;
        if (third)
            third = or_fallback(slot_below(third, address[3]), third);
        second = or_fallback(third, second);
    }
    return or_fallback(second, first) >> 8;
}

INLINE u64 sparse_slot_at(u64 node, const struct head *head, u64 byte)
{
#pragma unroll
    for (int n = 0; n < RUNS; n++) {
        u64 run = READ_ONCE(head->runs[n]);

        if (!run)
            break;
        if (byte - (run >> 32 & 255) < run >> 40)
            return (u32)run;
    }
    return slot_at(node, byte);
}

/* An IPv6 lookup under way. */
struct descent {
    u64 high, low; /* the address */
    u64 slot;
    u64 best; /* the last leaf that a reference displaced */
};

INLINE struct descent start_descent(u64 root, const u8 *address)
{
    u64 high = be64(u64_at(address));

    /* The IPv6 root follows the IPv4 one. */
    return (struct descent){high, be64(u64_at(address + 8)), slot_at(root + 1, high >> 56),
                            unknown_zero()};
}

/* Follows a reference. False if the bytes that it skips are not the address's. */
INLINE bool descend(struct descent *at)
{
    u64 node = at->slot >> 8, shift = 56 - ((at->slot & 14) << 2);
    bool in_low = at->slot & 16;
    const struct head *head = entry_of(heads, node);
    u64 word = in_low ? at->low : at->high, fallback = READ_ONCE(head->fallback);
    u64 skipped = in_low ? (at->high ^ head->key[0]) | (at->low ^ head->key[1]) >> shift >> 8
                         : (at->high ^ head->key[0]) >> shift >> 8;
    u64 byte = word >> shift & 255;

    at->slot = IN_LINE ? sparse_slot_at(node, head, byte) : slot_at(node, byte);
    if (fallback)
        at->best = fallback;
    if (skipped)
        at->slot = 0;
    return !skipped;
}

/* Returns an index into `actions`. */
INLINE u64 match_address(u64 root, const u8 *address, bool v6)
{
    if (!v6)
        return match_ipv4(root, address);

    struct descent at = start_descent(root, address);

    for (u64 level = 0; at.slot & REFERENCE; level++) {
        if (unlikely(level == LEVELS))
            return 0;
        if (!descend(&at))
            break;
    }
    return (at.slot ?: at.best) >> 8;
}

SUBPROGRAM u64 descend_once(u32 turn)
{
    struct descent *at = this_scratch();

    return !at || !(at->slot & REFERENCE) || !descend(at);
}

/* The same in a trie that few packets meet. It is slower, and costs the verifier far less. */
INLINE u64 match_aside(struct core *core, u64 root, const u8 *address, bool v6)
{
    struct descent *at = scratch_of(core);

    if (!v6)
        return match_ipv4(root, address);
    *at = start_descent(root, address);
    repeat(LEVELS, descend_once);
    return (at->slot ?: at->best) >> 8;
}
