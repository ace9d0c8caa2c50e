/* Short cuts for the packets that make up nearly all traffic: a swap or a pop on an EL, TCP or UDP
 * into an LSP or a pseudowire, and a pair's end at an IP next hop. Each is a straight line of
 * checks that ends the program. At the first surprise it returns instead, with the frame untouched,
 * for the general code to start over.
 *
 * Their time goes to one chain of loads: route, action, bucket, path, next hop. So the lookup comes
 * first, and the checks run while it is under way.
 *
 * They hold no rule of their own. The tracing copy leaves them out, and a property test requires
 * the two to agree on every frame.
 */
#pragma once
#include "ingress.h"
#include "pseudowire.h"

#define SHORTEST 42 /* an empty UDP datagram; also room for seven labels */
#define LOOKAHEAD 4 /* labels that one bounds check covers */
#define SHORT_STACK (MSD < 6 ? MSD : 6)

/* The hint matters: without it, the compiler thinks the rest unlikely and gives it no registers. */
#define require(condition)                                                                         \
    if (unlikely(!(condition)))                                                                    \
    return

/* A variable gets a register in all of its uses or in none. This gives a short cut its own. */
INLINE u8 *own_start(struct packet *p)
{
    barrier_var(p->start);
    return p->start;
}

/* `p->length` is by now that of the frame as it will leave. */
INLINE bool fits(const struct packet *p, const struct selected_path *selected)
{
    return p->length - ETHERNET_SIZE <= selected->adjacency->plain_mtu &&
           !is_down(selected->adjacency);
}

/* Past this point there is no starting over. Counts the packet, or drops it if it is policed. */
INLINE void commit(struct packet *p, const struct selected_path *selected, bool keeps_el)
{
    count_bucket(p, selected);
    if (has_slice_counters(p)) {
        struct place column = column_of(p);
        u64 index = selected->adjacency->lanes + column.number;

        count_receipt(p, column.number);
        if (unlikely(column.policed) && !police(p, index, p->length))
            end_with(conclude(p, DROP_POLICED));
        count_departure(p, index, p->length, leaves_with_el(selected->path, keeps_el));
    }
    count_load(p, selected->index);
}

INLINE void address(u8 *frame, const struct adjacency *to, u64 type)
{
    u64_at(frame) = to->destination;
    u64_at(frame + MAC_SIZE) = to->source;
    u16_at(frame + 2 * MAC_SIZE) = type;
}

INLINE void redirect(const struct adjacency *to)
{
    bpf_redirect(to->ifindex, 0);
    end_with(XDP_REDIRECT);
}

/* The end of the EL, if the first ELI is below the top label, within the ERLD. */
INLINE u8 *find_el(const struct packet *p, u64 top, u64 *el)
{
    u8 *stack = p->start + ETHERNET_SIZE;
    u64 passed = top; /* the entries so far, ORed: none may be the bottom */

#pragma unroll
    for (u64 above = 1; above + 2 <= ERLD; above++) {
        u8 *at = stack + above * LABEL_SIZE;

        if (above > 1 && above % LOOKAHEAD == 1 &&
            (passed & BOTTOM_BIT || !holds(p, at, (LOOKAHEAD + 1) * LABEL_SIZE)))
            break;

        u64 entry = u32_at(at);

        passed |= entry;
        barrier_var(passed);
        if (is_eli(entry)) {
            *el = u32_at(at + LABEL_SIZE);
            barrier_var(*el);
            return passed & BOTTOM_BIT ? NULL : at + 2 * LABEL_SIZE;
        }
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

/* Takes in an EL. False for one that is reserved, or asks for a sample. */
INLINE bool take_plain_el(struct packet *p, u64 el)
{
    take_el(p, el);
    barrier_var(p->entropy);
    if (CONTROL_BITS)
        barrier_var(p->control);
    return likely(p->entropy >= FIRST_UNRESERVED) && !(p->control & SAMPLE_BIT);
}

INLINE void fast_switch(struct packet *p, u64 top, action_word action)
{
    u8 *frame = own_start(p);
    u64 el = 0;
    const u8 *below = find_el(p, top, &el);

    require(below);
    require(take_plain_el(p, el));
    require(ttl_of(top) > 1);
    require(el & BOTTOM_BIT || ends_soon(p, below));

    struct selected_path selected = take_path(action, path_bucket(p->entropy));

    if (selected.path->depth == 1) {
        require(fits(p, &selected));
        commit(p, &selected, true);
        top = u32_at(frame + ETHERNET_SIZE) - ttl_field(1);
        u32_at(frame + ETHERNET_SIZE) = selected.path->stack[0] | (top & ~LABEL_BITS);
        address(frame, selected.adjacency, be16(TYPE_MPLS));
        redirect(selected.adjacency);
    }
    p->length -= LABEL_SIZE;
    require(!PIPE && !selected.path->depth && !(selected.path->flags & PATH_POP_PAIR));
    require(fits(p, &selected));
    commit(p, &selected, true);
    frame[ETHERNET_SIZE + LABEL_SIZE + 3] = frame[ETHERNET_SIZE + 3] - 1; /* the TTL */
    address(frame + LABEL_SIZE, selected.adjacency, be16(TYPE_MPLS));
    move_start(p->ctx, LABEL_SIZE); /* cannot fail: a header is left */
    redirect(selected.adjacency);
}

/* Whether the IP packet at offset `keep` is sound, has no options and fills the frame. */
INLINE bool is_ordinary(const struct packet *p, const u8 *ip, u64 keep, bool v6)
{
    if (unlikely(keep + ip_length(ip, v6) != p->length))
        return false;
    if (v6)
        return likely(ip[0] >> 4 == 6) && !has_local_source(ip, true);
    return likely(ip[0] == 0x45) && likely(is_sound(header_sum(ip))) &&
           !has_local_source(ip, false);
}

/* Hashes a TCP or UDP packet, if it has no options. False for any other. */
INLINE bool take_flow(struct packet *p, const u8 *ip, bool v6)
{
    if (v6 && !holds(p, ip, sizeof(struct ipv6) + 4))
        return false;

    u64 protocol = v6 ? ((struct ipv6 *)ip)->next : ((struct ipv4 *)ip)->protocol;
    u64 ports = u32_at(ip + fixed_header_size(v6));

    if (unlikely(!v6 && ((struct ipv4 *)ip)->fragment & FRAGMENT_BITS) ||
        (protocol != IP_TCP && unlikely(protocol != IP_UDP || is_tunnel_port(ports >> 16))))
        return false;

    u64 hash = mix_addresses(linked(FLOW_SEED), ip, v6);

    p->entropy = entropy_label(mix(hash, protocol << 32 | ports));
    barrier_var(p->entropy); /* or it would be worked out later, and waited for */
    p->basis = BASIS_FLOW;
    return true;
}

/* What labels are pushed onto: an IP packet, or a frame that needs `gap` more bytes. */
struct payload {
    bool is_ip;
    bool v6;
    u64 gap;   /* for a new Ethernet header, and perhaps a control word */
    bool over; /* by a route over an LSP, whose own label is `inner` */
    u64 inner;
};

INLINE void write_and_send(struct packet *p, const struct selected_path *selected, u64 depth,
                           u64 el, struct payload onto)
{
    u32 *stack = (u32 *)(p->start + ETHERNET_SIZE);
    u8 *below = (u8 *)&stack[depth];
    u64 fields = ttl_field(255);

    if (onto.is_ip)
        fields = imposition_for(p, below, decrement_ip_ttl(below, onto.v6), onto.v6).fields;
    else if (onto.gap > ETHERNET_SIZE)
        u32_at(below) = 0;
    address(p->start, selected->adjacency, be16(TYPE_MPLS));
#pragma unroll
    for (u64 i = 0; i < SHORT_STACK; i++) {
        u64 entry = selected->path->stack[i];

        entry = i > 0 && entry == EL_MARK ? el : entry | fields;
        if (onto.over && i == selected->path->hole)
            entry |= onto.inner;
        if (i < depth)
            stack[i] = i + 1 < depth ? entry : entry | BOTTOM_BIT;
    }
    redirect(selected->adjacency);
}

/* Pushes the path's labels, if there are `count` of them. With a copy of this for each count, the
 * processor guesses which one it is, and need not wait to have read the path.
 */
INLINE void push(struct packet *p, const struct selected_path *selected, u64 count, u64 el,
                 struct payload onto)
{
    if (count > SHORT_STACK || *(volatile u8 *)&selected->path->depth != count)
        return;

    bool failed = move_start(p->ctx, -(count * LABEL_SIZE + onto.gap));

    reload_bounds(p);
    if (likely(!failed && holds(p, p->start, SHORTEST + count * LABEL_SIZE)))
        write_and_send(p, selected, count, el, onto);
    end_with(conclude(p, DROP_NO_HEADROOM));
}

INLINE void push_on_path(struct packet *p, action_word action, struct payload onto)
{
    require(!SPI_BIT || p->entropy >= FIRST_UNRESERVED);

    struct selected_path selected = take_path(action, path_bucket(p->entropy));
    u64 depth = selected.path->depth;

    p->length += depth * LABEL_SIZE + onto.gap;
    require(is_within(depth, 1, SHORT_STACK));
    require(fits(p, &selected));
    require(!onto.over || selected.path->holes <= 1);
    require(!is_sample_due(p));
    commit(p, &selected, false);
    if (onto.over) {
        count_route(p, selected.path);
        onto.inner = entry_of(inner_labels, p->inner + selected.path->inner)->entry;
    }

    u64 el = el_entry(p);

    barrier_var(el); /* so that it is one value to keep across the call */
    /* The commonest first. */
    push(p, &selected, 3, el, onto);
    push(p, &selected, 4, el, onto);
    push(p, &selected, 1, el, onto);
    push(p, &selected, 2, el, onto);
    push(p, &selected, 5, el, onto);
    push(p, &selected, 6, el, onto);
}

INLINE void fast_push(struct packet *p, action_word action, struct payload onto)
{
    u64 kind = ACTION(action, kind);

    if (likely(kind == KIND_FORWARD))
        return push_on_path(p, action, onto);
    barrier_var(kind);
    require(kind == KIND_OVER);
    p->inner = ACTION(action, first);
    onto.over = true;
    action = action_at(pathlist_of(action));
    require(ACTION(action, kind) == KIND_FORWARD);
    push_on_path(p, action, onto);
}

INLINE void fast_ingress(struct packet *p, const struct port *port, bool v6)
{
    const u8 *ip = own_start(p) + ETHERNET_SIZE;

    require(take_flow(p, ip, v6));

    action_word action = action_at(match_quickly(port->root, ip + (v6 ? 24 : 16), v6));

    require(is_ordinary(p, ip, ETHERNET_SIZE, v6));
    require(ip_ttl(ip, v6) > 1);

    u64 slice = SPI_BIT ? port->slices[ip_dscp(ip, v6) & 63] : 0;

    p->control = current_mark(p);
    set_slice(p, unlikely(slice == ASK_SOURCE) ? classify_ip(port->rules, ip, v6) : slice);
    fast_push(p, action, (struct payload){.is_ip = true, .v6 = v6});
}

INLINE void fast_pseudowire(struct packet *p, const struct port *circuit)
{
    const u8 *ip = own_start(p) + ETHERNET_SIZE;
    u64 type = u16_at(p->start + 12), options = circuit->options;
    bool hashed = type == be16(TYPE_IPV4) ? ip[0] == 0x45 && take_flow(p, ip, false)
                                          : type == be16(TYPE_IPV6) && take_flow(p, ip, true);
    u64 gap = ETHERNET_SIZE + (options & PORT_CONTROL_WORD) * CONTROL_WORD_SIZE;

    require(hashed && !(options & PORT_FLOW_LABEL));
    p->control = current_mark(p);
    set_slice(p, classify_frame(circuit->rules));
    fast_push(p, action_at(route_of(circuit)), (struct payload){.gap = gap});
}

INLINE void fast_route(struct packet *p, u64 root, u64 popped, bool v6)
{
    require(holds(p, p->start, ETHERNET_SIZE + popped + fixed_header_size(v6)));

    u8 *frame = own_start(p), *ip = frame + ETHERNET_SIZE + popped;
    action_word action = action_at(match_quickly(root, ip + (v6 ? 24 : 16), v6));
    /* In the pipe model the ELI's TTL only has to be alive. */
    const volatile u8 *label_ttl = PIPE ? ip - LABEL_SIZE - 1 : frame + ETHERNET_SIZE + 3;

    require(ACTION(action, kind) == KIND_PLAIN);
    require(is_ordinary(p, ip, ETHERNET_SIZE + popped, v6));
    require(PIPE ? *label_ttl && ip_ttl(ip, v6) > 1 : *label_ttl > 1);

    struct selected_path selected = take_path(action, path_bucket(p->entropy));

    p->length -= popped;
    require(fits(p, &selected));
    commit(p, &selected, false);
    set_ip_ttl(ip, v6, (PIPE ? ip_ttl(ip, v6) : *label_ttl) - 1);
    address(frame + popped, selected.adjacency, be16(v6 ? TYPE_IPV6 : TYPE_IPV4));
    move_start(p->ctx, popped); /* cannot fail: a header is left */
    redirect(selected.adjacency);
}

/* `above` is 1 if a label that ends here precedes the pair, and 0 after a penultimate-hop pop. */
INLINE void fast_egress(struct packet *p, u64 root, u64 top, u64 above)
{
    const u8 *pair = p->start + ETHERNET_SIZE + above * LABEL_SIZE;
    u64 popped = (above + 2) * LABEL_SIZE, eli = u32_at(pair), el = u32_at(pair + LABEL_SIZE);

    require(ELC && ERLD && !(top & BOTTOM_BIT));
    require((eli & (LABEL_BITS | BOTTOM_BIT)) == label_field(ELI));
    require(el & BOTTOM_BIT);
    require(take_plain_el(p, el));
    if (pair[2 * LABEL_SIZE] == 0x45)
        fast_route(p, root, popped, false);
    else
        fast_route(p, root, popped, true);
}

INLINE void fast_labelled(struct packet *p, const struct port *port)
{
    u64 top = u32_at(own_start(p) + ETHERNET_SIZE);
    action_word action = label_action(label_of(top));
    u64 kind = ACTION(action, kind);

    p->slice_row = port->lanes;
    if (kind == KIND_FORWARD)
        return fast_switch(p, top, action);
    barrier_var(kind); /* or these tests would become a switch, in an order of the compiler's */
    if (kind == KIND_POP)
        return fast_egress(p, port->root, top, 1);
    fast_egress(p, port->root, top, 0);
}

INLINE void fast_forward(struct packet p, const struct port *port)
{
    require(holds(&p, p.start, SHORTEST));

    u64 type = u16_at(p.start + 12), role = port->role;

    if (is_within(role, ROLE_EDGE, ROLE_VRF)) {
        require((u64_at(p.start) & MAC_MASK) == port->mac);
        if (type == be16(TYPE_MPLS) && role == ROLE_CORE)
            return fast_labelled(&p, port);
        barrier_var(type);
        if (type == be16(TYPE_IPV4))
            return fast_ingress(&p, port, false);
        barrier_var(type);
        if (type == be16(TYPE_IPV6))
            return fast_ingress(&p, port, true);
    } else if (PSEUDOWIRES && role == ROLE_CIRCUIT) {
        fast_pseudowire(&p, port);
    }
}
