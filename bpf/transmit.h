/* The end of the way for a frame that has been rewritten: its device, its counters, and off. */
#pragma once
#include "queue.h"
#include "rewrite.h"

/* By interface index. Through this the kernel finds a device more quickly than by the index itself,
 * which serves for those that are not in it.
 */
BPF_DEVMAP(devices, 65536);

INLINE void redirect(const struct adjacency *device)
{
    long found = devices.redirect_map(device->ifindex, 0);

    if (unlikely(!(found & XDP_REDIRECT)))
        bpf_redirect(READ_ONCE(device->ifindex), 0);
}

INLINE void add_load(const struct departure *out, struct load *load)
{
    ((u64 *)load->packets)[out->basis & 3] += 1;
    load->bytes += out->length;
}

INLINE void count_sent(const struct packet *p, const struct adjacency *adjacency)
{
    const struct departure *out = &p->meta->out;

    add_load(out, counter_of(p->core, loads, out->path));
    /* On a pathlist's path, a packet counts for its own route too: operators see whole stacks. */
    if (unlikely(out->inner)) {
        u64 block = entry_of(paths, out->path)->by_route;

        add_load(out, counter_of(p->core, route_loads,
                                 block + entry_of(inner_labels, out->inner)->rank));
    }
    if (ADAPTIVE)
        counter_of(p->core, bucket_loads, out->bucket / BUCKETS)->bytes[out->bucket % BUCKETS] +=
            out->length;
    count_departure(p, adjacency->lanes);
}

INLINE bool add_tag(struct packet *p, u64 type, u64 vlan)
{
    if (!make_room(p, 0, TAG_SIZE))
        return false;

    struct ethernet *header = at_offset(p, 0), *was = at_offset(p, TAG_SIZE);

    if (!holds(p, was, sizeof(*was)))
        return false;
    write_ethernet(header, u64_at(was->destination), u64_at(was->source), be16(type));
    ((struct tag *)(header + 1))->control = be16(vlan);
    return true;
}

INLINE bool needs_queue(const struct packet *p, u64 flags)
{
    return flags & ADJACENCY_QUEUED ||
           (flags & ADJACENCY_ONE_BUFFER && p->meta->out.length > p->end - p->start);
}

/* In line, this leaves a frame REWRITTEN if a tag, a bond or a queue is in its way. */
INLINE u64 transmit(struct packet *p, const struct selected_path *selected)
{
    const struct departure *out = &p->meta->out;
    const struct adjacency *adjacency = selected->adjacency, *device = adjacency;
    u64 flags = adjacency->flags, member = 0;
    u64 verdict = XDP_REDIRECT;
    bool via_tc = !IN_LINE && p->meta->options & PORT_VIA_TC;

    if (unlikely(out->inner) && !fill_holes(p, selected->path))
        return DROP_NO_HEADROOM;
    if (!IN_LINE)
        afresh(p);
    if (via_tc || (unlikely(flags & (ADJACENCY_INDIRECT | ADJACENCY_ONE_BUFFER)) &&
                   (flags & ADJACENCY_INDIRECT || needs_queue(p, flags)))) {
        if (IN_LINE)
            return REWRITTEN;
        if (flags & ADJACENCY_TAGGED && !add_tag(p, TYPE_VLAN, adjacency->source >> 48))
            return DROP_NO_HEADROOM;
        if (flags & ADJACENCY_BOND) { /* its members are a group of their own */
            action_word members = READ_ONCE(u64_at(entry_of(bonds, adjacency->bond)));

            if (!ACTION(members, count))
                return DROP_PATH_DOWN;

            struct selected_path link = select_in(p, members, member_bucket(out->entropy));

            member = link.slot;
            device = link.adjacency;
            TRACE(member, member + 1);
        }
        if (via_tc || needs_queue(p, flags))
            verdict = hand_over(p, device->ifindex, class_in(out, adjacency->lanes),
                                via_tc || (PSEUDOWIRES && flags & ADJACENCY_CIRCUIT));
    }
    TRACE(ifindex, device->ifindex);
    if (verdict > GO_ON || is_traced())
        return verdict;
    count_sent(p, adjacency);
    if (member)
        add_load(out, counter_of(p->core, loads, member));
    if (verdict == XDP_REDIRECT)
        redirect(device);
    return verdict;
}

INLINE void count_packet(struct packet *p, u64 verdict)
{
    count_arrival(p);
    sample(p, verdict);
}

/* In line, each copy of a rewrite goes on to the end by itself. */
INLINE u64 depart(struct packet *p, const struct selected_path *selected, u64 verdict)
{
    if (!IN_LINE)
        return verdict;
    if (likely(verdict == REWRITTEN) && likely(transmit(p, selected) == XDP_REDIRECT)) {
        count_packet(p, XDP_REDIRECT);
        end_with(XDP_REDIRECT);
    }
    /* With these three, something has been changed or counted: there is no starting over. */
    if (verdict == REWRITTEN || verdict == DROP_POLICED || verdict == DROP_NO_HEADROOM)
        keep_verdict(p, verdict);
    return START_OVER;
}
