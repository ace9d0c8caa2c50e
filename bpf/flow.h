/* The keys that make a flow, and their hash.
 *
 * DSCP, ECN, TTL and lengths are no keys: they change within a flow, which must stay on one path.
 */
#pragma once
#include "hash.h"
#include "ip.h"

#define MAX_TUNNELS 2    /* how many are looked into, one inside the other */
#define MAX_EXTENSIONS 6 /* how many IPv6 extension headers are skipped, in all orders */

#define L2TP_PORT 1701
#define GTP_U_PORT 2152
#define ESP_PORT 4500

struct flow {
    u64 hash;
    u64 flow_label; /* of the innermost IP header; a key only where no ports show */
    u64 next;       /* the protocol at `at` */
    const u8 *at;
};

INLINE u64 mix_addresses(u64 hash, const u8 *ip, bool v6)
{
    if (!v6)
        return mix(hash, u64_at(ip + 12));
    /* Two chains, which the processor works on side by side. */
    return mix(mix(hash, u64_at(ip + 8)), u64_at(ip + 16)) +
           mix(mix(~hash, u64_at(ip + 24)), u64_at(ip + 32));
}

INLINE void take_ipv4(struct flow *flow)
{
    const struct ipv4 *ip = (struct ipv4 *)flow->at;

    flow->hash = mix_addresses(flow->hash, flow->at, false);
    flow->flow_label = 0;
    flow->next = ip->protocol;
    flow->at += ipv4_header_size(flow->at);
    /* Only the first fragment shows ports, so none may use them. */
    if (unlikely(ip->fragment & FRAGMENT_BITS)) {
        flow->hash = mix(flow->hash, flow->next);
        flow->next = IP_NOTHING;
    }
}

INLINE void take_ipv6(struct flow *flow)
{
    const struct ipv6 *ip = (struct ipv6 *)flow->at;

    flow->hash = mix_addresses(flow->hash, flow->at, true);
    flow->flow_label = ip->first & FLOW_LABEL_BITS;
    flow->next = ip->next;
    flow->at += sizeof(*ip);
}

INLINE u64 protocol_of(u64 ethertype)
{
    switch (ethertype) {
    case be16(TYPE_IPV4):
        return IP_IPV4;
    case be16(TYPE_IPV6):
        return IP_IPV6;
    case be16(TYPE_ETHERNET):
        return IP_ETHERNET;
    default:
        return IP_NOTHING;
    }
}

/* Needs 12 bytes. The key counts too: it is all there is if the payload is not understood. */
INLINE void take_gre(struct flow *flow)
{
    u64 flags = flow->at[0], checksum = flags >> 7, key = flags >> 5 & 1, sequence = flags >> 4 & 1;
    u64 key_bits = -key, words = u64_at(flow->at + 4);

    barrier_var(key_bits); /* arithmetic, not branches: each of those doubles the verifier's work */
    flow->hash = mix(flow->hash, (u32)(words >> 32 * checksum) & key_bits);
    flow->next = protocol_of(u16_at(flow->at + 2));
    flow->at += 4 + 4 * (checksum + key + sequence);
}

/* Needs a header and two tags. The MAC addresses count only where no IP follows. */
INLINE void take_ethernet(struct flow *flow)
{
    const u8 *frame = flow->at;
    u64 type = u16_at(frame + 12);

    flow->at += ETHERNET_SIZE;
    for (int tag = 1; tag <= 2 && (type == be16(TYPE_VLAN) || type == be16(TYPE_QINQ)); tag++) {
        type = u16_at(frame + 12 + tag * TAG_SIZE);
        flow->at += TAG_SIZE;
    }
    flow->next = protocol_of(type);
    if (flow->next == IP_NOTHING)
        flow->hash = mix(mix(flow->hash, u64_at(frame)), u32_at(frame + 8));
}

/* IP_FRAGMENT is not among these: what follows it differs between fragments. */
INLINE void skip_extensions(struct flow *flow, const struct packet *p)
{
#pragma unroll
    for (int count = 0; count < MAX_EXTENSIONS; count++) {
        u64 next = flow->next;

        if ((next != IP_HOP_BY_HOP && next != IP_ROUTING && next != IP_DESTINATION) ||
            !holds(p, flow->at, 8))
            break;
        flow->next = flow->at[0];
        flow->at += 8 + 8 * flow->at[1];
    }
}

INLINE void settle_flow(struct flow *flow, const struct packet *p)
{
    flow->at = settled(p, flow->at);
    flow->next = settled_number(flow->next);
}

/* Goes on to the IP header inside a tunnel, and over it. False if there is none. */
INLINE bool enter_tunnel(struct flow *flow, const struct packet *p)
{
    /* Not with source routing, nor version 1 (PPTP), whose key holds a length. */
    if (flow->next == IP_GRE && holds(p, flow->at, 12) && !(u16_at(flow->at) & be16(0x4007)))
        take_gre(flow);
    settle_flow(flow, p);
    if (flow->next == IP_ETHERNET && holds(p, flow->at, ETHERNET_SIZE + 2 * TAG_SIZE))
        take_ethernet(flow);
    settle_flow(flow, p);
    if (flow->next == IP_IPV4 && holds(p, flow->at, sizeof(struct ipv4))) {
        take_ipv4(flow);
    } else if (flow->next == IP_IPV6 && holds(p, flow->at, sizeof(struct ipv6))) {
        take_ipv6(flow);
        skip_extensions(flow, p);
    } else {
        return false;
    }
    settle_flow(flow, p);
    return true;
}

/* Tunnels over UDP put all their flows between two fixed ports. */
INLINE bool is_tunnel_port(u64 port)
{
    return port == be16(GTP_U_PORT) || port == be16(L2TP_PORT) || port == be16(ESP_PORT);
}

INLINE u64 udp_session(const struct packet *p, const u8 *udp)
{
    u64 port = u16_at(udp + 2);

    if (!is_tunnel_port(port) || !holds(p, udp, 16))
        return 0;
    if (port == be16(ESP_PORT))
        return u32_at(udp + 8); /* the SPI, or zero for IKE */
    if (port == be16(GTP_U_PORT))
        return udp[8] >> 5 == 1 ? u32_at(udp + 12) : 0; /* version 1: the TEID */
    return (u16_at(udp + 8) & be16(0x800f)) == be16(3) ? u32_at(udp + 12) : 0; /* L2TPv3 data */
}

INLINE u64 finish_flow(struct flow *flow, const struct packet *p)
{
    if (unlikely(flow->next != IP_TCP && flow->next != IP_UDP)) {
#pragma unroll
        for (int depth = 0; depth < MAX_TUNNELS && enter_tunnel(flow, p); depth++)
            ;
        settle_flow(flow, p);
    }

    const u8 *at = flow->at;
    u64 next = flow->next, protocol = next << 32;

    if (holds(p, at, 4)) {
        if (next == IP_UDP)
            return mix(flow->hash ^ udp_session(p, at) * SCRAMBLE, protocol | u32_at(at));
        if (next == IP_TCP || next == IP_SCTP || next == IP_DCCP || next == IP_UDP_LITE)
            return mix(flow->hash, protocol | u32_at(at));
        if (next == IP_ESP || next == IP_L2TP) /* the SPI, or the session */
            flow->hash = mix(flow->hash, u32_at(at));
        else if (next == IP_AH && holds(p, at, 8))
            flow->hash = mix(flow->hash, u32_at(at + 4));
    }
    return mix(flow->hash, protocol | flow->flow_label);
}

/* Adds the flow of the IP packet at `ip`, whose fixed header is in bounds, to `hash`. */
INLINE u64 hash_ip(const struct packet *p, const u8 *ip, bool v6, u64 hash)
{
    struct flow flow = {.hash = hash, .at = ip};

    if (v6) {
        take_ipv6(&flow);
        skip_extensions(&flow, p);
        flow.at = settled(p, flow.at);
    } else {
        take_ipv4(&flow);
    }
    return finish_flow(&flow, p);
}

/* Adds the flow at `at`, where `protocol` starts, to `hash`. */
INLINE u64 hash_payload(const struct packet *p, const u8 *at, u64 protocol, u64 hash)
{
    struct flow flow = {.hash = hash, .next = protocol, .at = at};

    enter_tunnel(&flow, p);
    settle_flow(&flow, p);
    return finish_flow(&flow, p);
}

INLINE u64 hash_frame(const struct packet *p, u64 hash)
{
    return hash_payload(p, p->start, IP_ETHERNET, hash);
}
