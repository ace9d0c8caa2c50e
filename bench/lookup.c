/* One longest-match lookup a run, of the next destination in a long random list. */
#include "trie.h"

#define DESTINATIONS (1 << 20)

struct destination {
    u32 length; /* with what follows, a key of the kernel's trie */
    u8 address[16];
};
BPF_TABLE("array", u32, struct destination, destinations, DESTINATIONS);

struct progress {
    u64 next;
    u64 sum; /* of the results, to compare the two tables by */
    u64 root;
};
BPF_TABLE("array", u32, struct progress, progress, 1);

struct key4 {
    u32 length;
    u8 address[4];
};
BPF_LPM_TRIE(lpm4, struct key4, u32, 1100000);
BPF_LPM_TRIE(lpm6, struct destination, u32, 1100000);

INLINE struct destination *next_destination(void)
{
    return entry_of(destinations, entry_of(progress, 0)->next++);
}

INLINE int add(u64 result)
{
    entry_of(progress, 0)->sum += result;
    return XDP_DROP;
}

int nothing(struct xdp_md *ctx)
{
    return add(next_destination()->length);
}

int eldp4(struct xdp_md *ctx)
{
    return add(match_address(entry_of(progress, 0)->root, next_destination()->address, false));
}

int eldp6(struct xdp_md *ctx)
{
    return add(match_address(entry_of(progress, 0)->root, next_destination()->address, true));
}

int kernel4(struct xdp_md *ctx)
{
    struct key4 *key = (struct key4 *)next_destination();
    u32 *found = lpm4.lookup(key);

    return add(found ? *found : 0);
}

int kernel6(struct xdp_md *ctx)
{
    struct destination *key = next_destination();
    u32 *found = lpm6.lookup(key);

    return add(found ? *found : 0);
}
