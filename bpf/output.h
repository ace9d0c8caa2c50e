/* From a group of paths to the wire: choose, check, rewrite, count, send. */
#pragma once
#include "hash.h"
#include "slices.h"
#include "liveness.h"
#include "queue.h"

/* The path that a packet was given. */
struct selected_path {
    u64 bucket; /* counted from the start of the first table */
    u64 index;  /* of the path */
    const struct path *path;
    const struct adjacency *adjacency;
    u64 destination; /* the adjacency's, read once; fast.h does without */
};

/* Steps from a route over an LSP to its pathlist. `route` is the action's place in `actions`. */
INLINE action_word resolve(struct packet *p, action_word action, u64 *route)
{
    u64 over = -is_zero(ACTION(action, kind) ^ KIND_OVER); /* no branch, for the verifier's sake */

    p->inner = settled_number(ACTION(action, first) & over);
    *route = (pathlist_of(action) & over) | (*route & ~over);
    return (action_at(pathlist_of(action) & over) & over) | (action & ~over);
}

INLINE struct selected_path take_path(action_word group, u64 bucket)
{
    u8 *column = base_of(buckets) + bucket;
    u64 table = index_in(buckets, moved(group, ACTION_BIT(buckets), BUCKET_BITS), BUCKET_BITS);

    barrier_var(
        column); /* or the bucket would be added after the wait for the group, not during it */

    u64 index = ACTION(group, first) + (u64)column[table];
    const struct path *path = entry_of(paths, index);
    const struct adjacency *adjacency = entry_of(adjacencies, path->adjacency);

    return (struct selected_path){table + bucket, index, path, adjacency};
}

/* The next hop's address, and above it the MTU, which is 0 if it is unusable. */
INLINE u64 destination_of(const struct adjacency *adjacency)
{
    return is_down(adjacency) ? 0 : *(volatile u64 *)&adjacency->destination;
}

/* For a bucket whose path is unusable: its standby, or else any that is usable, or else `failed`.
 */
INLINE u64 reroute(action_word group, u64 bucket, u64 failed)
{
    u64 member = entry_of(standbys, ACTION(group, buckets))->members[bucket];

#pragma nounroll
    for (u64 tried = 0; tried <= MAX_PATHS; tried++) {
        u64 index = ACTION(group, first) + member, count = settled_number(ACTION(group, count));

        if (tried > count)
            break;
        if (destination_of(entry_of(adjacencies, entry_of(paths, index)->adjacency)) >> 48)
            return index;
        member = (bucket + tried) % count;
    }
    return failed;
}

INLINE struct selected_path take_usable_path(action_word group, u64 bucket)
{
    struct selected_path selected = take_path(group, bucket);

    if (unlikely(!(destination_of(selected.adjacency) >> 48)) && ACTION(group, count) > 1)
        selected.index = reroute(group, bucket, selected.index);
    selected.index = settled_number(selected.index);
    selected.path = entry_of(paths, selected.index);
    selected.adjacency = entry_of(adjacencies, selected.path->adjacency);
    selected.destination = settled_number(destination_of(selected.adjacency));
    return selected;
}

INLINE void count_bucket(const struct packet *p, const struct selected_path *selected)
{
    if (ADAPTIVE)
        u64_at(counter_at(p->core, bucket_loads, selected->bucket * sizeof(u64))) += p->length;
}

INLINE struct selected_path choose_path(const struct packet *p, action_word group)
{
    u64 bucket = path_bucket(p->entropy);
    struct selected_path selected = take_usable_path(group, bucket);

    if (unlikely(linked(TRACING))) {
        struct trace *trace = entry_of(traces, 0);

        trace->entropy = p->entropy;
        trace->basis = p->basis;
        trace->bucket = bucket;
        trace->path = selected.index + 1;
        trace->inner = p->inner;
    } else {
        count_bucket(p, &selected);
    }
    return selected;
}

/* Whether the packet leaves with an EL. `keeps_el` says if it still has its own. */
INLINE bool leaves_with_el(const struct path *path, bool keeps_el)
{
    return keeps_el || path->flags & PATH_PAIRS;
}

/* Whether `kept` bytes of the packet, under the path's labels, may take this path. */
INLINE u64 admit(struct packet *p, const struct selected_path *selected, u64 kept, u64 tc,
                 bool keeps_el)
{
    u64 size = kept + selected->path->depth * LABEL_SIZE, mtu = selected->destination >> 48;

    if (likely(size <= mtu))
        return charge_slice(p, selected->adjacency->lanes, ETHERNET_SIZE + size, tc,
                            leaves_with_el(selected->path, keeps_el));
    if (!mtu)
        return selected->adjacency->flags & ADJACENCY_NO_CARRIER || is_down(selected->adjacency)
                   ? DROP_PATH_DOWN
                   : DROP_NO_NEIGHBOR;
    p->excess = size - mtu;
    return DROP_TOO_BIG;
}

/* The helper again, declared so that its result needs no sign extension. */
static long (*const move_start)(struct xdp_md *, long) = (void *)BPF_FUNC_xdp_adjust_head;

/* Moves the frame's start so that `room` bytes precede what is at offset `keep`. */
INLINE bool make_room(struct packet *p, u64 keep, u64 room)
{
    long shift = keep - room;

    if (shift) {
        if (unlikely(move_start(p->ctx, shift)))
            return false;
        p->length -= shift;
    }
    reload_bounds(p);
    return true;
}

INLINE void write_addresses(u8 *frame, u64 destination, u64 source)
{
    u64_at(frame) = destination;
    u16_at(frame + 6) = source;
    u32_at(frame + 8) = source >> 16;
}

/* Writes an Ethernet header, with a tag if `source` has a VLAN id above its address. Returns its
 * end. `type` is in network order.
 */
INLINE u8 *write_ethernet(const struct packet *p, u64 destination, u64 source, u64 type)
{
    u8 *at = p->start;

    if (!holds(p, at, ETHERNET_SIZE + TAG_SIZE))
        return NULL;
    write_addresses(at, destination, source);
    if (unlikely(source >> 48)) {
        u16_at(at + 12) = be16(TYPE_VLAN);
        u16_at(at + 14) = be16(source >> 48);
        at += TAG_SIZE;
    }
    u16_at(at + 12) = type;
    return at + ETHERNET_SIZE;
}

INLINE u64 ethernet_size(u64 source)
{
    return unlikely(source >> 48) ? ETHERNET_SIZE + TAG_SIZE : ETHERNET_SIZE;
}

/* What the packet contributes to the labels that a path pushes, as stack entries. */
struct imposition {
    u64 fields; /* TC and TTL, the same for each label and ELI (RFC 6790 section 4.2) */
    u64 el;     /* the whole EL */
    u64 bottom; /* BOTTOM_BIT if no label lies below */
};

#define EL_MARK TC_BITS /* stands for the EL in a path's stack, where no other entry has a TC */

/* Puts the route's own labels into the holes of the stack that was pushed at `stack`. */
INLINE bool fill_holes(const struct packet *p, u8 *stack, const struct path *path)
{
    u8 *at = settled(p, stack + path->hole * LABEL_SIZE);

#pragma nounroll
    for (u64 i = 0; i < MSD && i < *(volatile u8 *)&path->holes; i++, at += LABEL_SIZE) {
        if (!holds(p, at, LABEL_SIZE))
            return false;
        u32_at(at) |= entry_of(inner_labels, p->inner + path->inner + i)->entry;
    }
    return true;
}

INLINE bool push_labels(const struct packet *p, u8 *stack, const struct path *path, u64 depth,
                        struct imposition with)
{
    u8 *at = stack;

#pragma nounroll
    for (u64 i = 0; i < MSD; at += LABEL_SIZE) {
        /* With no branch for the verifier to follow round the loop. */
        u64 is_el = -tc_of(path->stack[i]) >> 32;

        barrier_var(is_el);

        u64 entry = (with.el & is_el) | ((path->stack[i] | with.fields) & ~is_el);

        if (!holds(p, at, LABEL_SIZE))
            break;
        if (++i == depth) {
            u32_at(at) = entry | with.bottom;
            return fill_holes(p, stack, path);
        }
        u32_at(at) = entry;
    }
    return false;
}

INLINE void add_load(const struct packet *p, struct load *load)
{
    /* A mask, since an older verifier forgets a comparison once the value is on the stack. */
    ((u64 *)load->packets)[p->basis & 3] += 1;
    load->bytes += p->length;
}

INLINE void count_load(const struct packet *p, u64 path)
{
    add_load(p, counter_of(p->core, loads, path));
}

/* On a pathlist's path, a packet counts for its own route too: operators see whole stacks. */
INLINE void count_route(const struct packet *p, const struct path *path)
{
    u64 rank = entry_of(inner_labels, p->inner)->rank;

    add_load(p, counter_of(p->core, route_loads, path->by_route + rank));
}

/* A bond's members are a group of their own. Returns the interface of the one to use, or 0. */
INLINE u64 choose_member(const struct packet *p, const struct adjacency *bond)
{
    action_word members = *(volatile u64 *)entry_of(bonds, bond->bond);
    struct selected_path member = take_usable_path(members, member_bucket(p->entropy));

    if (!ACTION(members, count))
        return 0;
    TRACE(member, member.index + 1);
    if (!linked(TRACING))
        count_load(p, member.index);
    return member.adjacency->ifindex;
}

INLINE u64 transmit(struct packet *p, const struct selected_path *selected)
{
    const struct adjacency *adjacency = selected->adjacency;
    u64 ifindex = adjacency->ifindex, flags = adjacency->flags;

    if (unlikely(flags & ADJACENCY_BOND) && !(ifindex = choose_member(p, adjacency)))
        return DROP_PATH_DOWN;
    TRACE(ifindex, ifindex);
    if (!linked(TRACING)) {
        count_load(p, selected->index);
        if (selected->path->flags & PATH_SHARED)
            count_route(p, selected->path);
    }
    if (unlikely(flags & ADJACENCY_QUEUED))
        return hand_over(p, ifindex, flags & ADJACENCY_CIRCUIT);
    bpf_redirect(ifindex, 0);
    return XDP_REDIRECT;
}

/* Replaces all before offset `keep` by the path's Ethernet header and labels, and sends the frame.
 * `type` is that of what is kept, for a path with no labels.
 */
INLINE u64 send(struct packet *p, const struct selected_path *selected, u64 keep, u64 type,
                struct imposition with)
{
    u64 source = *(volatile u64 *)&selected->adjacency->source,
        depth = *(volatile u8 *)&selected->path->depth;

    settle_packet(p);
    if (!make_room(p, keep, ethernet_size(source) + depth * LABEL_SIZE))
        return DROP_NO_HEADROOM;

    u8 *at = write_ethernet(p, selected->destination, source, depth ? be16(TYPE_MPLS) : type);

    if (unlikely(!at || (depth && !push_labels(p, settled(p, at), selected->path, depth, with))))
        return DROP_TRUNCATED;
    return transmit(p, selected);
}

/* Gives the kernel what is at the cursor, under the Ethernet header that it came with. */
INLINE u64 deliver(struct packet *p, u64 type)
{
    if (!holds(p, p->start, ETHERNET_SIZE + TAG_SIZE))
        return DROP_TRUNCATED;

    u64 verdict = charge_slice(p, LOCAL_SLICE_ROW, p->length, 0, false);

    if (verdict != GO_ON)
        return verdict;

    u64 destination = u64_at(p->start), source = u64_at(p->start + 6) & MAC_MASK;

    if (u16_at(p->start + 12) == be16(TYPE_VLAN))
        source |= (u64)be16(u16_at(p->start + 14)) << 48;
    if (!make_room(p, offset_of(p, p->at), ethernet_size(source)))
        return DROP_NO_HEADROOM;
    return write_ethernet(p, destination, source, type) ? XDP_PASS : DROP_TRUNCATED;
}
