/* Ethernet pseudowires (RFC 4448), with the control word and the flow label (RFC 6391). */
#pragma once
#include "flow.h"
#include "rewrite.h"
#include "transmit.h"

#define CONTROL_WORD_SIZE 4

INLINE u64 encapsulate(struct packet *p, const struct selected_path *selected, u64 tc)
{
    const struct departure *out = &p->meta->out;
    bool flow_label = p->meta->options & PORT_FLOW_LABEL;
    bool control_word = p->meta->options & PORT_CONTROL_WORD;
    u64 below = flow_label * LABEL_SIZE + control_word * CONTROL_WORD_SIZE, verdict;
    struct imposition with = {tc_field(tc) | ttl_field(255), el_entry(out),
                              flow_label ? 0 : BOTTOM_BIT};

    if (is_too_deep(selected))
        return START_OVER;
    if (unlikely((verdict = admit(p, selected, out->length + below, tc, false)) != GO_ON) ||
        unlikely((verdict = rewrite(p, selected, -below, be16(TYPE_MPLS), with)) != REWRITTEN))
        return verdict;

    u32 *words = at_offset(p, ETHERNET_SIZE + selected->depth * LABEL_SIZE);

    if (!holds(p, words, LABEL_SIZE + CONTROL_WORD_SIZE))
        return DROP_NO_HEADROOM;
    if (flow_label) /* its TTL is 1, so that it dies if it ever reaches the top */
        *words++ = label_field(out->entropy) | BOTTOM_BIT | ttl_field(1);
    if (control_word) /* no sequence number: a flow keeps to one path */
        *words = 0;
    return REWRITTEN;
}

INLINE u64 enter_pseudowire(struct packet *p)
{
    struct meta *meta = p->meta;
    const struct tagged_frame *frame = at_offset(p, 0);

    meta->route = slot_at(meta->root, 0) >> 8; /* a circuit's one route, the LSP to the far end */
    meta->action = action_at(meta->route);
    resolve(meta);

    u64 kind = ACTION(meta->action, kind);

    if (unlikely(kind != KIND_FORWARD && kind != KIND_STEERED))
        return DROP_NO_ROUTE;
    if (!holds(p, frame, sizeof(*frame)))
        return DROP_TRUNCATED;

    u64 tc = frame->ethernet.type == be16(TYPE_VLAN) ? be16(frame->tags[0].control) >> 13 : 0;
    u64 slice = classify_frame(meta->rules) ?: entry_of(steerings, meta->route)->slice;
    u64 hash = hash_frame(p, frame);

    if (IN_LINE && hash == NO_HASH)
        return START_OVER;
    make_el(p, entropy_label(hash), slice);
    settle();

    struct selected_path selected = select_path(p);

    return depart(p, &selected,
                  OFTEN(&selected, 4) ? encapsulate(p, &selected, tc)
                                      : encapsulate(p, &selected, tc));
}

/* The cursor is at the pseudowire's label. */
INLINE u64 leave_pseudowire(struct packet *p)
{
    struct meta *meta = p->meta;
    struct departure *out = &meta->out;
    const u32 *words = at_offset(p, meta->at);
    u64 keep = meta->at + LABEL_SIZE;

    if (!holds(p, words, 2 * LABEL_SIZE))
        return DROP_TRUNCATED;
    if (!(words[0] & BOTTOM_BIT)) {
        if (!(words[1] & BOTTOM_BIT) || label_of(words[1]) < FIRST_UNRESERVED)
            return DROP_BAD_PSEUDOWIRE; /* only a flow label may follow */
        out->entropy = out->entropy ?: label_of(words[1]);
        keep += LABEL_SIZE;
    }
    if (ACTION(meta->action, kind) == KIND_PSEUDOWIRE_CW) {
        const u8 *control_word = at_offset(p, keep);

        if (!holds(p, control_word, CONTROL_WORD_SIZE))
            return DROP_TRUNCATED;
        if (*control_word >> 4)
            return DROP_BAD_PSEUDOWIRE; /* the associated channel (RFC 4385) is no payload */
        keep += CONTROL_WORD_SIZE;
    }

    struct tagged_frame *frame = at_offset(p, keep);

    if (!holds(p, frame, ETHERNET_SIZE + TAG_SIZE))
        return DROP_TRUNCATED;
    if (out->basis != BASIS_EL)
        out->basis = BASIS_LABELS;

    struct selected_path selected = select_path(p);
    u64 vlan = selected.adjacency->source >> 48, type = frame->ethernet.type;

    if (vlan && type != be16(TYPE_VLAN))
        return DROP_BAD_PSEUDOWIRE;

    /* The MTU leaves out the outer tag, of either kind. */
    u64 size = out->length - keep - ETHERNET_SIZE - (is_tag(type) ? TAG_SIZE : 0);
    u64 verdict = admit(p, &selected, size, tc_of(words[0]), false);

    if (unlikely(verdict != GO_ON))
        return depart(p, &selected, verdict);
    if (vlan) /* the two ends may number their circuits differently */
        frame->tags[0].control = (frame->tags[0].control & ~be16(VLAN_BITS)) | be16(vlan);
    return depart(p, &selected, make_room(p, keep, 0) ? REWRITTEN : DROP_NO_HEADROOM);
}
