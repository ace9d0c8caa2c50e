/* From a group of paths to the one that a packet takes, and whether it may. */
#pragma once
#include "hash.h"
#include "liveness.h"
#include "slices.h"

struct selected_path {
    u64 slot;
    const struct path *path;
    const struct adjacency *adjacency;
    u64 depth;       /* of its stack */
    u64 destination; /* the next hop's address, and above it the MTU, or 0 */
};

INLINE struct selected_path path_at(u64 slot)
{
    const struct path *path = entry_of(paths, slot);
    const struct adjacency *adjacency = entry_of(adjacencies, path->adjacency);
    u64 destination = READ_ONCE(adjacency->destination);

    return (struct selected_path){slot, path, adjacency, READ_ONCE(path->depth), destination};
}

INLINE u64 mtu_of(const struct selected_path *selected)
{
    return selected->destination >> 48;
}

INLINE bool is_usable(const struct selected_path *selected)
{
    return likely(mtu_of(selected)) && !is_down(selected->adjacency);
}

/* Steps from a route over an LSP to its pathlist. */
INLINE void resolve(struct meta *meta)
{
    if (likely(ACTION(meta->action, kind) != KIND_OVER))
        return;
    meta->out.inner = ACTION(meta->action, first);
    meta->route = pathlist_of(meta->action);
    meta->action = action_at(meta->route);
}

/* The slot of the path, or else of its backup, or 0 if neither is usable. */
INLINE u64 usable_slot(u64 slot)
{
    struct selected_path primary = path_at(slot);

    if (is_usable(&primary))
        return slot;

    struct selected_path backup = path_at(slot + primary.path->backup);

    return is_usable(&backup) ? backup.slot : 0;
}

/* A search for a usable path. */
struct search {
    action_word group;
    u64 bucket;
    u64 slot; /* at first of the bucket's path, which is unusable */
};

/* The failed path's backup; then the bucket's standby; then each member in turn. */
SUBPROGRAM u64 try_member(u32 turn)
{
    struct search *search = this_scratch();

    if (!search)
        return 1;

    u64 group = search->group, bucket = search->bucket % BUCKETS, first = ACTION(group, first);
    u64 standby = entry_of(standbys, ACTION(group, buckets))->members[bucket];
    u64 slot = usable_slot(turn == 0   ? search->slot
                           : turn == 1 ? first + standby
                                       : first + (bucket + turn) % ACTION(group, count));

    if (!slot)
        return 0;
    search->slot = slot;
    return 1;
}

INLINE u64 reroute(struct core *core, action_word group, u64 bucket, u64 failed)
{
    struct search *search = scratch_of(core);

    *search = (struct search){group, bucket, failed};
    repeat(ACTION(group, count) + 2, try_member);
    return search->slot;
}

INLINE struct selected_path select_in(const struct packet *p, action_word group, u64 bucket)
{
    const u8 *column = base_of(buckets) + bucket;
    u64 table = index_in(buckets, moved(group, ACTION_BIT(buckets), BUCKET_BITS), BUCKET_BITS);

    barrier_var(column); /* so that the bucket is added while the group is waited for */

    struct selected_path selected = path_at(ACTION(group, first) + (u64)column[table]);

    if (IN_LINE || is_usable(&selected))
        return selected;
    return path_at(reroute(p->core, group, bucket, selected.slot));
}

/* Among the paths of the packet's action, by its entropy. */
INLINE struct selected_path select_path(const struct packet *p)
{
    struct departure *out = &p->meta->out;
    u64 bucket = path_bucket(out->entropy);
    struct selected_path selected = select_in(p, p->meta->action, bucket);

    if (ADAPTIVE)
        out->bucket = ACTION(p->meta->action, buckets) * BUCKETS + bucket;
    out->path = selected.slot;
    TRACE(entropy, out->entropy);
    TRACE(basis, out->basis);
    TRACE(bucket, bucket);
    TRACE(path, selected.slot + 1);
    TRACE(inner, out->inner);
    return selected;
}

/* The last check: whether `kept` bytes of the packet, under the path's labels, may take the path.
 * `keeps_el` says if an EL is among them.
 */
INLINE u64 admit(struct packet *p, const struct selected_path *selected, u64 kept, u64 tc,
                 bool keeps_el)
{
    struct departure *out = &p->meta->out;
    u64 size = kept + selected->depth * LABEL_SIZE, mtu = mtu_of(selected);

    if (is_down(selected->adjacency))
        return DROP_PATH_DOWN;
    if (unlikely(size > mtu)) {
        if (!mtu)
            return selected->adjacency->flags & ADJACENCY_NO_CARRIER ? DROP_PATH_DOWN
                                                                     : DROP_NO_NEIGHBOR;
        out->excess = size - mtu;
        return DROP_TOO_BIG;
    }
    if (IN_LINE && unlikely(out->control & SAMPLE_BIT))
        return START_OVER;
    if (CONTROL_BITS) {
        out->tc = tc;
        out->with_el = keeps_el || selected->path->flags & PATH_PAIRS;
    }
    return police(p, selected->adjacency->lanes, ETHERNET_SIZE + size);
}
