/* What XDP cannot do by itself: a redirect skips the qdisc, cannot reach a device whose driver
 * lacks XDP, and makes no copies. Such a frame is passed up, and goes on from TC ingress.
 *
 * XDP metadata would be the natural carrier for what TC is to do, but not every kernel and driver
 * has it. A note travels in place of the source address instead, under a first byte that no sender
 * may use. conclude() drops what arrives with such a byte, so a note cannot come from the wire.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "verdict.h"

#define QUEUE_HANDLE 0x6790 /* of the root qdisc, where eldp shapes */
#define SOURCE_TAGS 3
#define MAX_BRANCHES 64

struct note {
    u32 mark_and_target; /* an interface; or, to replicate, the first branch's action */
    u16 detail;          /* an HTB class; or, to replicate, how many branches there are */
} __attribute__((packed));

/* The source address to put back, by interface index. */
BPF_F_TABLE("hash", u32, u64, senders, 4096, BPF_F_NO_PREALLOC);

/* The veth through which copies come back to XDP. */
BPF_TABLE("array", u32, u64, relay, 1);

INLINE u64 leave_note(struct packet *p, u64 mark, u64 target, u64 detail)
{
    struct ethernet *frame = at_offset(p, 0);

    if (is_traced())
        return mark == NOTE_REPLICATE ? HANDED_OVER : XDP_REDIRECT;
    if (!holds(p, frame, sizeof(*frame)))
        return DROP_TRUNCATED;
    *(struct note *)frame->source = (struct note){mark | target << 8, detail};
    return HANDED_OVER;
}

/* A source address that TC could not look up, such as a customer's, rides in three 802.1Q tags,
 * the one kind of header that TC can remove from any frame. There may be no room behind the frame.
 */
INLINE bool stow_source(struct packet *p)
{
    if (move_start(p->ctx, -SOURCE_TAGS * TAG_SIZE))
        return false;
    reload_bounds(p);

    struct ethernet *frame = at_offset(p, 0), *was = at_offset(p, SOURCE_TAGS * TAG_SIZE);

    if (!holds(p, was, sizeof(*was)))
        return false;

    u8 *tags = (u8 *)&frame->type;
    u64 source = u64_at(was->source);

    u64_at(frame->destination) = u64_at(was->destination);
#pragma unroll
    for (int n = 0; n < SOURCE_TAGS; n++)
        u32_at(tags + n * TAG_SIZE) = be16(TYPE_VLAN) | (u32)be16(source >> 16 * n) << 16;
    return true;
}

INLINE u64 hand_over(struct packet *p, u64 ifindex, u64 class, bool foreign_source)
{
    TRACE(priority, class ? QUEUE_HANDLE << 16 | class : 0);
    if (!foreign_source || is_traced())
        return leave_note(p, NOTE_SEND, ifindex, class);
    return stow_source(p) ? leave_note(p, NOTE_SEND_FOREIGN, ifindex, class) : DROP_NO_HEADROOM;
}

/* Each copy comes back with its branch in the note, and is then forwarded like any packet. */
INLINE u64 replicate(struct packet *p, action_word branches)
{
    return leave_note(p, NOTE_REPLICATE, ACTION(branches, first), ACTION(branches, count));
}

/* The action of the branch that this frame is the copy for, or 0. */
INLINE u64 branch_of(const struct packet *p, const struct ethernet *frame)
{
    const struct note *note = (const struct note *)frame->source;

    if (!P2MP || !is_own(p) || (u8)note->mark_and_target != NOTE_REPLICATE)
        return 0;
    return note->mark_and_target >> 8;
}

INLINE int count_drop(u64 verdict)
{
    struct core *core = this_core();

    if (core) {
        core->used = true;
        count_verdict(core, verdict);
    }
    return TC_ACT_SHOT;
}

INLINE int make_copies(struct __sk_buff *skb, struct note note)
{
#pragma nounroll
    for (u64 copy = 0; copy < MAX_BRANCHES && copy < note.detail; copy++) {
        if (bpf_skb_store_bytes(skb, MAC_SIZE, &note, sizeof(note), 0) ||
            bpf_clone_redirect(skb, *entry_of(relay, 0), 0))
            count_drop(DROP_SEND_FAILED);
        note.mark_and_target += 1 << 8;
    }
    return TC_ACT_SHOT; /* tcx knows no TC_ACT_STOLEN */
}

INLINE bool restore_source(struct __sk_buff *skb, u64 mark, u32 ifindex)
{
    u64 source = 0;

    if (mark == NOTE_SEND) {
        const u64 *own = senders.lookup(&ifindex);

        if (!own)
            return false;
        source = *own;
    } else {
#pragma unroll
        for (int n = 0; n < SOURCE_TAGS; n++) {
            source |= (u64)skb->vlan_tci << 16 * n;
            if (bpf_skb_vlan_pop(skb))
                return false;
        }
    }
    return !bpf_skb_store_bytes(skb, MAC_SIZE, &source, MAC_SIZE, 0);
}

/* When generic XDP has had to copy a frame, Linux 6.9 and later forget the length of its Ethernet
 * header, and TC would see and send the frame without it. This puts it in front again.
 */
INLINE bool regain_header(struct __sk_buff *skb, const u8 header[ETHERNET_SIZE])
{
    u64 source = 0;

    if (!bpf_skb_load_bytes(skb, MAC_SIZE, &source, sizeof(source)) &&
        source == u64_at(header + MAC_SIZE))
        return true;
    return !bpf_skb_change_head(skb, ETHERNET_SIZE, 0) &&
           !bpf_skb_store_bytes(skb, 0, header, ETHERNET_SIZE, 0);
}

/* A frame from a PORT_VIA_TC comes with an 802.1ad tag in front, as no other does. The kernel takes
 * one tag out of each frame before TC: this one, unless it had taken one out before XDP already.
 */
INLINE u64 check_tags(struct __sk_buff *skb, u64 type)
{
    if (type == be16(TYPE_QINQ)) {
        if (skb->vlan_tci & VLAN_BITS)
            return DROP_FOREIGN_VLAN;
        if (bpf_skb_vlan_pop(skb)) /* a priority tag */
            return DROP_SEND_FAILED;
    }
    if (skb->vlan_present && skb->vlan_proto == be16(TYPE_QINQ) && bpf_skb_vlan_pop(skb))
        return DROP_SEND_FAILED;
    return GO_ON;
}

INLINE int follow_note(struct __sk_buff *skb)
{
    struct {
        u8 unused[2]; /* aligns the note */
        u8 destination[MAC_SIZE];
        struct note note;
        u16 type;
    } __attribute__((aligned(8))) header;

    if (bpf_skb_load_bytes_relative(skb, 0, header.destination, ETHERNET_SIZE, BPF_HDR_START_MAC) ||
        !is_note((u8)header.note.mark_and_target))
        return TC_ACT_UNSPEC;
    if (!regain_header(skb, header.destination))
        return count_drop(DROP_SEND_FAILED);

    u64 verdict = check_tags(skb, header.type);

    if (verdict != GO_ON)
        return count_drop(verdict);

    struct note note __attribute__((aligned(8))) = header.note;
    u64 mark = (u8)note.mark_and_target, ifindex = note.mark_and_target >> 8;

    if (mark == NOTE_REPLICATE)
        return make_copies(skb, note);
    if (!restore_source(skb, mark, ifindex))
        return count_drop(DROP_SEND_FAILED);
    skb->priority = note.detail ? QUEUE_HANDLE << 16 | note.detail : 0;
    return bpf_redirect(ifindex, 0);
}
