/* IP packets, as they arrive or as the egress uncovers them: route, hash, push (RFC 6790 4.2). */
#pragma once
#include "flow.h"
#include "output.h"
#include "trie.h"

/* How an IP packet got here. */
struct arrival {
    u64 root;      /* the table to look it up in */
    u64 label_ttl; /* of the top label; 0 if it came with none */
    u64 rules;     /* of the slice classifier */
    u64 branch;    /* the action for this copy of a replicated packet, or 0 */
    u64 in_vrf;
};

INLINE void settle_arrival(struct arrival *arrival)
{
    arrival->label_ttl = settled_number(arrival->label_ttl);
    arrival->in_vrf = settled_number(arrival->in_vrf);
    if (P2MP)
        arrival->branch = settled_number(arrival->branch);
}

INLINE u64 tc_for(u64 dscp)
{
    if (TC_PLANE0 == 0xff00ff00ff00ff00 && TC_PLANE1 == 0xffff0000ffff0000 &&
        TC_PLANE2 == 0xffffffff00000000)
        return dscp >> 3; /* the default table */
    return (TC_PLANE0 >> dscp & 1) | (TC_PLANE1 >> dscp & 1) << 1 | (TC_PLANE2 >> dscp & 1) << 2;
}

/* What the kernel must see whatever its destination: sources that never leave a link, and RSVP,
 * whose Path messages are addressed to the far end of a tunnel but meant for every hop.
 */
INLINE bool is_for_kernel(const u8 *ip, bool v6)
{
    return has_local_source(ip, v6) ||
           (!v6 && ip[0] != 0x45 && ((struct ipv4 *)ip)->protocol == IP_RSVP);
}

INLINE struct imposition imposition_for(const struct packet *p, const u8 *ip, u64 ttl, bool v6)
{
    return (struct imposition){
        .fields = tc_field(tc_for(ip_dscp(ip, v6))) | ttl_field(PIPE ? 255 : ttl),
        .el = el_entry(p),
        .bottom = BOTTOM_BIT,
    };
}

INLINE u64 to_kernel(struct packet *p, struct arrival arrival, bool v6)
{
    if (unlikely(p->role == ROLE_HOST))
        return DROP_NO_ROUTE; /* the kernel would only send it here again */
    if (!arrival.label_ttl)
        return XDP_PASS;
    if (!PIPE)
        set_ip_ttl(p->at, v6, arrival.label_ttl); /* the kernel decrements it */
    return deliver(p, be16(v6 ? TYPE_IPV6 : TYPE_IPV4));
}

/* On a connected subnet, the next hop is the destination itself. */
INLINE bool find_host(struct selected_path *selected, const u8 *ip, bool v6)
{
    struct host_key key = {
        .address = {v6 ? u64_at(ip + 24) : u32_at(ip + 16), v6 ? u64_at(ip + 32) : 0},
        .link =
            (selected->adjacency->source & ~MAC_MASK) | (u64)selected->adjacency->ifindex << 1 | v6,
    };
    const u64 *mac = hosts.lookup(&key);

    if (mac)
        selected->destination = (selected->destination & ~MAC_MASK) | *mac;
    return mac;
}

/* Cuts off Ethernet's padding, which under labels would pass for part of the packet. */
INLINE bool trim(struct packet *p, u64 length)
{
    if (likely(p->length == length))
        return true;
    if (bpf_xdp_adjust_tail(p->ctx, length - p->length))
        return false;
    p->length = length;
    return true;
}

/* A leaf of a point-to-multipoint LSP sends to the group's own address (RFC 1112, RFC 2464). */
INLINE bool find_group(struct selected_path *selected, const u8 *ip, bool v6)
{
    u64 mac = v6 ? 0x3333 | (u64)u32_at(ip + 36) << 16
                 : 0x5e0001 | (u64)(u32_at(ip + 16) & be32(0x7fffff)) << 16;

    if (!P2MP || (v6 ? ip[24] != 0xff : ip[16] >> 4 != 14))
        return false;
    selected->destination = (selected->destination & ~MAC_MASK) | mac;
    return true;
}

/* GO_ON if this router forwards the packet by an action of this kind; otherwise what it does. */
INLINE u64 screen(struct packet *p, struct arrival arrival, action_word action, bool v6)
{
    u64 kind = ACTION(action, kind);
    bool labelled = kind == KIND_FORWARD || kind == KIND_STEERED;
    bool plain = kind == KIND_PLAIN || kind == KIND_CONNECTED;

    if (kind == KIND_OAM && p->role == ROLE_CORE)
        return probe_verdict(p, p->at, v6);
    if (kind == KIND_DROP)
        return DROP_NO_ROUTE;
    /* The kernel would route a customer's packet by the global table. It gets only its own. */
    if (unlikely(arrival.in_vrf)) {
        if (kind == KIND_KERNEL && !arrival.label_ttl)
            return XDP_PASS;
        return (labelled || plain) && !has_local_source(p->at, v6) ? GO_ON : DROP_NO_ROUTE;
    }
    if (is_for_kernel(p->at, v6) && p->role != ROLE_HOST)
        return to_kernel(p, arrival, v6);
    if (P2MP && kind == KIND_REPLICATE && !arrival.label_ttl)
        return replicate(p, action);
    if (P2MP && p->start[0] & 1)
        return XDP_PASS; /* any other multicast is the kernel's */
    return labelled || (plain && (arrival.label_ttl || arrival.branch)) ? GO_ON
                                                                        : to_kernel(p, arrival, v6);
}

/* Gives a packet that came with no EL its own. `route` is its place in `actions`. */
INLINE void make_entropy(struct packet *p, u64 route, u64 hash, u64 matched_slice)
{
    const struct steering *steering = entry_of(steerings, route);
    u64 slice = SPI_BIT ? matched_slice ?: steering->slice : 0;
    u64 given = unlikely(linked(TRACING)) ? entry_of(traces, 0)->entropy : 0;

    p->entropy = given ?: entropy_label(hash);
    p->basis = BASIS_FLOW;
    set_control(p, slice);
    /* Allowed ELs are whole ELs, so they are of no use to a packet that is in another slice. */
    if (unlikely(steering->palette) && slice == steering->slice && !given)
        p->entropy = entry_of(palettes, steering->palette)->els[p->entropy & 255];
}

INLINE u64 route_ip(struct packet *p, struct arrival arrival, bool v6)
{
    u8 *ip = p->at;

    if (!holds(p, ip, fixed_header_size(v6)))
        return DROP_TRUNCATED;

    /* First, where the verifier has the fewest cases to take through it. */
    u64 hash = settled_number(p->entropy ? 0 : hash_ip(p, ip, v6, linked(FLOW_SEED)));

    p->at = ip = settled(p, ip);
    if (!holds(p, ip, fixed_header_size(v6)))
        return DROP_TRUNCATED;
    settle_packet(p);

    u64 slice = SPI_BIT ? settled_number(classify_ip(p->entropy ? 0 : arrival.rules, ip, v6)) : 0;
    u64 route = arrival.branch ?: match_address(arrival.root, ip + (v6 ? 24 : 16), v6);
    action_word action = resolve(p, action_at(route), &route);
    u64 verdict = screen(p, arrival, action, v6);

    if (verdict != GO_ON)
        return verdict;

    u64 keep = offset_of(p, ip), length = ip_length(ip, v6);

    verdict = !v6 ? check_ipv4_header(p, ip, length) : ip[0] >> 4 == 6 ? GO_ON : DROP_BAD_IP_HEADER;

    if (unlikely(verdict != GO_ON))
        return verdict;
    /* A driver that splits headers from data has a short first buffer after all. */
    if (unlikely(keep + length > p->length) &&
        keep + length > (p->length = bpf_xdp_get_buff_len(p->ctx)))
        return DROP_TRUNCATED;

    u64 ttl = !PIPE && arrival.label_ttl ? arrival.label_ttl : ip_ttl(ip, v6);

    if (likely(p->role != ROLE_HOST)) {
        if (unlikely(ttl <= 1))
            return DROP_TTL_EXPIRED;
        ttl--;
    }

    /* An EL that was just popped goes on choosing paths, and goes into any new pair. */
    if (!p->entropy)
        make_entropy(p, route, hash, slice);

    settle_packet(p);
    action = settled_number(action);

    struct selected_path selected = choose_path(p, action);

    if (ACTION(action, kind) == KIND_CONNECTED && selected.destination >> 48 &&
        !find_group(&selected, ip, v6) && !find_host(&selected, ip, v6))
        return PUNT_RESOLVE;
    if (unlikely((verdict = admit(p, &selected, length, tc_for(ip_dscp(ip, v6)), false)) !=
                 GO_ON)) {
        if (verdict == DROP_TOO_BIG && !v6 && !(((struct ipv4 *)ip)->fragment & DONT_FRAGMENT))
            return PUNT_FRAGMENT;
        return verdict == DROP_NO_NEIGHBOR && ACTION(action, kind) == KIND_PLAIN ? PUNT_RESOLVE
                                                                                 : verdict;
    }

    struct imposition with = imposition_for(p, ip, ttl, v6);

    set_ip_ttl(ip, v6, ttl);
    if (!trim(p, keep + length))
        return DROP_TRUNCATED;
    return send(p, &selected, keep, be16(v6 ? TYPE_IPV6 : TYPE_IPV4), with);
}
