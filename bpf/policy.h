/* Picks out the packets that the host's rules, IPsec policies or unusual routes may concern, for
 * the kernel. eldp/rib/selectors.py makes the list of selectors.
 */
#pragma once
#include "ip.h"
#include "trie.h"

#define MAX_SELECTORS 64

/* All of a selector but its addresses and its interface. */
struct selector {
    u64 skipped; /* the later ones that its packets pass over; with none, they are the kernel's */
    u64 dscps;
    u16 source_ports[2]; /* the first and the last */
    u16 destination_ports[2];
    u32 longer_than;
    u16 protocol; /* 0 for any */
    u16 by_ports; /* whether either range is less than all */
};
BPF_TABLE("array", u32, struct selector, selectors, 4 * MAX_SELECTORS);

/* A port's. Masks have a bit for each selector, counted from `first`. */
struct policy {
    u64 selectors; /* those that apply on this port */
    u32 first;
    u32 sources; /* the roots of two tries, which lead to `masks` */
    u32 destinations;
};
BPF_TABLE("array", u32, struct policy, policies, 16);
BPF_TABLE("array", u32, u64, masks, 64);

#define HIDDEN 256 /* in place of a protocol: the kernel may find another one, or other ports */

/* Notes the protocol, and the ports as the kernel's rules see them. */
INLINE void read_transport(const struct packet *p, const union ip *ip, bool v6)
{
    struct screening *seen = &p->meta->screening;
    const struct udp *ports = at_offset(p, p->meta->at + ip_header_size(ip, v6));
    u64 next = v6 ? ip->v6.next : ip->v4.protocol;
    bool extended = next == IP_HOP_BY_HOP || next == IP_ROUTING || next == IP_FRAGMENT ||
                    next == IP_DESTINATION;

    seen->protocol = (v6 ? extended : ip->v4.fragment & FRAGMENT_BITS) ? HIDDEN : next;
    seen->ports_known = next == IP_ICMP || next == IP_ICMPV6;
    if ((next == IP_TCP || next == IP_UDP) && holds(p, ports, 2 * sizeof(u16))) {
        seen->source_port = be16(ports->source);
        seen->destination_port = be16(ports->destination);
        seen->ports_known = true;
    }
}

INLINE bool is_in_range(u64 port, const u16 range[2])
{
    return port >= range[0] && port <= range[1];
}

INLINE bool is_selected(const struct screening *seen, const struct selector *one, bool *unsure)
{
    if (!(one->dscps >> seen->dscp & 1) || seen->length <= one->longer_than)
        return false;
    if (one->protocol && one->protocol != seen->protocol)
        return *unsure = seen->protocol == HIDDEN;
    if (one->by_ports && (seen->protocol == HIDDEN || !seen->ports_known))
        return *unsure = true;
    return is_in_range(seen->source_port, one->source_ports) &&
           is_in_range(seen->destination_port, one->destination_ports);
}

/* Takes the selectors that are left, in order, and stops with some left at one that diverts. One
 * that cannot be judged does.
 */
SUBPROGRAM u64 judge_selector(u32 n)
{
    struct core *core = this_core();

    if (!core)
        return 1;

    struct screening *seen = &meta_of(core)->screening;
    const struct selector *one = entry_of(selectors, seen->first + n);
    u64 bit = 1ULL << n;
    bool unsure = false;

    if (seen->left & bit && is_selected(seen, one, &unsure)) {
        if (unsure || !one->skipped)
            return 1;
        seen->left &= ~one->skipped;
    }
    seen->left &= ~bit;
    return !seen->left;
}

/* For a packet of the global table that is about to be forwarded. */
INLINE bool is_diverted(struct packet *p, const union ip *ip, bool v6)
{
    struct meta *meta = p->meta;
    struct screening *seen = &meta->screening;

    if (IN_LINE || !meta->policy || meta->in_vrf || meta->branch)
        return false;

    const struct policy *policy = entry_of(policies, meta->policy);

    seen->left = *entry_of(masks, match_aside(p->core, policy->sources, ip_source(ip, v6), v6));
    settle();
    seen->left &= policy->selectors;
    if (!seen->left)
        return false;
    seen->left &=
        *entry_of(masks, match_aside(p->core, policy->destinations, ip_destination(ip, v6), v6));
    settle();
    if (!seen->left)
        return false;
    seen->first = policy->first;
    seen->dscp = ip_dscp(ip, v6);
    seen->length = ip_length(ip, v6);
    read_transport(p, ip, v6);
    repeat(MAX_SELECTORS, judge_selector);
    return seen->left;
}
