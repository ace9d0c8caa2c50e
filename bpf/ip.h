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
    u32 source;
    u32 destination;
};

struct ipv6 {
    u32 first; /* version, traffic class and flow label */
    u16 length;
    u8 next;
    u8 ttl;
    u64 source[2];
    u64 destination[2];
};

#define DONT_FRAGMENT be16(0x4000)
#define FRAGMENT_BITS be16(0x3fff) /* more fragments, and the offset */
#define FLOW_LABEL_BITS be32(0xfffff)

enum protocol {
    IP_HOP_BY_HOP = 0,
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
    IP_NOTHING = 59,
    IP_DESTINATION = 60,
    IP_L2TP = 115,
    IP_SCTP = 132,
    IP_UDP_LITE = 136,
    IP_ETHERNET = 143,
};

/* Functions that take `v6` are inlined with a constant for it. */
INLINE u64 fixed_header_size(bool v6)
{
    return v6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
}

INLINE u64 ipv4_header_size(const u8 *ip)
{
    return (ip[0] & 15) * 4;
}

INLINE u64 ip_length(const u8 *ip, bool v6)
{
    return v6 ? sizeof(struct ipv6) + be16(((struct ipv6 *)ip)->length)
              : be16(((struct ipv4 *)ip)->length);
}

INLINE u64 ip_ttl(const u8 *ip, bool v6)
{
    return v6 ? ((struct ipv6 *)ip)->ttl : ((struct ipv4 *)ip)->ttl;
}

INLINE u64 ip_dscp(const u8 *ip, bool v6)
{
    return v6 ? be16(u16_at(ip)) >> 6 & 63 : ip[1] >> 2;
}

/* Updates the checksum by the difference (RFC 1624), so that a damaged header stays damaged. */
INLINE void set_ip_ttl(u8 *ip, bool v6, u64 ttl)
{
    struct ipv4 *v4 = (struct ipv4 *)ip;

    if (v6) {
        ((struct ipv6 *)ip)->ttl = ttl;
        return;
    }

    /* The product adds in the carries, which leaves 1 to 0xffff; hence one too many at first. */
    v4->checksum = ((v4->checksum + 0x10000ULL + v4->ttl - ttl) * 0x100010001 >> 32) - 1;
    v4->ttl = ttl;
}

/* For a TTL above 0. The result's lowest byte is the new one. */
INLINE u64 decrement_ip_ttl(u8 *ip, bool v6)
{
    if (v6)
        return --((struct ipv6 *)ip)->ttl;

    /* TTL, protocol and checksum as one word: one off the first, and one onto the last. */
    u64 word = u32_at(ip + 8) + 0xffffULL;

    u32_at(ip + 8) = word += (word + 0x10000) >> 32 << 16;
    return word;
}

INLINE u64 header_sum(const u8 *ip)
{
    return (u64)u32_at(ip) + u32_at(ip + 4) + u32_at(ip + 8) + u32_at(ip + 12) + u32_at(ip + 16);
}

/* A sound header sums to a multiple of 0xffff. Multiplying by its inverse modulo 2^64 maps exactly
 * those multiples to the smallest numbers, in fewer instructions than folding the carries.
 */
INLINE bool is_sound(u64 sum)
{
    return sum * 0xfffefffefffeffffULL >> 32 == 0;
}

/* Unspecified, loopback, link-local or multicast: no router may pass such a packet on. */
INLINE bool has_local_source(const u8 *ip, bool v6)
{
    if (v6)
        return be64(u64_at(ip + 8)) - 1 >= 0xfe80000000000000 - 1;

    u64 first = *(volatile u8 *)(ip + 12);

    return unlikely(first == 127) || !is_within(first, 1, 223) ||
           *(volatile u16 *)(ip + 12) == be16(0xa9fe);
}

INLINE u64 check_ipv4_header(const struct packet *p, const u8 *ip, u64 length)
{
    u64 sum = header_sum(ip), size = sizeof(struct ipv4);

    if (unlikely(ip[0] != 0x45)) {
        size = ipv4_header_size(ip);
        if (ip[0] >> 4 != 4 || size < sizeof(struct ipv4))
            return DROP_BAD_IP_HEADER;
        ip = settled(p, ip);
        for (u64 option = sizeof(struct ipv4); option < 60 && option < size; option += 4) {
            if (!holds(p, ip + option, 4))
                return DROP_TRUNCATED;
            sum += u32_at(ip + option);
        }
    }
    return likely(is_sound(sum) && length >= size) ? GO_ON : DROP_BAD_IP_HEADER;
}

/* Whether a frame at `at` would be of one of the types that carry bulk traffic. */
INLINE bool reads_as_ethernet(const u8 *at)
{
    u64 type = u16_at(at + 12);

    return type == be16(TYPE_IPV4) || type == be16(TYPE_IPV6) || type == be16(TYPE_VLAN) ||
           type == be16(TYPE_QINQ) || type == be16(TYPE_MPLS) || type == be16(TYPE_PPPOE);
}

/* Whether `ip` is a packet of this version, and no pseudowire whose MAC address merely starts with
 * a 4 or a 6 (RFC 4928). The header's length must agree with the frame's, but so does a MAC address
 * for one size of frame. So IPv4 needs its checksum too; and IPv6, which has none, must not read as
 * Ethernet just as well.
 */
INLINE bool is_ip(const struct packet *p, const u8 *ip, bool v6)
{
    if (!holds(p, ip, fixed_header_size(v6)) || ip[0] >> 4 != (v6 ? 6 : 4))
        return false;

    u64 room = p->length - offset_of(p, ip), length = ip_length(ip, v6);

    if (length != room && (length > room || room > MIN_PAYLOAD))
        return false;
    return v6 ? !reads_as_ethernet(ip) : check_ipv4_header(p, ip, length) == GO_ON;
}

INLINE bool may_fragment(const struct packet *p, const u8 *ip)
{
    return is_ip(p, ip, false) && !(((struct ipv4 *)ip)->fragment & DONT_FRAGMENT);
}

#define BFD_PORT 3784

/* Probes along an LSP are addressed to 127/8, so that they go no further (RFC 8029 section 2.1). */
INLINE bool is_probe(const u8 *ip, bool v6)
{
    const struct ipv6 *header = (struct ipv6 *)ip;

    if (!v6)
        return ip[16] == 127;
    return !header->destination[0] && be64(header->destination[1]) >> 24 == 0xffff7f;
}

INLINE u64 probe_verdict(const struct packet *p, const u8 *ip, bool v6)
{
    const u8 *udp = ip + (v6 ? sizeof(struct ipv6) : ipv4_header_size(ip));

    return holds(p, udp, 4) && u16_at(udp + 2) == be16(BFD_PORT) ? PUNT_BFD : PUNT_ECHO;
}
