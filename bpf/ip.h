/* IPv4 and IPv6 headers: checks, and the TTL. */
#pragma once
#include "verdict.h"

struct ipv4 {
    u8 version_ihl;
    u8 tos;
    u16 length;
    u16 id;
    u16 fragment;
    u8 ttl;
    u8 protocol;
    u16 checksum;
    u8 source[4];
    u8 destination[4];
};

struct ipv6 {
    u32 first; /* version, traffic class and flow label */
    u16 length;
    u8 next;
    u8 ttl;
    u8 source[16];
    u8 destination[16];
};

/* Functions that take `v6` beside this are inlined with a constant for it. */
union ip {
    struct ipv4 v4;
    struct ipv6 v6;
};

struct udp {
    u16 source;
    u16 destination;
    u16 length;
    u16 checksum;
};

#define IPV4_WITHOUT_OPTIONS 0x45
#define DONT_FRAGMENT be16(0x4000)
#define FRAGMENT_BITS be16(0x3fff) /* more fragments, and the offset */
#define FLOW_LABEL_BITS be32(0xfffff)

enum protocol {
    IP_HOP_BY_HOP = 0,
    IP_ICMP = 1,
    IP_IPV4 = 4,
    IP_TCP = 6,
    IP_UDP = 17,
    IP_DCCP = 33,
    IP_IPV6 = 41,
    IP_ROUTING = 43,
    IP_FRAGMENT = 44,
    IP_RSVP = 46,
    IP_GRE = 47,
    IP_ESP = 50,
    IP_AH = 51,
    IP_ICMPV6 = 58,
    IP_NOTHING = 59,
    IP_DESTINATION = 60,
    IP_L2TP = 115,
    IP_SCTP = 132,
    IP_UDP_LITE = 136,
    IP_ETHERNET = 143,
};

INLINE u64 ip_version(const union ip *ip)
{
    return ip->v4.version_ihl >> 4;
}

INLINE u64 ethertype_of(bool v6)
{
    return be16(v6 ? TYPE_IPV6 : TYPE_IPV4);
}

INLINE u64 fixed_header_size(bool v6)
{
    return v6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
}

/* Or another version. */
INLINE bool has_options(const union ip *ip, bool v6)
{
    return !v6 && unlikely(ip->v4.version_ihl != IPV4_WITHOUT_OPTIONS);
}

INLINE u64 ip_header_size(const union ip *ip, bool v6)
{
    return has_options(ip, v6) ? (ip->v4.version_ihl & 15) * 4 : fixed_header_size(v6);
}

INLINE u64 ip_length(const union ip *ip, bool v6)
{
    return v6 ? sizeof(struct ipv6) + be16(ip->v6.length) : be16(ip->v4.length);
}

INLINE u64 ip_ttl(const union ip *ip, bool v6)
{
    return v6 ? ip->v6.ttl : ip->v4.ttl;
}

INLINE u64 ip_dscp(const union ip *ip, bool v6)
{
    return v6 ? be16(u16_at(&ip->v6.first)) >> 6 & 63 : ip->v4.tos >> 2;
}

INLINE const u8 *ip_source(const union ip *ip, bool v6)
{
    return v6 ? ip->v6.source : ip->v4.source;
}

INLINE const u8 *ip_destination(const union ip *ip, bool v6)
{
    return v6 ? ip->v6.destination : ip->v4.destination;
}

/* Updates the checksum by the difference (RFC 1624), so that a damaged header stays damaged. */
INLINE void change_ip_ttl(union ip *ip, bool v6, u64 old, u64 ttl)
{
    if (v6) {
        ip->v6.ttl = ttl;
        return;
    }

    /* The product adds in the carries, which leaves 1 to 0xffff; hence one too many at first. */
    ip->v4.checksum = ((ip->v4.checksum + 0x10000ULL + old - ttl) * 0x100010001 >> 32) - 1;
    ip->v4.ttl = ttl;
}

INLINE void set_ip_ttl(union ip *ip, bool v6, u64 ttl)
{
    change_ip_ttl(ip, v6, ip_ttl(ip, v6), ttl);
}

/* A sound header sums to a multiple of 0xffff. Multiplying by its inverse modulo 2^64 maps exactly
 * those multiples to the smallest numbers, in fewer instructions than folding the carries.
 */
INLINE bool is_sound(u64 sum)
{
    return sum * 0xfffefffefffeffffULL >> 32 == 0;
}

/* Unspecified, loopback, link-local or multicast: no router may pass such a packet on. */
INLINE bool has_local_source(const union ip *ip, bool v6)
{
    if (v6 && !IN_LINE && !u64_at(ip->v6.source)) /* an IPv4-mapped one is a 6PE router's */
        return be64(u64_at(ip->v6.source + 8)) <= 1;
    if (v6)
        return unlikely(be64(u64_at(ip->v6.source)) - 1 >= 0xfe80000000000000 - 1);

    u64 first = READ_ONCE(ip->v4.source[0]);

    return unlikely(first == 127) || !is_within(first, 1, 223) ||
           unlikely(READ_ONCE(u16_at(ip->v4.source)) == be16(0xa9fe));
}

/* Whether the packet at offset `at` ends where the frame does. */
INLINE bool fills_frame(const struct packet *p, const union ip *ip, u64 at, bool v6)
{
    return likely(at + ip_length(ip, v6) == p->meta->out.length);
}

/* In line, only a packet that has no options and fills its frame gets this far. */
INLINE u64 check_ip_header(const struct packet *p, const union ip *ip, bool v6)
{
    if (v6)
        return likely(ip_version(ip) == 6) ? GO_ON : DROP_BAD_IP_HEADER;

    const u32 *words = (const u32 *)ip;
    u64 sum = (u64)words[0] + words[1] + words[2] + words[3] + words[4];

    if (!IN_LINE && (has_options(ip, false) || unlikely(ip_length(ip, false) < sizeof(ip->v4)))) {
        u64 size = ip_header_size(ip, false);

        if (ip_version(ip) != 4 || size < sizeof(struct ipv4))
            return DROP_BAD_IP_HEADER;
        for (u64 word = 5; word < 15 && unlikely(word < size / 4); step(word)) {
            if (!holds(p, &words[word], 4))
                return DROP_TRUNCATED;
            sum += words[word];
        }
        if (ip_length(ip, false) < size)
            return DROP_BAD_IP_HEADER;
    }
    return likely(is_sound(sum)) ? GO_ON : DROP_BAD_IP_HEADER;
}

/* Whether this would be a frame of one of the types that carry bulk traffic. */
INLINE bool reads_as_ethernet(const struct ethernet *frame)
{
    u64 type = frame->type;

    return type == be16(TYPE_IPV4) || type == be16(TYPE_IPV6) || is_tag(type) ||
           type == be16(TYPE_MPLS) || type == be16(TYPE_PPPOE);
}

/* Whether the payload `ip` is a packet of this version, and no pseudowire whose MAC address merely
 * starts with a 4 or a 6 (RFC 4928). The header's length must agree with the frame's, but so does a
 * MAC address for one size of frame. So IPv4 needs its checksum too; and IPv6, which has none, must
 * not read as Ethernet just as well.
 */
INLINE bool is_ip(const struct packet *p, const union ip *ip, bool v6)
{
    if (!holds(p, ip, fixed_header_size(v6)) || ip_version(ip) != (v6 ? 6 : 4))
        return false;

    u64 at = p->meta->stack_end, room = p->meta->out.length - at;

    if (!fills_frame(p, ip, at, v6) && (ip_length(ip, v6) > room || room > MIN_PAYLOAD))
        return false;
    return v6 ? !reads_as_ethernet((const void *)ip) : check_ip_header(p, ip, false) == GO_ON;
}

INLINE bool may_fragment(const union ip *ip, bool v6)
{
    return !v6 && !(ip->v4.fragment & DONT_FRAGMENT);
}

#define BFD_PORT 3784

/* Probes along an LSP are addressed to 127/8, so that they go no further (RFC 8029 section 2.1). */
INLINE bool is_probe(const union ip *ip, bool v6)
{
    if (!v6)
        return ip->v4.destination[0] == 127;
    return !u64_at(ip->v6.destination) && be64(u64_at(ip->v6.destination + 8)) >> 24 == 0xffff7f;
}

INLINE u64 probe_verdict(const struct packet *p, const union ip *ip, bool v6)
{
    const struct udp *udp = (const void *)ip + ip_header_size(ip, v6);

    barrier_var(udp);
    return holds(p, udp, 4) && udp->destination == be16(BFD_PORT) ? PUNT_BFD : PUNT_ECHO;
}
