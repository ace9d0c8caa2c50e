/* IP packets, as they arrive or as the egress uncovers them: route, hash, push (RFC 6790 4.2). */
#pragma once
#include "flow.h"
#include "isolation.h"
#include "policy.h"
#include "queue.h"
#include "rewrite.h"
#include "transmit.h"
#include "trie.h"

INLINE u64 tc_for(u64 dscp)
{
    if (TC_PLANE0 == 0xff00ff00ff00ff00 && TC_PLANE1 == 0xffff0000ffff0000 &&
        TC_PLANE2 == 0xffffffff00000000)
        return dscp >> 3; /* the default table */
    return (TC_PLANE0 >> dscp & 1) | (TC_PLANE1 >> dscp & 1) << 1 | (TC_PLANE2 >> dscp & 1) << 2;
}

INLINE bool came_labelled(const struct meta *meta)
{
    return meta->ttl;
}

INLINE bool is_lsp(u64 kind)
{
    return likely(kind == KIND_FORWARD) || kind == KIND_STEERED;
}

INLINE bool is_plain(u64 kind)
{
    return likely(kind == KIND_PLAIN) || kind == KIND_CONNECTED;
}

INLINE u64 incoming_ttl(const struct meta *meta, u64 own_ttl)
{
    return !PIPE && came_labelled(meta) ? meta->ttl : own_ttl;
}

/* RSVP's Path messages are addressed to the far end of a tunnel, but meant for every hop. */
INLINE bool is_rsvp_path(const struct packet *p, const union ip *ip, bool v6)
{
    return !IN_LINE && has_options(ip, v6) && ip->v4.protocol == IP_RSVP && !p->meta->in_vrf;
}

/* What the kernel must see in place of an LSP: those, and sources that never leave a link. */
INLINE bool is_for_kernel(const struct packet *p, const union ip *ip, bool v6)
{
    return (has_local_source(ip, v6) || is_rsvp_path(p, ip, v6)) && !is_own(p);
}

/* Only a point-to-multipoint LSP takes such a frame in, and never in line. */
INLINE bool came_to_group(const struct packet *p)
{
    const struct ethernet *frame = at_offset(p, 0);

    return P2MP && !IN_LINE && holds(p, frame, sizeof(*frame)) && frame->destination[0] & 1;
}

/* The kernel routes what came unlabelled and leaves so, unless it is a customer's or a copy. */
INLINE bool is_forwarded(const struct packet *p, const union ip *ip, bool v6, u64 kind)
{
    const struct meta *meta = p->meta;

    if (!IN_LINE && meta->stray)
        return false;
    /* Where an LSP ends, the kernel does what the options ask. */
    if (!IN_LINE && has_options(ip, v6) && !is_lsp(kind) && !meta->in_vrf && !meta->branch)
        return false;
    return (is_lsp(kind) ||
            (is_plain(kind) && (came_labelled(meta) || meta->in_vrf || meta->branch))) &&
           !is_for_kernel(p, ip, v6) && !came_to_group(p);
}

INLINE u64 to_kernel(struct packet *p, union ip *ip, bool v6)
{
    if (is_own(p))
        return DROP_NO_ROUTE; /* the kernel would only send it here again */
    if (!came_labelled(p->meta))
        return XDP_PASS;
    if (!PIPE)
        set_ip_ttl(ip, v6, p->meta->ttl); /* the kernel decrements it */
    return deliver(p, ethertype_of(v6));
}

/* For a packet in a VRF: whether the label that it came by leads the kernel into that VRF too. */
INLINE bool kernel_has_label(const struct meta *meta)
{
    action_word action = came_labelled(meta) ? label_action(label_of(meta->label)) : 0;

    return ACTION(action, kind) == KIND_VRF && ACTION(action, count);
}

/* For a packet that is not forwarded. */
INLINE u64 refuse_ip(struct packet *p, union ip *ip, bool v6)
{
    struct meta *meta = p->meta;
    u64 kind = ACTION(meta->action, kind);

    if (IN_LINE)
        return START_OVER;
    if (meta->in_vrf && kind == KIND_KERNEL && kernel_has_label(meta)) {
        meta->at -= LABEL_SIZE;
        return deliver_labelled(p);
    }
    if (meta->in_vrf)
        return refuse_in_vrf(p, ip, v6, kind);
    if (kind == KIND_OAM && meta->role == ROLE_CORE)
        return probe_verdict(p, ip, v6);
    if (kind == KIND_DROP && !is_rsvp_path(p, ip, v6))
        return DROP_NO_ROUTE;
    if (!is_for_kernel(p, ip, v6)) {
        if (P2MP && kind == KIND_REPLICATE && !came_labelled(meta))
            return replicate(p, meta->action);
        if (came_to_group(p))
            return XDP_PASS; /* any other multicast is the kernel's */
    }
    return to_kernel(p, ip, v6);
}

/* Gives a packet that came with no EL its own. */
INLINE void give_el(struct packet *p, u64 kind)
{
    struct meta *meta = p->meta;
    u64 given = is_traced() ? entry_of(traces, 0)->entropy : 0;

    if (likely(kind != KIND_STEERED))
        return make_el(p, given ?: meta->flow_el, meta->slice);

    const struct steering *steering = entry_of(steerings, meta->route);
    u64 slice = SPI_BIT ? meta->slice ?: steering->slice : 0;

    make_el(p, given ?: meta->flow_el, slice);
    /* Allowed ELs are whole ELs, so they are of no use to a packet that is in another slice. */
    if (steering->palette && slice == steering->slice && !given)
        meta->out.entropy = entry_of(palettes, steering->palette)->els[meta->out.entropy & 255];
}

/* On a connected subnet, the next hop is the destination itself. A leaf of a point-to-multipoint
 * LSP sends to the group's own address (RFC 1112, RFC 2464).
 */
INLINE bool find_host(struct selected_path *selected, const union ip *ip, bool v6)
{
    const u8 *to = ip_destination(ip, v6);
    const struct adjacency *subnet = selected->adjacency;
    struct host_key key = {
        .address = {v6 ? u64_at(to) : u32_at(to), v6 ? u64_at(to + 8) : 0},
        .link = (subnet->source & ~MAC_MASK) | (u64)subnet->ifindex << 1 | v6,
    };
    u64 mac;

    if (P2MP && (v6 ? to[0] == 0xff : to[0] >> 4 == 14)) {
        mac = v6 ? 0x3333 | key.address[1] >> 32 << 16
                 : 0x5e0001 | (key.address[0] & be32(0x7fffff)) << 16;
    } else {
        const u64 *known = hosts.lookup(&key);

        if (!known)
            return false;
        mac = *known;
    }
    selected->destination = (selected->destination & ~MAC_MASK) | mac;
    return true;
}

/* Cuts off Ethernet's padding, which under labels would pass for part of the packet. */
INLINE bool trim(struct packet *p, u64 length)
{
    if (IN_LINE || likely(p->meta->out.length == length))
        return true;
    if (bpf_xdp_adjust_tail(p->ctx, length - p->meta->out.length))
        return false;
    p->meta->out.length = length;
    reload_bounds(p);
    return true;
}

INLINE u64 push(struct packet *p, const struct selected_path *selected, union ip *ip, bool v6)
{
    struct meta *meta = p->meta;
    u64 length = IN_LINE ? meta->out.length - meta->at : ip_length(ip, v6);
    u64 tc = tc_for(ip_dscp(ip, v6));

    if (is_too_deep(selected))
        return START_OVER;

    u64 verdict = admit(p, selected, length, tc, false);

    if (verdict == DROP_TOO_BIG && may_fragment(ip, v6))
        return PUNT_FRAGMENT;
    if (verdict == DROP_NO_NEIGHBOR && ACTION(meta->action, kind) == KIND_PLAIN)
        return PUNT_RESOLVE;
    if (unlikely(verdict != GO_ON))
        return verdict;

    u64 own_ttl = ip_ttl(ip, v6), ttl = incoming_ttl(meta, own_ttl) - !is_own(p);
    struct imposition with = {tc_field(tc) | ttl_field(PIPE ? 255 : ttl), el_entry(&meta->out),
                              BOTTOM_BIT};

    change_ip_ttl(ip, v6, own_ttl, ttl);
    if (!trim(p, meta->at + length))
        return DROP_NO_HEADROOM;
    return rewrite(p, selected, meta->at, ethertype_of(v6), with);
}

/* Out of line, this is where the verifier's ways meet. It cannot fail. */
INLINE bool find_ip_again(struct packet *p, union ip **ip, bool v6)
{
    if (IN_LINE)
        return true;
    afresh(p);
    *ip = at_offset(p, p->meta->at);
    return holds(p, *ip, fixed_header_size(v6));
}

/* By its action, which is of this kind. */
INLINE u64 forward_ip(struct packet *p, union ip *ip, bool v6, u64 kind)
{
    struct meta *meta = p->meta;
    u64 verdict;

    if (unlikely(!is_forwarded(p, ip, v6, kind)))
        return refuse_ip(p, ip, v6);
    if (is_diverted(p, ip, v6))
        return to_kernel(p, ip, v6);
    if (!find_ip_again(p, &ip, v6))
        return DROP_TRUNCATED;
    if (unlikely((verdict = check_ip_header(p, ip, v6)) != GO_ON))
        return verdict;
    if (!fills_frame(p, ip, meta->at, v6)) {
        u64 end = meta->at + ip_length(ip, v6);

        if (IN_LINE)
            return START_OVER;
        /* A driver that splits headers from data has a short first buffer after all. */
        if (end > meta->out.length && end > (meta->out.length = bpf_xdp_get_buff_len(p->ctx)))
            return DROP_TRUNCATED;
    }
    if (!is_own(p) && unlikely(incoming_ttl(meta, ip_ttl(ip, v6)) <= 1))
        return DROP_TTL_EXPIRED;
    if (meta->out.basis != BASIS_EL)
        give_el(p, kind);
    if (CONTROL_BITS)
        settle();

    struct selected_path selected = select_path(p);

    if (kind == KIND_CONNECTED && is_usable(&selected) && !find_host(&selected, ip, v6))
        return PUNT_RESOLVE;
    if (IN_LINE && is_plain(kind))
        verdict = OFTEN(&selected, 0) ? push(p, &selected, ip, v6) : START_OVER;
    else
        verdict = MOSTLY(&selected, 3)  ? push(p, &selected, ip, v6)
                  : OFTEN(&selected, 4) ? push(p, &selected, ip, v6)
                  : OFTEN(&selected, 1) ? push(p, &selected, ip, v6)
                  : OFTEN(&selected, 2) ? push(p, &selected, ip, v6)
                                        : push(p, &selected, ip, v6);
    return depart(p, &selected, verdict);
}

INLINE u64 route_ip(struct packet *p, bool v6)
{
    struct meta *meta = p->meta;
    union ip *ip = at_offset(p, meta->at);

    if (!holds(p, ip, fixed_header_size(v6)))
        return DROP_TRUNCATED;
    if (IN_LINE && has_options(ip, v6))
        return START_OVER;
    /* An EL that was just popped goes on choosing paths, and goes into any new pair. */
    if (meta->out.basis != BASIS_EL) {
        u64 hash = hash_packet(p, ip, v6);

        if (IN_LINE && hash == NO_HASH)
            return START_OVER;
        meta->flow_el = entropy_label(hash);
        meta->slice = classify_ip(p, ip, v6);
        if (IN_LINE && meta->slice == NO_SLICE_YET)
            return START_OVER;
        compute_now(meta->flow_el);
    }
    settle();
    meta->route = meta->branch ?: match_address(meta->root, ip_destination(ip, v6), v6);
    meta->action = action_at(meta->route);

    u64 kind = ACTION(meta->action, kind);

    /* In line, a packet either enters an LSP or has left one. Each kind has its own copy. */
    if (IN_LINE && came_labelled(meta))
        return likely(kind == KIND_PLAIN) ? forward_ip(p, ip, v6, KIND_PLAIN)
               : kind == KIND_CONNECTED   ? forward_ip(p, ip, v6, KIND_CONNECTED)
                                          : START_OVER;
    if (IN_LINE && likely(kind == KIND_FORWARD))
        return forward_ip(p, ip, v6, KIND_FORWARD);
    resolve(meta);
    settle();
    kind = ACTION(meta->action, kind);
    if (IN_LINE)
        return kind == KIND_FORWARD ? forward_ip(p, ip, v6, KIND_FORWARD) : START_OVER;
    return forward_ip(p, ip, v6, kind);
}
