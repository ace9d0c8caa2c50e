/* The entry points. A packet goes through them from top to bottom:
 *
 *   labelled   egress.h pops what ends here; transit.h switches the next label, if one is left
 *   IP         ingress.h routes it, whether it arrived so or was just uncovered
 *   any frame  pseudowire.h carries it from an attachment circuit, or back to one
 *
 * All choose a path and send through output.h. Whatever is not sent ends in verdict.h.
 * fast.h takes the commonest packets the same way in fewer instructions; read it last.
 */
#include "egress.h"
#include "fast.h"
#include "ingress.h"
#include "pseudowire.h"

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

/* Broadcast is the kernel's, and so are frames for others, which it discards. */
INLINE bool is_addressed(const struct packet *p, const struct port *port, u64 type)
{
    bool multicast = u16_at(p->start) == 0x3333 || (u32_at(p->start) & 0xffffff) == 0x5e0001;

    if (P2MP && multicast && type != be16(TYPE_MPLS) && p->role != ROLE_VRF)
        return true;
    return (u64_at(p->start) & MAC_MASK) == port->mac;
}

/* GO_ON if the stack ends here, and leaves an IP packet of `type` at the cursor. */
INLINE u64 take_labelled(struct packet *p, struct arrival *arrival, u64 *type)
{
    struct stack stack = {.first = offset_of(p, p->at)};
    action_word action = 0;
    u64 el = settled_number(0), verdict = pop_labels(p, &stack, arrival->branch, &action, &el);
    u64 route = 0;

    if (unlikely(verdict != GO_ON))
        return verdict;
    action = resolve(p, action, &route);

    u64 kind = ACTION(action, kind);

    p->at = settled(p, p->at);
    stack.ttl = settled_number(stack.ttl);
    take_popped_el(p, &stack, el);
    settle_packet(p);
    if (!holds(p, p->at, LABEL_SIZE))
        return DROP_TRUNCATED;
    if (kind == KIND_FORWARD)
        return switch_label(p, &stack, action);
    count_arrival(p);
    if (PSEUDOWIRES && (kind == KIND_PSEUDOWIRE || kind == KIND_PSEUDOWIRE_CW))
        return leave_pseudowire(p, action);
    if (kind == KIND_VRF) {
        if (!(u32_at(p->at) & BOTTOM_BIT))
            return DROP_NOT_IP;
        arrival->root = ACTION(action, first);
        arrival->in_vrf = true;
        p->at = settled(p, p->at + LABEL_SIZE);
        if (!holds(p, p->at, LABEL_SIZE))
            return DROP_TRUNCATED;
    } else if (unlikely(kind != KIND_POP)) {
        return refuse_label(p, &stack, action);
    }
    if (unlikely(!stack.ttl))
        return DROP_TTL_EXPIRED;
    arrival->label_ttl = stack.ttl;
    if (p->at[0] >> 4 != 4 && p->at[0] >> 4 != 6)
        return DROP_NOT_IP;
    *type = p->at[0] >> 4 == 4 ? be16(TYPE_IPV4) : be16(TYPE_IPV6);
    return GO_ON;
}

INLINE u64 forward(struct packet *p, const struct port *port)
{
    u64 verdict;

    if (!holds(p, p->start, ETHERNET_SIZE))
        return DROP_TRUNCATED;

    u64 type = u16_at(p->start + 12);

    p->at = p->start + ETHERNET_SIZE;
    if (unlikely(type == be16(TYPE_VLAN)) && port->role != ROLE_CIRCUIT &&
        (verdict = enter_vlan(p, &port, &type)) != GO_ON)
        return verdict;
    p->at = settled(p, p->at);
    p->role = port->role;
    p->slice_row = port->lanes;
    if (PSEUDOWIRES && p->role == ROLE_CIRCUIT)
        return enter_pseudowire(p, port);

    struct arrival arrival = {port->root, 0, port->rules, branch_of(p), p->role == ROLE_VRF};

    if (arrival.branch) {
        p->role = ROLE_CORE; /* the original has passed the checks of its own port */
        p->start[0] = p->start[MAC_SIZE] = 0;
    } else if (unlikely(!is_addressed(p, port, type) || p->role == ROLE_NONE)) {
        return XDP_PASS;
    }
    if (type == be16(TYPE_MPLS)) {
        if (unlikely(p->role != ROLE_CORE))
            return DROP_LABELLED_ON_EDGE;
        if ((verdict = take_labelled(p, &arrival, &type)) != GO_ON)
            return verdict;
    }
    p->at = settled(p, p->at);
    p->role = settled_number(p->role);
    settle_packet(p);
    settle_arrival(&arrival);
    if (type == be16(TYPE_IPV4))
        return route_ip(p, arrival, false);
    if (type == be16(TYPE_IPV6))
        return route_ip(p, arrival, true);
    /* The kernel strips any number of priority tags, and would then route by the global table. */
    if (arrival.in_vrf && (type == be16(TYPE_VLAN) || type == be16(TYPE_QINQ)))
        return DROP_NO_ROUTE;
    return XDP_PASS;
}

INLINE const struct port *port_of(const struct xdp_md *ctx)
{
    return entry_of(ports, ctx->ingress_ifindex);
}

INLINE int take_frame(struct packet packet, const struct port *port)
{
    packet.core->used = true;
    reload_bounds(&packet);
    packet.length = packet.end - packet.start;
    if (packet.length > SURELY_WHOLE)
        packet.length = bpf_xdp_get_buff_len(packet.ctx);
    if (likely(!linked(TRACING) && knows_time(packet.core)))
        fast_forward(packet, port);
    /* Starting afresh keeps the short cuts' registers, and the verifier's states, apart. */
    barrier_var(packet.ctx);
    follow_clock(packet.core);
    reload_bounds(&packet);

    u64 verdict = forward(&packet, port_of(packet.ctx));

    report_sample(&packet, verdict);
    return conclude(&packet, verdict);
}

int eldp(struct xdp_md *ctx)
{
    const struct port *port = port_of(ctx);

    barrier_var(port); /* first, since all else waits for it */

    struct packet packet = {.ctx = ctx, .core = this_core()};

    if (packet.core)
        end_with(take_frame(packet, port));
    return XDP_ABORTED;
}

/* At TC ingress: finishes what queue.h passed up. */
int eldp_queue(struct __sk_buff *skb)
{
    return follow_note(skb);
}
