/* The entry points, and a packet's way:
 *
 *              +- labelled -> take_labelled -+-> switch_label -----+
 *              |                             +-> leave_pseudowire -+
 *   receive ---+                             v                     +-> transmit -> conclude
 *              +- IP ----------------------> route_ip -------------+
 *              +- on a circuit ------------> enter_pseudowire -----+
 *
 * Each of the four selects a path and rewrites the frame. A stage returns the next one's verdict,
 * or its own if the way ends there. packet.h says how all this is compiled twice, and why.
 */
#include "egress.h"
#include "ingress.h"
#include "monitor.h"
#include "pseudowire.h"
#include "spread.h"
#include "transit.h"
#include "transmit.h"

#define SHORTEST 42      /* to be taken in line: an empty UDP datagram, or seven labels */
#define SURELY_WHOLE 256 /* a first buffer this short is not worth a call to ask for others */

/* Says AT_PAYLOAD if the stack ends here, with the cursor on what it carried. */
INLINE u64 take_labelled(struct packet *p)
{
    struct meta *meta = p->meta;
    const u32 *top = at_offset(p, meta->at);

    if (!holds(p, top, LABEL_SIZE))
        return DROP_TRUNCATED;
    meta->top = meta->at;
    meta->label = *top;
    meta->ttl = ttl_of(*top);
    meta->action = label_action(label_of(*top));
    if (IN_LINE && likely(ACTION(meta->action, kind) == KIND_FORWARD))
        return switch_label(afresh(p));

    u64 verdict = pop_labels(p);

    if (likely(verdict != GO_ON))
        return verdict;
    if (!IN_LINE)
        resolve(meta);

    u64 kind = ACTION(meta->action, kind);

    if (!IN_LINE && kind == KIND_FORWARD)
        return switch_label(afresh(p));
    if (PSEUDOWIRES && (kind == KIND_PSEUDOWIRE || kind == KIND_PSEUDOWIRE_CW))
        return leave_pseudowire(afresh(p));
    if (!IN_LINE && kind == KIND_POP_TO_IP)
        return pop_to_ip(p);
    if (kind != KIND_VRF)
        return refuse_label(p);
    if (!(meta->label & BOTTOM_BIT))
        return DROP_NOT_IP;
    meta->root = ACTION(meta->action, first);
    meta->in_vrf = true;
    meta->at += LABEL_SIZE;
    return AT_PAYLOAD;
}

/* Sets the type of the payload that popping has uncovered. */
INLINE u64 uncover(struct packet *p, u64 *type)
{
    settle();

    const union ip *ip = at_offset(p, p->meta->at);

    if (!holds(p, ip, IN_LINE ? sizeof(ip->v4) : LABEL_SIZE))
        return DROP_TRUNCATED;
    if (unlikely(!p->meta->ttl))
        return DROP_TTL_EXPIRED;
    if (IN_LINE) /* a copy of what follows, for these packets alone */
        return likely(!has_options(ip, false)) ? route_ip(p, false) : route_ip(p, true);
    *type = ethertype_of(ip_version(ip) == 6);
    return ip_version(ip) == 4 || ip_version(ip) == 6 ? GO_ON : DROP_NOT_IP;
}

/* Steps over an 802.1Q tag to the port that it stands for. A priority tag names no other port. */
INLINE u64 enter_vlan(const struct packet *p, const struct port **port, u64 *vlan, u64 *type)
{
    const struct tag *tag = at_offset(p, ETHERNET_SIZE);

    if (!holds(p, tag, sizeof(*tag)))
        return DROP_TRUNCATED;

    struct vlan_key key = {p->ctx->ingress_ifindex, be16(tag->control) & VLAN_BITS};
    const struct port *tagged = key.vlan ? vlans.lookup(&key) : *port;

    if (!tagged)
        return refuse_tag(p, *port, key.vlan);
    *port = tagged;
    *vlan = key.vlan;
    *type = tag->type;
    p->meta->at += TAG_SIZE;
    return GO_ON;
}

/* Broadcast is the kernel's, and so are frames for others, which it discards. */
INLINE bool is_addressed(const struct packet *p, const struct ethernet *frame,
                         const struct port *port, u64 type)
{
    u64 to = u64_at(frame->destination) & MAC_MASK;
    bool multicast = (u16)to == 0x3333 || (to & 0xffffff) == 0x5e0001;

    return likely(to == port->mac) ||
           (P2MP && !IN_LINE && multicast && type != be16(TYPE_MPLS) && !p->meta->in_vrf);
}

/* The kernel cuts such a packet up again, and routes the pieces to the program as its own. The
 * port's MTU is no guide: several packets of the usual size fit in one jumbo frame.
 */
INLINE bool may_be_merged(const struct meta *meta, u64 type)
{
    return meta->options & PORT_MERGES && meta->out.length - meta->at > 1500 &&
           (type == be16(TYPE_IPV4) || type == be16(TYPE_IPV6));
}

INLINE u64 receive(struct packet *p)
{
    struct meta *meta = p->meta;
    struct ethernet *frame = at_offset(p, 0);
    const struct port *port = entry_of(ports, p->ctx->ingress_ifindex);
    u64 verdict;

    compute_now(port);
    meta->out.length = p->end - p->start;
    if (meta->out.length > SURELY_WHOLE)
        meta->out.length = bpf_xdp_get_buff_len(p->ctx);
    if (!holds(p, frame, IN_LINE ? SHORTEST : ETHERNET_SIZE))
        return DROP_TRUNCATED;
    p->proven = IN_LINE ? SHORTEST : ETHERNET_SIZE;

    u64 type = frame->type, vlan = 0;

    meta->at = ETHERNET_SIZE;
    if (!IN_LINE && type == be16(TYPE_VLAN) && port->role != ROLE_CIRCUIT &&
        (verdict = enter_vlan(p, &port, &vlan, &type)) != GO_ON)
        return verdict;
    meta->role = port->role;
    meta->options = port->options;
    meta->root = port->root;
    meta->rules = port->rules;
    meta->policy = port->policy;
    meta->in_vrf = port->role == ROLE_VRF;
    if (MARK_BIT)
        meta->out.slice_row = port->lanes;
    /* With any option, a routed port's packets are taken out of line. */
    if (!is_within(u32_at(&port->role), ROLE_EDGE, ROLE_VRF)) {
        if (PSEUDOWIRES && meta->role == ROLE_CIRCUIT && !(IN_LINE && meta->options & PORT_VIA_TC))
            return enter_pseudowire(afresh(p));
        if (IN_LINE)
            return START_OVER;
        if (meta->role == ROLE_NONE)
            return XDP_PASS;
    }
    if ((meta->branch = branch_of(p, frame))) {
        meta->role = ROLE_CORE; /* the original has passed the checks of its own port */
        frame->destination[0] = frame->source[0] = 0;
    } else if (!is_addressed(p, frame, port, type)) {
        if (IN_LINE)
            return START_OVER;
        if (meta->in_vrf && (verdict = enter_stacked(p, frame, vlan)) != GO_ON)
            return verdict;
        if (!meta->in_vrf)
            return type == be16(TYPE_ARP) ? screen_arp(p) : XDP_PASS;
    }
    if (!IN_LINE && may_be_merged(meta, type))
        return XDP_PASS;
    settle();
    if (likely(type == be16(TYPE_MPLS))) {
        if (unlikely(meta->role != ROLE_CORE))
            return DROP_LABELLED_ON_EDGE;
        if ((verdict = dispatch(p, port->spread)) != GO_ON)
            return verdict;
        if ((verdict = take_labelled(p)) != AT_PAYLOAD || (verdict = uncover(p, &type)) != GO_ON ||
            IN_LINE)
            return verdict;
    }
    if (likely(type == be16(TYPE_IPV4)))
        return route_ip(afresh(p), false);
    if (likely(type == be16(TYPE_IPV6)))
        return route_ip(afresh(p), true);
    if (!IN_LINE && type == be16(TYPE_ARP))
        return screen_arp(p);
    /* The kernel strips any number of priority tags, and would then route by the global table. */
    return meta->in_vrf && is_tag(type) ? DROP_NO_ROUTE : XDP_PASS;
}

/* Takes a packet out of line: from the start, unless it has been left with a verdict. */
SUBPROGRAM u64 resume(const struct context *context)
{
    struct packet packet = packet_of(context), *p = &packet;
    struct departure *out = &p->meta->out;

    if (!out->verdict) {
        u64 *mark = entry_of(heard, p->ctx->ingress_ifindex);

        if (!*mark)
            *mark = true;
        *p->meta = (struct meta){};
        follow_clock(p->core);
        if (is_monitored() && !is_traced())
            p->meta->monitored = call_subprogram(note_arrival, context);
        afresh(p);
        out->verdict = receive(p);
    } else {
        p->meta->options = p->meta->monitored = 0; /* they are an earlier packet's */
    }
    afresh(p);
    if (out->verdict == REWRITTEN) {
        struct selected_path selected = path_at(out->path);

        out->verdict = transmit(p, &selected);
    }
    afresh(p);
    if (out->verdict == HANDED_OVER && p->meta->options & PORT_VIA_TC && !is_traced() &&
        !add_tag(p, TYPE_QINQ, 0)) /* for check_tags() */
        out->verdict = DROP_NO_HEADROOM;
    afresh(p);
    if (!is_traced())
        count_packet(p, out->verdict);
    out->verdict = conclude(p, out->verdict);
    settle();
    if (unlikely(p->meta->monitored))
        call_subprogram(report_fate, context);

    u64 verdict = out->verdict;

    out->verdict = 0;
    return xdp_action_for(verdict);
}

#if IN_LINE

int eldp(struct xdp_md *ctx)
{
    struct context context = {ctx, this_core()};
    struct meta meta = {};
    struct packet p = {&context, ctx, context.core, &meta};

    if (!p.core)
        return XDP_ABORTED;
    p.core->used = true;
    reload_bounds(&p);
    if (likely(knows_time(p.core)) && !is_monitored())
        receive(&p);
    return call_subprogram(resume, &context);
}

#else

/* For `eldp explain`. */
int eldp_probe(struct xdp_md *ctx)
{
    struct context context = {ctx, this_core()};

    return context.core ? call_subprogram(resume, &context) : XDP_ABORTED;
}

/* At TC ingress: finishes what queue.h passed up. */
int eldp_queue(struct __sk_buff *skb)
{
    return follow_note(skb);
}

#endif
