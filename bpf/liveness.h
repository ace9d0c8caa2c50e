/* The words by which the liveness process takes next hops out of use.
 *
 * This map never grows and is handed from each data plane to the next, so that process needs no
 * word from the daemon to go on writing it. Watch 0 stands for none, and is never down.
 */
#pragma once
#include "tables.h"

/* An interface, or a BFD neighbour on one. */
struct watch {
    u64 down; /* why the next hops are unusable, or 0; see Down in eldp/liveness/words.py */

    /* Whose it is. The daemon writes this, and the next daemon reads it. */
    u8 dev[20]; /* a device's name, and maybe a tag */
    u8 via[16];
    u8 via_length; /* 0 for the interface itself */

    /* The BFD session. The liveness process writes this, and the next one resumes from it. */
    u8 up;
    u8 diagnostic;
    u8 remote_multiplier;
    u32 discriminator;
    u32 remote_mine;
    u32 remote_desired_tx;
    u32 remote_required_rx;
};
_Static_assert(sizeof(struct watch) == 64, "a watch is one cache line");
BPF_TABLE("array", u32, struct watch, watches, 8192);

INLINE bool is_down(const struct adjacency *adjacency)
{
    return unlikely(READ_ONCE(entry_of(watches, adjacency->watch)->down));
}
