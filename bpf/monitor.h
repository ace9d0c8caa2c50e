/* `eldp monitor`: shows the daemon the packets that someone is looking for, each with its fate.
 *
 * While any monitor runs, every packet is taken out of line. Its start is copied as it arrives and
 * again as it leaves, and the filters look at those copies.
 */
#pragma once
#include "ip.h"
#include "labels.h"

#define MONITORS 4
#define SNAP_LENGTH 256
#define ANY_LABEL LABEL_SPACE

/* When the last monitor's lease ends, or 0. The program clears it then, so that nothing stays slow
 * because a daemon was killed.
 */
BPF_TABLE("array", u32, u64, monitored_until, 1);

struct monitor {
    u64 serial;   /* 0 while it is free */
    u64 interval; /* between two sightings, on average */
    u64 due;      /* see within_rate() */
    u64 drops_only;
    u64 label;
    u64 el;
    u64 version; /* of the prefix; 0 if there is none */
    u64 prefix[2];
    u64 mask[2];
    u64 vlan;        /* 0 for any */
    u64 devices[64]; /* a bit for each interface index, masked */
};
BPF_TABLE("array", u32, struct monitor, monitors, MONITORS);

/* For each monitor, the packets that it wanted and was not shown. */
COUNTERS(u64, missed, MONITORS);

struct sighting {
    u64 serial;
    u64 time;
    u32 ifindex;
    u32 verdict;
    u32 path;
    u32 inner;
    u32 length;      /* as it arrived */
    u32 captured[2]; /* of `arrived`, and of `sent` */
    u32 unused;
    u8 arrived[SNAP_LENGTH];
    u8 sent[SNAP_LENGTH];
    u8 slack[48]; /* for the verifier, since a header may start at the end of a copy */
};
BPF_TABLE("percpu_array", u32, struct sighting, sighting_buffer, 1);
BPF_RINGBUF_OUTPUT(sightings, 64);

/* A walk along the tags and labels of one of the two copies. */
struct walk {
    u32 at; /* counted from `arrived` */
    u32 end;
    u32 type;
    u32 above; /* the label before this one */
    u32 monitor;
    u32 has_label;
    u32 has_el;
};

INLINE bool is_monitored(void)
{
    return unlikely(READ_ONCE(*entry_of(monitored_until, 0)));
}

INLINE struct sighting *this_sighting(void)
{
    u32 first = 0;

    return sighting_buffer.lookup(&first);
}

/* Returns how many bytes it has copied. */
INLINE u64 snap(struct xdp_md *ctx, u8 *copy)
{
    u64 length = bpf_xdp_get_buff_len(ctx);

    barrier_var(length);
    if (length > SNAP_LENGTH)
        length = SNAP_LENGTH;
    barrier_var(length);
    return length >= ETHERNET_SIZE && !bpf_xdp_load_bytes(ctx, 0, copy, length) ? length : 0;
}

/* Returns whether the packet's fate is to be reported. */
SUBPROGRAM u64 note_arrival(const struct context *context)
{
    struct sighting *seen = this_sighting();

    if (!seen)
        return false;
    seen->time = bpf_ktime_get_ns();
    if (seen->time > *entry_of(monitored_until, 0)) {
        *entry_of(monitored_until, 0) = 0;
        return false;
    }
    seen->ifindex = context->ctx->ingress_ifindex;
    seen->length = bpf_xdp_get_buff_len(context->ctx);
    seen->captured[0] = snap(context->ctx, seen->arrived);
    return true;
}

INLINE const void *in_copies(const struct sighting *seen, u64 offset)
{
    return seen->arrived + offset % (2 * SNAP_LENGTH);
}

SUBPROGRAM u64 walk_on(u32 turn)
{
    struct walk *walk = this_scratch();
    const struct sighting *seen = this_sighting();

    if (!walk || !seen || walk->at + LABEL_SIZE > walk->end)
        return 1;
    if (is_tag(walk->type)) {
        walk->type = ((const struct tag *)in_copies(seen, walk->at))->type;
    } else if (walk->type == be16(TYPE_MPLS)) {
        const struct monitor *monitor = entry_of(monitors, walk->monitor);
        u64 entry = u32_at(in_copies(seen, walk->at)), label = label_of(entry);

        if (walk->above == ELI)
            walk->has_el |= label == monitor->el;
        else
            walk->has_label |= label == monitor->label;
        walk->above = label;
        if (entry & BOTTOM_BIT)
            walk->type = be16(TYPE_IPV4); /* or IPv6, or neither: its first nibble says */
    } else {
        return 1;
    }
    walk->at += LABEL_SIZE;
    return 0;
}

INLINE void walk_copy(struct walk *walk, const struct sighting *seen, u64 which)
{
    walk->at = which * SNAP_LENGTH + ETHERNET_SIZE;
    walk->end = which * SNAP_LENGTH + seen->captured[which];
    walk->type = ((const struct ethernet *)in_copies(seen, which * SNAP_LENGTH))->type;
    walk->above = ANY_LABEL;
    repeat(SNAP_LENGTH / LABEL_SIZE, walk_on);
}

INLINE bool is_in_prefix(const struct monitor *monitor, const u8 *address)
{
    return !(((u64_at(address) ^ monitor->prefix[0]) & monitor->mask[0]) |
             ((u64_at(address + 8) ^ monitor->prefix[1]) & monitor->mask[1]));
}

/* From it or to it. The walk has come to the payload. */
INLINE bool concerns_prefix(const struct monitor *monitor, const struct sighting *seen,
                            const struct walk *walk)
{
    const union ip *ip = in_copies(seen, walk->at);
    bool v6 = monitor->version == 6;

    return (walk->type == be16(TYPE_IPV4) || walk->type == be16(TYPE_IPV6)) &&
           walk->at + fixed_header_size(v6) <= walk->end && ip_version(ip) == monitor->version &&
           (is_in_prefix(monitor, ip_source(ip, v6)) ||
            is_in_prefix(monitor, ip_destination(ip, v6)));
}

INLINE bool came_by_its_port(const struct monitor *monitor, const struct sighting *seen)
{
    const struct ethernet *frame = in_copies(seen, 0);
    const struct tag *tag = in_copies(seen, ETHERNET_SIZE);

    return monitor->devices[seen->ifindex / 64 % 64] >> seen->ifindex % 64 & 1 &&
           (!monitor->vlan ||
            (is_tag(frame->type) && (be16(tag->control) & VLAN_BITS) == monitor->vlan));
}

INLINE bool is_drop(u64 verdict)
{
    return is_within(verdict, DROP_BAD_SOURCE, DROP_NO_NEIGHBOR);
}

SUBPROGRAM u64 offer_sighting(u32 index)
{
    struct monitor *monitor = entry_of(monitors, index);
    struct sighting *seen = this_sighting();
    struct core *core = this_core();

    if (!seen || !core || !(seen->serial = monitor->serial) || !came_by_its_port(monitor, seen) ||
        (monitor->drops_only && !is_drop(seen->verdict)))
        return 0;

    struct walk *walk = scratch_of(core);

    walk->monitor = index;
    walk->has_label = monitor->label == ANY_LABEL;
    walk->has_el = monitor->el == ANY_LABEL;
    walk_copy(walk, seen, 1);
    walk_copy(walk, seen, 0);
    if (!walk->has_label || !walk->has_el ||
        (monitor->version && !concerns_prefix(monitor, seen, walk)))
        return 0;
    if (!within_rate(&monitor->due, seen->time, monitor->interval, SECOND / 4) ||
        sightings.ringbuf_output(seen, __builtin_offsetof(struct sighting, slack), 0))
        *counter_of(core, missed, index) += 1;
    return 0;
}

/* Says nothing of what tcpdump sees as it came, nor of a packet that another core will report. */
SUBPROGRAM u64 report_fate(const struct context *context)
{
    const struct meta *meta = meta_of(context->core);
    struct sighting *seen = this_sighting();
    u64 verdict = meta->out.verdict;

    if (!seen || (verdict == XDP_PASS && !meta->top) ||
        (verdict == XDP_REDIRECT && !meta->out.path))
        return 0;
    seen->verdict = verdict;
    seen->path = meta->out.path;
    seen->inner = meta->out.inner;
    seen->captured[1] = verdict < GO_ON ? snap(context->ctx, seen->sent) : 0;
    return repeat(MONITORS, offer_sighting);
}
