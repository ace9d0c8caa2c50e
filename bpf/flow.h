/* The keys that make a flow, and their hash.
 *
 * DSCP, ECN, TTL and lengths are no keys: they change within a flow, which must stay on one path.
 */
#pragma once
#include "hash.h"
#include "ip.h"

#define MAX_TUNNELS 2    /* how many are looked into, one inside the other */
#define MAX_EXTENSIONS 6 /* how many IPv6 extension headers are skipped, in all orders */

#define NO_HASH 0 /* in line, for a packet that has to start over */

#define L2TP_PORT 1701
#define GTP_U_PORT 2152
#define ESP_PORT 4500

struct extension {
    u8 next;
    u8 length; /* in units of 8 bytes, less one */
    u8 data[6];
};

struct gre {
    u16 flags;
    u16 type;
    u32 options[2]; /* checksum, key and sequence number, where the flags say so */
};
#define GRE_CHECKSUM be16(0x8000)
#define GRE_KEY be16(0x2000)
#define GRE_SEQUENCE be16(0x1000)
#define GRE_UNKNOWN be16(0x4007) /* source routing; or version 1 (PPTP), whose key has a length */

struct tagged_frame {
    struct ethernet ethernet;
    struct tag tags[2];
};

/* The start of ESP, GTP-U or L2TP in UDP. */
struct udp_tunnel {
    struct udp udp;
    union {
        u32 spi;
        u16 flags;
    };
    u32 session;
};

INLINE void take_ip(struct flow *flow, const union ip *ip, bool v6)
{
    flow->in_ipv6 = v6;
    flow->at += ip_header_size(ip, v6);
    if (v6) {
        const u64 *source = &u64_at(ip->v6.source), *destination = &u64_at(ip->v6.destination);

        /* Two chains, which the processor works on side by side. */
        flow->hash = mix(mix(flow->hash, source[0]), source[1]) +
                     mix(mix(~flow->hash, destination[0]), destination[1]);
        flow->flow_label = ip->v6.first & FLOW_LABEL_BITS;
        flow->next = ip->v6.next;
        return;
    }
    flow->hash = mix(flow->hash, u64_at(ip->v4.source)); /* with the destination */
    flow->flow_label = 0;
    flow->next = ip->v4.protocol;
    /* Only the first fragment shows ports, so none may use them. */
    if (unlikely(ip->v4.fragment & FRAGMENT_BITS)) {
        flow->hash = mix(flow->hash, flow->next);
        flow->next = IP_NOTHING;
    }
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

/* The key counts too: it is all there is if the payload is not understood. */
INLINE void take_gre(struct flow *flow, const struct gre *gre)
{
    u64 checksum = !!(gre->flags & GRE_CHECKSUM), key = !!(gre->flags & GRE_KEY);

    flow->hash = mix(flow->hash, key ? (u32)(u64_at(gre->options) >> 32 * checksum) : 0);
    flow->next = protocol_of(gre->type);
    flow->at += 4 + 4 * (checksum + key + !!(gre->flags & GRE_SEQUENCE));
}

/* The MAC addresses count only where no IP follows. */
INLINE void take_ethernet(struct flow *flow, const struct tagged_frame *frame)
{
    const struct ethernet *ethernet = &frame->ethernet;
    u64 type = ethernet->type;

    flow->at += ETHERNET_SIZE;
#pragma unroll
    for (int tag = 0; tag < 2 && unlikely(is_tag(type)); tag++) {
        type = frame->tags[tag].type;
        flow->at += TAG_SIZE;
    }
    flow->next = protocol_of(type);
    if (flow->next == IP_NOTHING)
        flow->hash = mix(mix(flow->hash, u64_at(ethernet)), u32_at(ethernet->source + 2));
}

/* IP_FRAGMENT is not among these: what follows it differs between fragments. */
INLINE bool is_at_extension(const struct flow *flow)
{
    u64 next = flow->next;

    return flow->in_ipv6 && (next == IP_HOP_BY_HOP || next == IP_ROUTING || next == IP_DESTINATION);
}

INLINE bool is_at_tunnel(const struct flow *flow)
{
    u64 next = flow->next;

    return next == IP_GRE || next == IP_IPV4 || next == IP_IPV6 || next == IP_ETHERNET;
}

INLINE void skip_extensions(const struct packet *p, struct flow *flow)
{
#pragma nounroll
    for (u64 count = 0; count < MAX_EXTENSIONS; count++) {
        settle();

        const struct extension *extension = at_offset(p, flow->at);

        if (!is_at_extension(flow) || !holds(p, extension, sizeof(*extension)))
            break;
        flow->next = extension->next;
        flow->at += 8 + 8 * extension->length;
    }
}

/* Goes on to the IP header inside a tunnel, and over it. False if there is none. */
INLINE bool enter_tunnel(const struct packet *p, struct flow *flow)
{
    const struct gre *gre = at_offset(p, flow->at);

    if (flow->next == IP_GRE && holds(p, gre, sizeof(*gre)) && !(gre->flags & GRE_UNKNOWN))
        take_gre(flow, gre);
    settle();

    const struct tagged_frame *frame = at_offset(p, flow->at);

    if (flow->next == IP_ETHERNET && holds(p, frame, sizeof(*frame)))
        take_ethernet(flow, frame);
    settle();

    const union ip *ip = at_offset(p, flow->at);

    if (flow->next == IP_IPV4 && holds(p, ip, sizeof(ip->v4)))
        take_ip(flow, ip, false);
    else if (flow->next == IP_IPV6 && holds(p, ip, sizeof(ip->v6)))
        take_ip(flow, ip, true);
    else
        return false;
    return true;
}

/* Tunnels over UDP put all their flows between two fixed ports. */
INLINE bool is_tunnel_port(u64 port)
{
    return port == be16(GTP_U_PORT) || port == be16(L2TP_PORT) || port == be16(ESP_PORT);
}

INLINE u64 udp_session(const struct udp_tunnel *tunnel)
{
    if (tunnel->udp.destination == be16(ESP_PORT))
        return tunnel->spi; /* or zero for IKE */
    if (tunnel->udp.destination == be16(GTP_U_PORT))
        return (tunnel->flags & be16(0xe000)) == be16(0x2000) ? tunnel->session : 0; /* version 1 */
    return (tunnel->flags & be16(0x800f)) == be16(3) ? tunnel->session : 0; /* L2TPv3 data */
}

/* Adds the innermost header's keys. */
INLINE u64 finish_flow(const struct packet *p, const struct flow *flow)
{
    const struct udp *udp = at_offset(p, flow->at);
    u64 hash = flow->hash, next = flow->next;

    if (holds(p, udp, 4)) {
        u64 first = u32_at(udp); /* two ports, an SPI or a session */

        if (likely(next == IP_UDP) && unlikely(is_tunnel_port(udp->destination)) &&
            holds(p, udp, sizeof(struct udp_tunnel)))
            hash ^= udp_session((const void *)udp) * SCRAMBLE;
        if (likely(next == IP_UDP) || likely(next == IP_TCP) || next == IP_SCTP ||
            next == IP_DCCP || next == IP_UDP_LITE)
            return mix(hash, next << 32 | first);
        if (next == IP_ESP || next == IP_L2TP)
            hash = mix(hash, first);
        else if (next == IP_AH && holds(p, udp, 8))
            hash = mix(hash, u32_at(&udp->length)); /* where its SPI is */
    }
    return mix(hash, next << 32 | flow->flow_label);
}

SUBPROGRAM u64 hash_inner_flow(const struct context *context)
{
    struct packet packet = packet_of(context), *p = &packet;
    struct flow *flow = &p->meta->flow;

    skip_extensions(p, flow);
#pragma nounroll
    for (u64 depth = 0; depth < MAX_TUNNELS && enter_tunnel(p, flow); depth++)
        skip_extensions(p, flow);
    settle();
    return finish_flow(p, flow);
}

/* In line it enters a tunnel only with `one_tunnel`: the verifier has no room for that everywhere.
 */
INLINE u64 hash_flow(const struct packet *p, struct flow *flow, bool one_tunnel)
{
    /* The commonest have copies of their own, in which `next` is a constant. */
    if (likely(flow->next == IP_UDP))
        return finish_flow(p, flow);
    barrier_var(flow->next);
    if (likely(flow->next == IP_TCP))
        return finish_flow(p, flow);
    barrier_var(flow->next);
    if (likely(!is_at_extension(flow) && !is_at_tunnel(flow)))
        return finish_flow(p, flow);
    if (IN_LINE) {
        bool deeper =
            !one_tunnel || (enter_tunnel(p, flow) && (is_at_extension(flow) || is_at_tunnel(flow)));

        return deeper ? NO_HASH : finish_flow(p, flow);
    }
    p->meta->flow = *flow;
    return call_subprogram(hash_inner_flow, p->context);
}

/* Adds the flow of `ip`, which is at offset `at`, to `hash`. */
INLINE u64 hash_ip(const struct packet *p, const union ip *ip, u64 at, bool v6, u64 hash)
{
    struct flow flow = {.hash = hash, .at = at};

    take_ip(&flow, ip, v6);
    return hash_flow(p, &flow, false);
}

/* Of the packet at the cursor, which is being routed. */
INLINE u64 hash_packet(const struct packet *p, const union ip *ip, bool v6)
{
    struct flow flow = {.hash = linked(FLOW_SEED), .at = p->meta->at};

    take_ip(&flow, ip, v6);
    return hash_flow(p, &flow, !v6);
}

INLINE u64 hash_frame(const struct packet *p, const struct tagged_frame *frame)
{
    struct flow flow = {.hash = linked(FLOW_SEED)};

    take_ethernet(&flow, frame);

    const union ip *ip = at_offset(p, flow.at);

    if (flow.next == IP_IPV4 && holds(p, ip, sizeof(ip->v4)))
        return hash_ip(p, ip, flow.at, false, flow.hash);
    if (flow.next == IP_IPV6 && holds(p, ip, sizeof(ip->v6)))
        return hash_ip(p, ip, flow.at, true, flow.hash);
    return hash_flow(p, &flow, false);
}
