/* Longest-prefix match: a trie that takes a byte a step, and skips the bytes where nothing
 * branches.
 *
 * A slot is empty, a leaf or a reference:
 *
 *   leaf        action << 8 | rank << 1       the rank is for the daemon
 *   reference   node << 8 | byte << 1 | 1     the node is indexed by that byte of the address
 *
 * A node's head holds the bytes that lead to it, and the leaf that its reference displaced. Both
 * are loaded beside the node's slot, not before it, so a step costs one memory latency.
 *
 * IPv6 has many nodes with next to nothing in them. Their heads repeat that little, so that a
 * lookup stays among the heads, which fit the cache where the nodes do not.
 *
 * eldp/datapath/trie.py builds this.
 */
#pragma once
#include "packet.h"

#define REFERENCE 1

INLINE u64 slot_of(u64 index, const struct head *head, u64 byte, bool v6)
{
#pragma unroll
    for (int n = 0; v6 && n < RUNS; n++) {
        u64 run = *(volatile u64 *)&head->runs[n];

        if (!run)
            break;
        if (byte - (run >> 32 & 255) < run >> 40)
            return (u32)run;
    }
    return *(volatile u32 *)&entry_of(nodes, index)->slots[byte];
}

/* `high` and `low` are the address in host order, from the top. Returns an index into `actions`. */
INLINE u64 longest_match(u64 root, u64 high, u64 low, bool v6)
{
    u64 slot = *(volatile u32 *)&entry_of(nodes, root)->slots[high >> 56], best = 0;

    for (int step = 1; step < (v6 ? 16 : 4) && slot & REFERENCE; step++) {
        u64 index = slot >> 8;
        u64 shift = 56 - ((slot & 14) << 2);
        bool in_low = v6 && slot & 16;
        const struct head *head = entry_of(heads, index);
        u64 word = in_low ? low : high, fallback = *(volatile u32 *)&head->fallback;
        u64 skipped = in_low ? (high ^ head->key[0]) | (low ^ head->key[1]) >> shift >> 8
                             : (high ^ head->key[0]) >> shift >> 8;

        slot = slot_of(index, head, word >> shift & 255, v6);
        if (fallback)
            best = fallback;
        if (skipped)
            return best >> 8;
    }
    return (slot ? slot : best) >> 8;
}

INLINE u64 match_address(u64 root, const u8 *address, bool v6)
{
    if (v6)
        return longest_match(root + 1, be64(u64_at(address)), be64(u64_at(address + 8)), true);
    return longest_match(root, be64((u64)u32_at(address)), 0, false);
}
