/* The words by which the liveness process takes next hops out of use.
 *
 * This map never grows and is handed from each data plane to the next, so that process needs no
 * word from the daemon to go on writing it. Watch 0 stands for none, and is never down.
 */
#pragma once
#include "tables.h"

struct watch {
    u64 down; /* why the next hops are unusable, or 0 */
};
BPF_TABLE("array", u32, struct watch, watches, 8192);

INLINE bool is_down(const struct adjacency *adjacency)
{
    return unlikely(*(volatile u64 *)&entry_of(watches, adjacency->watch)->down);
}
