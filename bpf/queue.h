/* The way out through the kernel. An XDP redirect skips the qdisc, and cannot reach a device whose
 * driver lacks XDP. So such a frame is rewritten in XDP, passed up, and redirected from TC ingress.
 *
 * XDP metadata would be the natural carrier for where it goes, but not every kernel and driver has
 * it. The note travels in place of the source address instead, under a first byte that no sender
 * may use. conclude() drops what arrives with that byte, so a note cannot come from the wire.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "verdict.h"

#define QUEUE_HANDLE 0x6790 /* of the root qdisc, where eldp shapes */

/* The source address to put back, by interface index. */
BPF_F_TABLE("hash", u32, u64, senders, 4096, BPF_F_NO_PREALLOC);

INLINE u64 hand_over(struct packet *p, u64 ifindex, u64 class)
{
    TRACE(priority, class ? QUEUE_HANDLE << 16 | class : 0);
    if (linked(TRACING))
        return XDP_REDIRECT;
    if (!holds(p, p->start, ETHERNET_SIZE))
        return DROP_TRUNCATED;
    u32_at(p->start + 6) = NOTE_MARK | ifindex << 8;
    u16_at(p->start + 10) = class;
    return HANDED_OVER;
}

INLINE int send_queued(struct __sk_buff *skb)
{
    struct {
        u32 mark_and_ifindex;
        u16 class;
    } note;

    if (bpf_skb_load_bytes(skb, 6, &note, 6) || (u8)note.mark_and_ifindex != NOTE_MARK)
        return TC_ACT_UNSPEC;

    u32 ifindex = note.mark_and_ifindex >> 8;
    const u64 *source = senders.lookup(&ifindex);

    if (!source || bpf_skb_store_bytes(skb, 6, (void *)source, 6, 0)) {
        count_verdict(DROP_SEND_FAILED);
        return TC_ACT_SHOT;
    }
    skb->priority = note.class ? QUEUE_HANDLE << 16 | note.class : 0;
    return bpf_redirect(ifindex, 0);
}
