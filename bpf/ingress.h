/* IP packets, as they arrive or as the egress uncovers them: route, hash, push (RFC 6790 4.2). */
#pragma once
#include "flow.h"
#include "output.h"
#include "trie.h"

/* How an IP packet got here. */
struct arrival {
    u64 root;      /* the table to look it up in */
    u64 label_ttl; /* of the top label; 0 if it came with none */
};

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
        .el = label_field(p->entropy),
        .bottom = BOTTOM_BIT,
    };
}

INLINE u64 to_kernel(struct packet *p, struct arrival arrival, bool v6)
{
    if (rarely(p->role == ROLE_HOST))
        return DROP_NO_ROUTE; /* the kernel would only send it here again */
    if (!arrival.label_ttl)
        return XDP_PASS;
    if (!PIPE)
        set_ip_ttl(p->at, v6, arrival.label_ttl); /* the kernel decrements it */
    return deliver(p, be16(v6 ? TYPE_IPV6 : TYPE_IPV4));
}

/* On a connected subnet, the next hop is the destination itself. */
INLINE bool find_host(struct way *way, const u8 *ip, bool v6)
{
    struct host_key key = {
        .address = {v6 ? u64_at(ip + 24) : u32_at(ip + 16), v6 ? u64_at(ip + 32) : 0},
        .link = (way->adjacency->source & ~MAC_MASK) | (u64)way->adjacency->ifindex << 1 | v6,
    };
    const u64 *mac = hosts.lookup(&key);

    if (mac)
        way->destination = (way->destination & ~MAC_MASK) | *mac;
    return mac;
}

/* Cuts off Ethernet's padding, which under labels would pass for part of the packet. */
INLINE bool trim(struct packet *p, u64 length)
{
    if (usually(p->length == length))
        return true;
    if (bpf_xdp_adjust_tail(p->ctx, length - p->length))
        return false;
    p->length = length;
    return true;
}

INLINE u64 route_ip(struct packet *p, struct arrival arrival, bool v6)
{
    u8 *ip = p->at;

    if (!holds(p, ip, fixed_header_size(v6)))
        return DROP_TRUNCATED;

    action_word action = action_at(match_address(arrival.root, ip + (v6 ? 24 : 16), v6));

    if (ACTION(action, kind) != KIND_FORWARD) {
        if (rarely(ACTION(action, kind) == KIND_OAM) && p->role == ROLE_CORE)
            return probe_verdict(p, ip, v6);
        if (rarely(ACTION(action, kind) == KIND_DROP))
            return DROP_NO_ROUTE;
        if (!arrival.label_ttl ||
            (ACTION(action, kind) != KIND_PLAIN && ACTION(action, kind) != KIND_CONNECTED))
            return to_kernel(p, arrival, v6);
    }
    if (is_for_kernel(ip, v6) && p->role != ROLE_HOST)
        return to_kernel(p, arrival, v6);

    u64 keep = offset_of(p, ip), length = ip_length(ip, v6);
    u64 verdict = !v6               ? check_ipv4_header(p, ip, length)
                  : ip[0] >> 4 == 6 ? GO_ON
                                    : DROP_BAD_IP_HEADER;

    if (rarely(verdict != GO_ON))
        return verdict;
    /* A driver that splits headers from data has a short first buffer after all. */
    if (rarely(keep + length > p->length) &&
        keep + length > (p->length = bpf_xdp_get_buff_len(p->ctx)))
        return DROP_TRUNCATED;

    u64 ttl = !PIPE && arrival.label_ttl ? arrival.label_ttl : ip_ttl(ip, v6);

    if (usually(p->role != ROLE_HOST)) {
        if (rarely(ttl <= 1))
            return DROP_TTL_EXPIRED;
        ttl--;
    }

    /* An EL that was just popped goes on choosing paths, and goes into any new pair. */
    if (!p->entropy) {
        p->entropy = entropy_label(hash_ip(p, ip, v6, linked(FLOW_SEED)));
        p->basis = BASIS_FLOW;
        if (rarely(linked(TRACING)) && entry_of(traces, 0)->entropy)
            p->entropy = entry_of(traces, 0)->entropy;
    }

    struct way way = choose_path(p, action);

    if (rarely((verdict = check_way(p, &way, length)) != GO_ON)) {
        if (verdict == DROP_TOO_BIG && !v6 && !(((struct ipv4 *)ip)->fragment & DONT_FRAGMENT))
            return PUNT_FRAGMENT;
        return verdict == DROP_NO_NEIGHBOR && ACTION(action, kind) == KIND_PLAIN ? PUNT_RESOLVE
                                                                                 : verdict;
    }
    if (ACTION(action, kind) == KIND_CONNECTED && !find_host(&way, ip, v6))
        return PUNT_RESOLVE;

    struct imposition with = imposition_for(p, ip, ttl, v6);

    set_ip_ttl(ip, v6, ttl);
    if (!trim(p, keep + length))
        return DROP_TRUNCATED;
    return send(p, &way, keep, be16(v6 ? TYPE_IPV6 : TYPE_IPV4), with);
}
