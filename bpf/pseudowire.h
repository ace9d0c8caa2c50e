/* Ethernet pseudowires (RFC 4448), with the control word and the flow label (RFC 6391). */
#pragma once
#include "flow.h"
#include "output.h"

#define CONTROL_WORD_SIZE 4

/* A circuit's table holds one route, the default, which is the LSP to the far end. */
INLINE u64 route_of(const struct port *circuit)
{
    return slot_at(circuit->root, 0) >> 8;
}

INLINE u64 enter_pseudowire(struct packet *p, const struct port *circuit)
{
    u64 route = route_of(circuit);
    action_word action = resolve(p, action_at(route), &route);
    u64 flow_label = circuit->options & PORT_FLOW_LABEL ? LABEL_SIZE : 0;
    u64 below = flow_label + (circuit->options & PORT_CONTROL_WORD ? CONTROL_WORD_SIZE : 0);

    if (unlikely(ACTION(action, kind) != KIND_FORWARD && ACTION(action, kind) != KIND_STEERED))
        return DROP_NO_ROUTE;
    if (!holds(p, p->start, ETHERNET_SIZE + 2 * TAG_SIZE))
        return DROP_TRUNCATED;

    u64 tc = u16_at(p->start + 12) == be16(TYPE_VLAN) ? p->start[14] >> 5 : 0;

    p->entropy = entropy_label(hash_frame(p, linked(FLOW_SEED)));
    p->basis = BASIS_FLOW;
    set_control(p, classify_frame(circuit->rules) ?: entry_of(steerings, route)->slice);

    struct selected_path selected = choose_path(p, action);
    u64 verdict = admit(p, &selected, p->length + below, tc, false);

    if (unlikely(verdict != GO_ON))
        return verdict;

    u64 source = *(volatile u64 *)&selected.adjacency->source, depth = selected.path->depth;
    struct imposition with = {tc_field(tc) | ttl_field(255), el_entry(p),
                              flow_label ? 0 : BOTTOM_BIT};

    if (!make_room(p, 0, ethernet_size(source) + depth * LABEL_SIZE + below))
        return DROP_NO_HEADROOM;

    u8 *at = write_ethernet(p, selected.destination, source, be16(TYPE_MPLS));
    u8 *after = at_offset(p, ethernet_size(source) + depth * LABEL_SIZE);

    if (unlikely(!at) || !holds(p, after, LABEL_SIZE + CONTROL_WORD_SIZE))
        return DROP_TRUNCATED;
    if (flow_label) { /* its TTL is 1, so that it dies if it ever reaches the top */
        u32_at(after) = label_field(p->entropy) | BOTTOM_BIT | ttl_field(1);
        if (below > LABEL_SIZE)
            u32_at(after + LABEL_SIZE) = 0;
    } else if (below) {
        u32_at(after) = 0; /* no sequence number: a flow keeps to one path */
    }
    if (!push_labels(p, settled(p, at), selected.path, depth, with))
        return DROP_TRUNCATED;
    return transmit(p, &selected);
}

/* The cursor is at the pseudowire's label, which is in bounds. */
INLINE u64 leave_pseudowire(struct packet *p, action_word action)
{
    u8 *at = p->at + LABEL_SIZE;

    if (!(u32_at(p->at) & BOTTOM_BIT)) {
        if (!holds(p, at, LABEL_SIZE))
            return DROP_TRUNCATED;
        if (!(u32_at(at) & BOTTOM_BIT) || label_of(u32_at(at)) < FIRST_UNRESERVED)
            return DROP_BAD_PSEUDOWIRE; /* only a flow label may follow */
        p->entropy = p->entropy ?: label_of(u32_at(at));
        at += LABEL_SIZE;
    }
    if (ACTION(action, kind) == KIND_PSEUDOWIRE_CW) {
        if (!holds(p, at, CONTROL_WORD_SIZE))
            return DROP_TRUNCATED;
        if (at[0] >> 4)
            return DROP_BAD_PSEUDOWIRE; /* the associated channel (RFC 4385) is no payload */
        at += CONTROL_WORD_SIZE;
    }

    u64 tc = tc_of(u32_at(p->at)), keep = offset_of(p, at);

    at = at_offset(p, keep);
    if (!holds(p, at, ETHERNET_SIZE + TAG_SIZE))
        return DROP_TRUNCATED;

    p->basis = p->basis == BASIS_EL ? BASIS_EL : BASIS_LABELS;

    struct selected_path selected = choose_path(p, action);
    u64 vlan = selected.adjacency->source >> 48, type = u16_at(at + 12);

    if (vlan && type != be16(TYPE_VLAN))
        return DROP_BAD_PSEUDOWIRE;

    /* The MTU leaves out the outer tag, of either kind. No branch, for the verifier's sake. */
    u64 tagged = is_zero(type ^ be16(TYPE_VLAN)) | is_zero(type ^ be16(TYPE_QINQ));
    u64 verdict =
        admit(p, &selected, p->length - keep - ETHERNET_SIZE - tagged * TAG_SIZE, tc, false);

    if (unlikely(verdict != GO_ON))
        return verdict;
    if (vlan) /* the two ends may number their circuits differently */
        u16_at(at + 14) = (u16_at(at + 14) & be16(0xf000)) | be16(vlan);
    if (!make_room(p, keep, 0))
        return DROP_NO_HEADROOM;
    return transmit(p, &selected);
}
