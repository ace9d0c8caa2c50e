/* Gives a packet the Ethernet header and the labels of its path. */
#pragma once
#include "select.h"

/* What the packet contributes to the labels that a path pushes, as stack entries. */
struct imposition {
    u64 fields; /* TC and TTL, the same for each label and ELI (RFC 6790 section 4.2) */
    u64 el;     /* the whole EL */
    u64 bottom; /* BOTTOM_BIT if no label lies below */
};

#define EL_MARK TC_BITS /* stands for the EL in a path's stack, where no other entry has a TC */

#define DEEPEST (IN_LINE && MSD > 6 ? 6 : MSD) /* stack that can be pushed */

/* For a copy of the rewrite that is made for a path of this depth. The processor guesses which copy
 * it is, and need not wait to have read the path. The commonest depth has one out of line too.
 */
#define MOSTLY(selected, labels) ((labels) <= MSD && likely(turns_out(&(selected)->depth, labels)))
#define OFTEN(selected, labels) (IN_LINE && MOSTLY(selected, labels))

/* Whether the path's stack is for out of line. Asked before anything is changed. */
INLINE bool is_too_deep(const struct selected_path *selected)
{
    return IN_LINE && unlikely(selected->depth > DEEPEST);
}

/* Replaces all before offset `keep`. `type` is that of what is kept, for a path with no labels. */
INLINE u64 rewrite(struct packet *p, const struct selected_path *selected, long keep, u64 type,
                   struct imposition with)
{
    u64 depth = selected->depth;

    if (!make_room(p, keep, ETHERNET_SIZE + depth * LABEL_SIZE))
        return DROP_NO_HEADROOM;

    struct ethernet *header = at_offset(p, 0);
    u32 *stack = (u32 *)(header + 1);

    if (!holds(p, stack, is_constant(depth) ? depth * LABEL_SIZE : 0))
        return DROP_NO_HEADROOM;
    write_ethernet(header, selected->destination, selected->adjacency->source,
                   depth ? be16(TYPE_MPLS) : type);
    for (u64 i = 0; i < DEEPEST && i < depth; step_towards(i, depth)) {
        u64 entry = selected->path->stack[i];

        if (!is_constant(depth) && !holds(p, &stack[i], LABEL_SIZE))
            return DROP_NO_HEADROOM;
        entry = (!is_constant(depth) || i) && entry == EL_MARK ? with.el : entry | with.fields;
        stack[i] = entry | (with.bottom & all_ones_if_less(depth, i + 2));
    }
    return REWRITTEN;
}

/* Then, for a route over an LSP: puts its own labels into the holes of the stack. */
INLINE bool fill_holes(const struct packet *p, const struct path *path)
{
    u32 *holes = at_offset(p, ETHERNET_SIZE + path->hole * LABEL_SIZE);
    u64 first = p->meta->out.inner + path->inner, count = path->holes;

    for (u64 i = 0; i < DEEPEST && i < count; step(i)) {
        if (!holds(p, holes, LABEL_SIZE))
            return false;
        *holes++ |= entry_of(inner_labels, first + i)->entry;
    }
    return true;
}

/* Gives the kernel what is at the cursor, under the Ethernet header and tag that it came with. */
INLINE u64 deliver(struct packet *p, u64 type)
{
    struct ethernet *header = at_offset(p, 0);

    if (!holds(p, header, ETHERNET_SIZE + TAG_SIZE))
        return DROP_TRUNCATED;
    if (police(p, LOCAL_SLICE_ROW, p->meta->out.length) != GO_ON)
        return DROP_POLICED;
    count_departure(p, LOCAL_SLICE_ROW);

    u64 destination = u64_at(header->destination), source = u64_at(header->source);
    u64 tag = header->type == be16(TYPE_VLAN) ? ((struct tag *)(header + 1))->control : 0;

    if (!make_room(p, p->meta->at, ETHERNET_SIZE + (tag ? TAG_SIZE : 0)))
        return DROP_NO_HEADROOM;
    header = at_offset(p, 0);
    if (!holds(p, header, ETHERNET_SIZE + TAG_SIZE))
        return DROP_TRUNCATED;
    write_ethernet(header, destination, source, tag ? be16(TYPE_VLAN) : type);
    if (tag)
        *(struct tag *)(header + 1) = (struct tag){tag, type};
    return XDP_PASS;
}

/* Likewise for the label at the cursor, which takes the TTL of those that were popped. */
INLINE u64 deliver_labelled(struct packet *p)
{
    struct stack_entry *entry = at_offset(p, p->meta->at);

    if (!holds(p, entry, LABEL_SIZE))
        return DROP_TRUNCATED;
    entry->ttl = p->meta->ttl;
    return deliver(p, be16(TYPE_MPLS));
}
