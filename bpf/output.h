/* From a group of paths to the wire: choose, check, rewrite, count, send. */
#pragma once
#include "hash.h"
#include "queue.h"

/* The way out that a packet was given. */
struct way {
    u64 index; /* of the path */
    const struct path *path;
    const struct adjacency *adjacency;
    u64 destination; /* the adjacency's, read once */
};

INLINE struct way take_path(action_word group, u64 bucket)
{
    u64 index =
        ACTION(group, first) + (u64)entry_of(buckets, ACTION(group, buckets))->members[bucket];
    const struct path *path = entry_of(paths, index);
    const struct adjacency *adjacency = entry_of(adjacencies, path->adjacency);

    return (struct way){index, path, adjacency, *(volatile u64 *)&adjacency->destination};
}

INLINE struct way choose_path(const struct packet *p, action_word group)
{
    u64 bucket = path_bucket(p->entropy);

    if (ADAPTIVE && !linked(TRACING)) {
        u32 table = ACTION(group, buckets);
        struct bucket_load *load = bucket_loads.lookup(&table);

        if (load)
            load->bytes[ADAPTIVE ? bucket : 0] += p->length;
    }

    struct way way = take_path(group, bucket);

    if (rarely(linked(TRACING))) {
        struct trace *trace = entry_of(traces, 0);

        trace->entropy = p->entropy;
        trace->basis = p->basis;
        trace->bucket = bucket;
        trace->path = way.index + 1;
    }
    return way;
}

/* Whether `kept` bytes of the packet, under the path's labels, can go this way. */
INLINE u64 check_way(struct packet *p, const struct way *way, u64 kept)
{
    u64 size = kept + way->path->depth * LABEL_SIZE, mtu = way->destination >> 48;

    if (usually(size <= mtu))
        return GO_ON;
    if (!mtu)
        return way->adjacency->flags & ADJACENCY_NO_CARRIER ? DROP_PATH_DOWN : DROP_NO_NEIGHBOR;
    p->excess = size - mtu;
    return DROP_TOO_BIG;
}

/* Moves the frame's start so that `room` bytes precede what is at offset `keep`. */
INLINE bool make_room(struct packet *p, u64 keep, u64 room)
{
    long shift = keep - room;

    if (shift) {
        if (rarely(bpf_xdp_adjust_head(p->ctx, shift)))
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
    if (rarely(source >> 48)) {
        u16_at(at + 12) = be16(TYPE_VLAN);
        u16_at(at + 14) = be16(source >> 48);
        at += TAG_SIZE;
    }
    u16_at(at + 12) = type;
    return at + ETHERNET_SIZE;
}

INLINE u64 ethernet_size(u64 source)
{
    return rarely(source >> 48) ? ETHERNET_SIZE + TAG_SIZE : ETHERNET_SIZE;
}

/* What the packet contributes to the labels that a path pushes, as stack entries. */
struct imposition {
    u64 fields; /* TC and TTL, the same for each label and ELI (RFC 6790 section 4.2) */
    u64 el;     /* the whole EL */
    u64 bottom; /* BOTTOM_BIT if no label lies below */
};

/* In a path's stack, an entry with TC bits stands for the EL. */
INLINE u64 pushed_entry(const struct path *path, u64 position, struct imposition with)
{
    u64 entry = path->stack[position];

    return entry & TC_BITS ? with.el : entry | with.fields;
}

INLINE bool push_labels(const struct packet *p, u8 *at, const struct path *path, u64 depth,
                        struct imposition with)
{
#pragma nounroll
    for (u64 i = 0; i < MSD; at += LABEL_SIZE) {
        u64 entry = pushed_entry(path, i, with);

        if (!holds(p, at, LABEL_SIZE))
            break;
        if (++i == depth) {
            u32_at(at) = entry | with.bottom;
            return true;
        }
        u32_at(at) = entry;
    }
    return false;
}

INLINE void count_load(const struct packet *p, u32 path)
{
    struct load *load = loads.lookup(&path);
    u64 basis = p->basis;

    if (usually(load && basis <= BASIS_LABELS)) {
        load->packets[basis] += 1;
        load->bytes += p->length;
    }
}

/* A bond's members are a group of their own. Returns the interface of the one to use, or 0. */
INLINE u64 choose_member(const struct packet *p, const struct adjacency *bond)
{
    action_word members = action_at(bond->bond);
    struct way member = take_path(members, member_bucket(p->entropy));

    if (!ACTION(members, count))
        return 0;
    TRACE(member, member.index + 1);
    if (!linked(TRACING))
        count_load(p, member.index);
    return member.adjacency->ifindex;
}

INLINE u64 transmit(struct packet *p, const struct way *way)
{
    const struct adjacency *adjacency = way->adjacency;
    u64 ifindex = adjacency->ifindex, flags = adjacency->flags;

    if (rarely(flags & ADJACENCY_BOND) && !(ifindex = choose_member(p, adjacency)))
        return DROP_PATH_DOWN;
    TRACE(ifindex, ifindex);
    if (!linked(TRACING))
        count_load(p, way->index);
    if (rarely(flags & ADJACENCY_QUEUED))
        return hand_over(p, ifindex, 0);
    return bpf_redirect(ifindex, 0);
}

/* Replaces all before offset `keep` by the way's Ethernet header and labels, and sends the frame.
 * `type` is that of what is kept, for a path with no labels.
 */
INLINE u64 send(struct packet *p, const struct way *way, u64 keep, u64 type, struct imposition with)
{
    u64 source = *(volatile u64 *)&way->adjacency->source, depth = way->path->depth;

    if (!make_room(p, keep, ethernet_size(source) + depth * LABEL_SIZE))
        return DROP_NO_HEADROOM;

    u8 *at = write_ethernet(p, way->destination, source, depth ? be16(TYPE_MPLS) : type);

    if (rarely(!at || (depth && !push_labels(p, at, way->path, depth, with))))
        return DROP_TRUNCATED;
    return transmit(p, way);
}

/* Gives the kernel what is at the cursor, under the Ethernet header that it came with. */
INLINE u64 deliver(struct packet *p, u64 type)
{
    if (!holds(p, p->start, ETHERNET_SIZE + TAG_SIZE))
        return DROP_TRUNCATED;

    u64 destination = u64_at(p->start), source = u64_at(p->start + 6) & MAC_MASK;

    if (u16_at(p->start + 12) == be16(TYPE_VLAN))
        source |= (u64)be16(u16_at(p->start + 14)) << 48;
    if (!make_room(p, offset_of(p, p->at), ethernet_size(source)))
        return DROP_NO_HEADROOM;
    return write_ethernet(p, destination, source, type) ? XDP_PASS : DROP_TRUNCATED;
}
