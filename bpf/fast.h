/* Short cuts for the packets that make up nearly all traffic: a swap or a pop on an EL, TCP or UDP
 * into an LSP or a pseudowire, and a pair's end at an IP next hop. Each is a straight line of
 * checks, and at the first surprise returns GO_ON with the frame untouched, for the general code to
 * start over.
 *
 * They hold no rule of their own. The tracing copy leaves them out, and a property test requires
 * the two to agree on every frame.
 */
#pragma once
#include "ingress.h"
#include "pseudowire.h"

#define SHORT_STACK (MSD < 6 ? MSD : 6)
#define LOOKAHEAD 4 /* labels that one bounds check covers */

INLINE bool is_plain_way(const struct way *way, u64 source, u64 size)
{
    return !(way->adjacency->flags & (ADJACENCY_BOND | ADJACENCY_QUEUED)) && !(source >> 48) &&
           size <= way->destination >> 48;
}

/* Past this point there is no starting over. False if the packet's slice is over its rate. */
INLINE bool commit(struct packet *p, const struct way *way, u64 size, bool keeps_el)
{
    count_arrival(p);
    return apply_slice(p, way, size, 0, keeps_el) == GO_ON;
}

INLINE u64 redirect(const struct packet *p, action_word group, const struct way *way)
{
    count_bucket(p, group, way->bucket);
    count_load(p, way->index);
    bpf_redirect(way->adjacency->ifindex, 0);
    asm volatile(""); /* or the short cuts would jump to one shared copy of these lines */
    return XDP_REDIRECT;
}

/* The end of the EL, if the first ELI is below the top label, within the ERLD. */
INLINE u8 *find_el(const struct packet *p, u64 *el)
{
    u8 *stack = p->start + ETHERNET_SIZE;

#pragma unroll
    for (u64 above = 1; above + 2 <= ERLD; above++) {
        u8 *at = stack + above * LABEL_SIZE;

        if (above % LOOKAHEAD == 1 && !holds(p, at, (LOOKAHEAD + 2) * LABEL_SIZE))
            break;

        u64 entry = u32_at(at) & (LABEL_BITS | BOTTOM_BIT);

        if (entry == label_field(ELI)) {
            *el = u32_at(at + LABEL_SIZE);
            opaque(*el);
            return at + 2 * LABEL_SIZE;
        }
        if (entry & BOTTOM_BIT)
            break;
    }
    return NULL;
}

INLINE bool ends_soon(const struct packet *p, const u8 *at)
{
    at = settled(p, at);
#pragma unroll
    for (int count = 0; count < 2 * LOOKAHEAD; count++, at += LABEL_SIZE) {
        if (!holds(p, at, LABEL_SIZE))
            break;
        if (u32_at(at) & BOTTOM_BIT)
            return true;
    }
    return false;
}

INLINE u64 fast_switch(struct packet *p, u64 top, action_word action)
{
    u64 el = 0;
    const u8 *below = find_el(p, &el);

    if (!below || top & BOTTOM_BIT || ttl_of(top) <= 1 ||
        (!(el & BOTTOM_BIT) && !ends_soon(p, below)))
        return GO_ON;
    take_el(p, el);
    if (p->entropy < FIRST_UNRESERVED || p->control & SAMPLE_BIT)
        return GO_ON;

    struct way way = take_path(action, path_bucket(p->entropy));
    u64 source = *(volatile u64 *)&way.adjacency->source, depth = way.path->depth;

    if (depth > 1 || !is_plain_way(&way, source, p->length - ETHERNET_SIZE))
        return GO_ON;
    if (!depth && (PIPE || way.path->flags & PATH_POP_PAIR))
        return GO_ON;
    if (!commit(p, &way, p->length - ETHERNET_SIZE - (1 - depth) * LABEL_SIZE, true))
        return DROP_POLICED;
    top -= ttl_field(1);
    if (depth) {
        u32_at(p->start + ETHERNET_SIZE) = way.path->stack[0] | (top & ~LABEL_BITS);
    } else {
        if (!make_room(p, LABEL_SIZE, 0) || !holds(p, p->start, ETHERNET_SIZE + LABEL_SIZE))
            return DROP_TRUNCATED;
        u16_at(p->start + 12) = be16(TYPE_MPLS);
        p->start[ETHERNET_SIZE + 3] = ttl_of(top);
    }
    write_addresses(p->start, way.destination, source);
    return redirect(p, action, &way);
}

/* Whether the IP packet at offset `keep` is sound, has no options and fills the frame. */
INLINE bool is_ordinary(const struct packet *p, const u8 *ip, u64 keep, bool v6)
{
    if (!holds(p, ip, fixed_header_size(v6) + 4) || keep + ip_length(ip, v6) != p->length)
        return false;
    if (v6)
        return ip[0] >> 4 == 6 && !has_local_source(ip, true);
    return ip[0] == 0x45 && is_sound(header_sum(ip)) && !has_local_source(ip, false);
}

/* Hashes a TCP or UDP packet with no options, whose ports are in bounds. False for any other. */
INLINE bool take_flow(struct packet *p, const u8 *ip, bool v6)
{
    u64 protocol = v6 ? ((struct ipv6 *)ip)->next : ((struct ipv4 *)ip)->protocol;
    u64 ports = u32_at(ip + fixed_header_size(v6));

    if ((!v6 && ((struct ipv4 *)ip)->fragment & FRAGMENT_BITS) ||
        (protocol != IP_TCP && (protocol != IP_UDP || is_tunnel_port(ports >> 16))))
        return false;

    u64 hash = mix_addresses(linked(FLOW_SEED), ip, v6);

    p->entropy = entropy_label(mix(hash, protocol << 32 | ports));
    p->basis = BASIS_FLOW;
    return true;
}

/* Pushes onto an IP packet; or, leaving `gap` bytes for it and its control word, onto a frame. */
INLINE u64 fast_push(struct packet *p, action_word action, bool onto_ip, bool v6, u64 gap)
{
    if (ACTION(action, kind) != KIND_FORWARD)
        return GO_ON;

    struct way way = take_path(action, path_bucket(p->entropy));
    u64 source = *(volatile u64 *)&way.adjacency->source, pushed = way.path->depth * LABEL_SIZE;
    u64 size = p->length - ETHERNET_SIZE + pushed + gap;

    if (pushed - 1 >= SHORT_STACK * LABEL_SIZE || !is_plain_way(&way, source, size))
        return GO_ON;
    p->control |= next_bits(false);
    if (p->control & SAMPLE_BIT)
        return GO_ON;
    if (!commit(p, &way, size, false))
        return DROP_POLICED;
    if (bpf_xdp_adjust_head(p->ctx, -(pushed + gap)) & 1ULL << 31)
        return DROP_NO_HEADROOM;
    reload_bounds(p);
    p->length = size + ETHERNET_SIZE;

    u8 *below = p->start + ETHERNET_SIZE + pushed;
    struct imposition with = {ttl_field(255), el_entry(p)};

    if (!holds(p, below, fixed_header_size(v6)) ||
        !holds(p, p->start, ETHERNET_SIZE + SHORT_STACK * LABEL_SIZE))
        return DROP_TRUNCATED;
    if (onto_ip) {
        decrement_ip_ttl(below, v6);
        with = imposition_for(p, below, ip_ttl(below, v6), v6);
    } else if (gap > ETHERNET_SIZE) {
        u32_at(below) = 0;
    }
    write_addresses(p->start, way.destination, source);
    u16_at(p->start + 12) = be16(TYPE_MPLS);
#pragma unroll
    for (u64 i = 0; i < SHORT_STACK; i++) {
        u32_at(p->start + ETHERNET_SIZE + i * LABEL_SIZE) = pushed_entry(way.path, i, with);
        opaque(pushed); /* or this is vectorised, for a machine that has no vectors */
        if (pushed == (i + 1) * LABEL_SIZE)
            break;
    }
    below[-2] |= 1; /* the bottom of the stack */
    return redirect(p, action, &way);
}

INLINE u64 fast_ingress(struct packet *p, const struct port *port, bool v6)
{
    const u8 *ip = p->start + ETHERNET_SIZE;

    if (!is_ordinary(p, ip, ETHERNET_SIZE, v6) || ip_ttl(ip, v6) <= 1 || !take_flow(p, ip, v6))
        return GO_ON;

    action_word action = action_at(match_quickly(port->root, ip + (v6 ? 24 : 16), v6));

    set_slice(p, classify_ip(port->rules, ip, v6));
    return fast_push(p, action, true, v6, 0);
}

INLINE u64 fast_pseudowire(struct packet *p, const struct port *circuit)
{
    const u8 *ip = p->start + ETHERNET_SIZE;
    u64 type = u16_at(p->start + 12), options = circuit->options;
    bool hashed =
        type == be16(TYPE_IPV4)
            ? holds(p, ip, sizeof(struct ipv4) + 4) && ip[0] == 0x45 && take_flow(p, ip, false)
            : type == be16(TYPE_IPV6) && holds(p, ip, sizeof(struct ipv6) + 4) &&
                  take_flow(p, ip, true);

    if (!hashed || options & PORT_FLOW_LABEL)
        return GO_ON;
    set_slice(p, classify_frame(circuit->rules));
    return fast_push(p, action_at(route_of(circuit)), false, false,
                     ETHERNET_SIZE + (options & PORT_CONTROL_WORD) * CONTROL_WORD_SIZE);
}

INLINE u64 fast_route(struct packet *p, u64 root, u64 popped, u64 label_ttl, bool v6)
{
    u8 *ip = p->start + ETHERNET_SIZE + popped;

    if (!is_ordinary(p, ip, ETHERNET_SIZE + popped, v6))
        return GO_ON;

    u64 ttl = PIPE ? ip_ttl(ip, v6) : label_ttl;
    action_word action = action_at(match_quickly(root, ip + (v6 ? 24 : 16), v6));

    if (ACTION(action, kind) != KIND_PLAIN || ttl <= 1 || !label_ttl)
        return GO_ON;

    struct way way = take_path(action, path_bucket(p->entropy));
    u64 source = *(volatile u64 *)&way.adjacency->source;

    if (!is_plain_way(&way, source, p->length - ETHERNET_SIZE - popped))
        return GO_ON;
    if (!commit(p, &way, p->length - ETHERNET_SIZE - popped, false))
        return DROP_POLICED;
    set_ip_ttl(ip, v6, ttl - 1);
    write_addresses(p->start + popped, way.destination, source);
    u16_at(ip - 2) = be16(v6 ? TYPE_IPV6 : TYPE_IPV4);
    bpf_xdp_adjust_head(p->ctx, popped); /* cannot fail: a header is left */
    p->length -= popped;
    return redirect(p, action, &way);
}

/* `above` is 1 if a label that ends here precedes the pair, and 0 after a penultimate-hop pop. */
INLINE u64 fast_egress(struct packet *p, u64 root, u64 top, u64 above)
{
    const u8 *pair = p->start + ETHERNET_SIZE + above * LABEL_SIZE;
    u64 popped = (above + 2) * LABEL_SIZE;

    if (!ELC || !ERLD || !holds(p, pair, 3 * LABEL_SIZE) || top & BOTTOM_BIT)
        return GO_ON;

    u64 eli = u32_at(pair), el = u32_at(pair + LABEL_SIZE);

    take_el(p, el);
    if ((eli & (LABEL_BITS | BOTTOM_BIT)) != label_field(ELI) || !(el & BOTTOM_BIT) ||
        p->entropy < FIRST_UNRESERVED || p->control & SAMPLE_BIT)
        return GO_ON;
    if (pair[2 * LABEL_SIZE] >> 4 == 4)
        return fast_route(p, root, popped, ttl_of(PIPE ? eli : top), false);
    return fast_route(p, root, popped, ttl_of(PIPE ? eli : top), true);
}

INLINE u64 fast_forward(struct packet p, const struct port *port)
{
    if (!holds(&p, p.start, ETHERNET_SIZE + LABEL_SIZE))
        return GO_ON;

    u64 type = u16_at(p.start + 12), role = port->role;

    if (PSEUDOWIRES && role == ROLE_CIRCUIT)
        return fast_pseudowire(&p, port);
    if ((u64_at(p.start) & MAC_MASK) != port->mac)
        return GO_ON;
    p.lanes = port->lanes;
    if (type == be16(TYPE_MPLS) && role == ROLE_CORE) {
        u64 top = u32_at(p.start + ETHERNET_SIZE);
        action_word action = label_action(label_of(top));

        if (ACTION(action, kind) == KIND_FORWARD)
            return fast_switch(&p, top, action);
        if (ACTION(action, kind) == KIND_POP)
            return fast_egress(&p, port->root, top, 1);
        return fast_egress(&p, port->root, top, 0);
    }
    if (role != ROLE_EDGE && role != ROLE_CORE && role != ROLE_VRF)
        return GO_ON;
    if (type == be16(TYPE_IPV4))
        return fast_ingress(&p, port, false);
    if (type == be16(TYPE_IPV6))
        return fast_ingress(&p, port, true);
    return GO_ON;
}
