/* Every way for a packet to end, and the one function that counts drops and punts. */
#pragma once
#include "packet.h"

/* Goes on from enum xdp_action. The names, less their prefix, are those that users see. */
enum verdict {
    HANDED_OVER = 6, /* to eldp_queue() */
    GO_ON,
    AT_PAYLOAD, /* of a label stack */
    START_OVER, /* out of line */
    REWRITTEN,  /* and ready for transmit() */
    DROP_BAD_SOURCE,
    DROP_TRUNCATED,
    DROP_STACK_TOO_DEEP,
    DROP_UNKNOWN_LABEL,
    DROP_RESERVED_LABEL,
    DROP_ELI_AT_BOTTOM,
    DROP_ELI_NOT_CAPABLE,
    DROP_LABELLED_ON_EDGE,
    DROP_NOT_IP,
    DROP_BAD_IP_HEADER,
    DROP_STRAY,
    DROP_NO_HEADROOM,
    DROP_RATE_LIMITED,
    DROP_SEND_FAILED,
    DROP_POLICED,
    DROP_BAD_PSEUDOWIRE,
    DROP_FOREIGN_VLAN,
    /* These happen after the program has returned; see losses.c. */
    DROP_TX_FULL,
    DROP_TX_DOWN,
    DROP_TX_TOO_BIG,
    DROP_TX_UNSUPPORTED,
    DROP_SPREAD_FULL,
    /* These are also shown to the daemon, which answers with ICMP. */
    DROP_TTL_EXPIRED,
    DROP_TOO_BIG,
    DROP_NO_ROUTE,
    DROP_PATH_DOWN,
    DROP_NO_NEIGHBOR,
    /* The daemon takes these over. */
    PUNT_FRAGMENT,
    PUNT_RESOLVE,
    PUNT_LOCAL,
    PUNT_ECHO,
    PUNT_BFD,
    PUNT_SAMPLE,
};

COUNTERS(u64, verdicts, 64);

struct punt {
    u32 verdict;
    u32 ifindex;
    u32 excess; /* or a sample's EL and control bits */
    u32 length;
    u8 frame[MAX_FRAME];
};
BPF_TABLE("percpu_array", u32, struct punt, punt_buffer, 1);
BPF_RINGBUF_OUTPUT(punts, 128);

/* By verdict, so that a flood of one kind does not crowd out the others. */
COUNTERS(u64, punt_clocks, 64);

#define SECOND 1000000000ULL

/* The generic cell rate algorithm: `due` is when all that was allowed so far is paid for. */
INLINE bool within_rate(u64 *due, u64 now, u64 cost, u64 burst)
{
    if (*due > now + burst)
        return false;
    *due = (*due > now ? *due : now) + cost;
    return true;
}

/* Copies the frame to the daemon. Nothing has changed it yet: every check precedes the rewrite. */
INLINE bool punt(const struct packet *p, u64 verdict, u64 excess)
{
    struct xdp_md *ctx = p->ctx;
    u32 first = 0;
    struct punt *record = punt_buffer.lookup(&first);
    u64 *due = counter_of(p->core, punt_clocks, verdict);

    if (!record || !within_rate(due, bpf_ktime_get_ns(), linked(PUNT_INTERVAL), SECOND))
        return false;

    u64 length = bpf_xdp_get_buff_len(ctx);

    barrier_var(length);
    if (length > MAX_FRAME)
        length = MAX_FRAME;
    barrier_var(length);
    if (length < ETHERNET_SIZE || bpf_xdp_load_bytes(ctx, 0, record->frame, length))
        return false;
    record->verdict = verdict;
    record->ifindex = ctx->ingress_ifindex;
    record->excess = excess;
    record->length = length;
    return !punts.ringbuf_output(record, sizeof(*record) - MAX_FRAME + length, 0);
}

INLINE void count_verdict(struct core *core, u64 verdict)
{
    *counter_of(core, verdicts, verdict) += 1;
}

/* Group addresses, so never valid in a source; see queue.h. */
#define NOTE_REPLICATE 0xeb
#define NOTE_SEND 0xed
#define NOTE_SEND_FOREIGN 0xef

INLINE bool is_note(u64 byte)
{
    return (byte & 0xf9) == 0xe9;
}

/* Returns the last word on the packet. */
INLINE u64 conclude(struct packet *p, u64 verdict)
{
    const struct ethernet *frame = at_offset(p, 0);

    if (verdict == XDP_PASS && holds(p, frame, sizeof(*frame)) && is_note(frame->source[0]))
        verdict = DROP_BAD_SOURCE;
    TRACE(verdict, verdict);
    if (likely(verdict < GO_ON))
        return verdict;
    TRACE(excess, p->meta->out.excess);
    if (is_traced())
        return verdict;
    if (verdict >= DROP_TTL_EXPIRED && !punt(p, verdict, p->meta->out.excess) &&
        verdict >= PUNT_FRAGMENT)
        verdict = DROP_RATE_LIMITED;
    count_verdict(p->core, verdict);
    return verdict;
}

INLINE u64 xdp_action_for(u64 verdict)
{
    return likely(verdict < HANDED_OVER) ? verdict : verdict == HANDED_OVER ? XDP_PASS : XDP_DROP;
}
