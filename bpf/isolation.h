/* What a customer may have of the kernel, which would route its packets by the global table.
 * All this is out of line.
 */
#pragma once
#include "ip.h"

#define ARP_REQUEST 1
#define NEIGHBOR_SOLICITATION 135
#define NEIGHBOR_ADVERTISEMENT 136

struct arp {
    u16 hardware;
    u16 protocol;
    u16 sizes;
    u16 operation;
    u8 sender[MAC_SIZE + 4];
    u8 target_mac[MAC_SIZE];
    u8 target[4];
};

INLINE u64 stacked_at(const struct packet *p, u64 mac, u64 vlan)
{
    struct stacked_key key = {mac | vlan << 48, p->ctx->ingress_ifindex};
    const u64 *found = stacked.lookup(&key);

    return found ? *found : 0;
}

/* For a tag that names no port. */
INLINE u64 refuse_tag(const struct packet *p, const struct port *trunk, u64 vlan)
{
    return trunk->role != ROLE_VRF || stacked_at(p, 0, vlan) == STACKED_APART ? XDP_PASS
                                                                              : DROP_STRAY;
}

/* For a frame on a VRF's port that is not for the port's own address. */
INLINE u64 enter_stacked(const struct packet *p, const struct ethernet *frame, u64 vlan)
{
    u64 found = stacked_at(p, u64_at(frame->destination) & MAC_MASK, vlan);

    p->meta->stray = found != STACKED_JOINED;
    return found == STACKED_APART ? XDP_PASS : GO_ON;
}

/* The kernel answers on any link for any of its addresses. */
INLINE u64 screen_arp(const struct packet *p)
{
    const struct arp *arp = at_offset(p, p->meta->at);

    if (!holds(p, arp, sizeof(*arp)) || arp->operation != be16(ARP_REQUEST))
        return XDP_PASS;

    struct owner_key key = {p->meta->root, u32_at(arp->target)};

    if (owners.lookup(&key))
        return XDP_PASS;
    key.root = ANY_ROOT;
    return owners.lookup(&key) ? DROP_STRAY : XDP_PASS;
}

INLINE bool is_neighbor_discovery(const struct packet *p, const union ip *ip, bool v6)
{
    const u8 *type = (const u8 *)ip + sizeof(struct ipv6);

    return v6 && ip->v6.next == IP_ICMPV6 && holds(p, type, 1) &&
           is_within(*type, NEIGHBOR_SOLICITATION, NEIGHBOR_ADVERTISEMENT);
}

/* For an IP packet in a VRF that is not forwarded. KIND_OAM is an address that two tables have. */
INLINE u64 refuse_in_vrf(const struct packet *p, const union ip *ip, bool v6, u64 kind)
{
    bool from_site = p->meta->role == ROLE_VRF;

    if (from_site &&
        (kind == KIND_KERNEL || (kind == KIND_OAM && is_neighbor_discovery(p, ip, v6))))
        return XDP_PASS;
    if (p->meta->stray)
        return DROP_STRAY;
    if (kind == KIND_OAM && is_probe(ip, v6))
        return from_site ? DROP_NO_ROUTE : probe_verdict(p, ip, v6);
    return kind == KIND_KERNEL || kind == KIND_OAM ? PUNT_LOCAL : DROP_NO_ROUTE;
}
