/* The entry points. A packet goes through them from top to bottom:
 *
 *   labelled   egress.h pops what ends here; transit.h switches the next label, if one is left
 *   IP         ingress.h routes it, whether it arrived so or was just uncovered
 *
 * Both choose a path and send through output.h. Whatever is not sent ends in verdict.h.
 * fast.h takes the commonest packets the same way in fewer instructions; read it last.
 */
#include "egress.h"
#include "fast.h"
#include "ingress.h"

/* Steps over an 802.1Q tag to the port that it stands for. A priority tag names no other port. */
INLINE u64 enter_vlan(struct packet *p, const struct port **port, u64 *type)
{
    if (!holds(p, p->at, TAG_SIZE))
        return DROP_TRUNCATED;

    struct vlan_key key = {p->ctx->ingress_ifindex, be16(u16_at(p->at)) & 0xfff};

    if (key.vlan && !(*port = vlans.lookup(&key)))
        return XDP_PASS;
    *type = u16_at(p->at + 2);
    p->at += TAG_SIZE;
    return GO_ON;
}

INLINE u64 forward(struct packet *p, const struct port *port)
{
    u64 verdict;

    if (!holds(p, p->start, ETHERNET_SIZE))
        return DROP_TRUNCATED;

    u64 type = u16_at(p->start + 12);

    p->at = p->start + ETHERNET_SIZE;
    if (rarely(type == be16(TYPE_VLAN)) && (verdict = enter_vlan(p, &port, &type)) != GO_ON)
        return verdict;
    p->at = settled(p, p->at);
    p->role = port->role;
    /* Broadcast and multicast are the kernel's. So are frames for others, which it discards. */
    if (rarely((u64_at(p->start) & MAC_MASK) != port->mac || p->role == ROLE_NONE))
        return XDP_PASS;

    struct arrival arrival = {.root = port->root};

    if (type == be16(TYPE_MPLS)) {
        struct stack stack = {.first = offset_of(p, p->at)};
        action_word action = 0;

        if (rarely(p->role != ROLE_CORE))
            return DROP_LABELLED_ON_EDGE;
        if (rarely((verdict = pop_labels(p, &stack, &action)) != GO_ON))
            return verdict;
        p->at = settled(p, p->at);
        if (!holds(p, p->at, LABEL_SIZE))
            return DROP_TRUNCATED;
        if (ACTION(action, kind) == KIND_FORWARD)
            return switch_label(p, &stack, action);
        if (rarely(ACTION(action, kind) != KIND_POP))
            return refuse_label(p, &stack, action);
        if (rarely(!stack.ttl))
            return DROP_TTL_EXPIRED;
        arrival.label_ttl = stack.ttl;
        if (p->at[0] >> 4 == 4)
            type = be16(TYPE_IPV4);
        else if (p->at[0] >> 4 == 6)
            type = be16(TYPE_IPV6);
        else
            return DROP_NOT_IP;
    }
    if (type == be16(TYPE_IPV4))
        return route_ip(p, arrival, false);
    if (type == be16(TYPE_IPV6))
        return route_ip(p, arrival, true);
    return XDP_PASS;
}

INLINE const struct port *port_of(const struct xdp_md *ctx)
{
    return entry_of(ports, ctx->ingress_ifindex);
}

int eldp(struct xdp_md *ctx)
{
    struct packet packet = {.ctx = ctx};

    reload_bounds(&packet);
    packet.length = packet.end - packet.start;
    if (packet.length > SURELY_WHOLE) {
        packet.length = bpf_xdp_get_buff_len(ctx);
        reload_bounds(&packet);
    }

    u64 verdict = linked(TRACING) ? GO_ON : fast_forward(packet, port_of(ctx));

    if (verdict == XDP_REDIRECT)
        return XDP_REDIRECT;
    /* Starting afresh keeps the short cuts' registers, and the verifier's states, apart. */
    opaque(ctx);
    packet.ctx = ctx;
    reload_bounds(&packet);
    return conclude(&packet, verdict == GO_ON ? forward(&packet, port_of(ctx)) : verdict);
}

/* At TC ingress: sends on what hand_over() left for the kernel's queues. */
int eldp_queue(struct __sk_buff *skb)
{
    return send_queued(skb);
}
