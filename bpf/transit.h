/* Labelled packets that go on: find the entropy, then swap, push or pop (RFC 6790 4.3 and 4.4). */
#pragma once
#include "flow.h"
#include "output.h"

/* The label stack, from the label that is switched. */
struct stack {
    u64 first;  /* offset of the label that was on top on arrival, where the ERLD counts from */
    u64 ttl;    /* the incoming TTL */
    u64 el;     /* the first EL, as a stack entry; 0 if there is none */
    u64 el_end; /* offset just past that EL */
    u64 end;    /* offset of the payload */
};

INLINE bool within_erld(const struct stack *stack, u64 end)
{
    return end <= stack->first + ERLD * LABEL_SIZE;
}

/* Finds the first EL and the end of the stack, and so refuses a stack that has no end. */
INLINE u64 scan_stack(const struct packet *p, struct stack *stack)
{
    const u8 *at = p->at;
    u64 entry, start = offset_of(p, at), eli = 0, depth = 0;

    /* Without branches: the verifier would follow each one through every later turn. */
#pragma nounroll
    do {
        if (unlikely(depth == MAX_STACK))
            return DROP_STACK_TOO_DEEP;
        if (!holds(p, at, LABEL_SIZE))
            return DROP_TRUNCATED;
        entry = u32_at(at);
        eli |= is_zero((entry & LABEL_BITS) ^ label_field(ELI)) << depth++;
        at += LABEL_SIZE;
    } while (!(entry & BOTTOM_BIT));

    stack->end = offset_of(p, at);
    stack->el = stack->el_end = 0;
    if (unlikely(stack->end > stack->first + MAX_STACK * LABEL_SIZE))
        return DROP_STACK_TOO_DEEP;
    if (!eli)
        return GO_ON;
    stack->el_end = start + (lowest_bit(eli) + 2) * LABEL_SIZE;
    at = at_offset(p, stack->el_end - LABEL_SIZE);
    if (unlikely(stack->el_end > stack->end) || !holds(p, at, LABEL_SIZE))
        return DROP_ELI_AT_BOTTOM;
    stack->el = u32_at(at);
    return GO_ON;
}

/* For a packet with no EL in reach. Reserved labels are no keys (RFC 6790 section 4.3), nor are TC
 * and TTL, which change within a flow.
 */
INLINE u64 hash_stack(const struct packet *p, const struct stack *stack)
{
    u64 hash = linked(FLOW_SEED), end = offset_of(p, p->at);
    const u8 *at = settled(p, p->at);

#pragma nounroll
    for (u64 depth = 0; depth < (ERLD ?: 1); depth++, at += LABEL_SIZE) {
        end += LABEL_SIZE;
        if (!holds(p, at, LABEL_SIZE) || (depth && !within_erld(stack, end)))
            break;
        if (label_of(u32_at(at)) >= FIRST_UNRESERVED)
            hash = mix(hash, label_of(u32_at(at)));
        if (u32_at(at) & BOTTOM_BIT)
            break;
    }
    if (!HASH_PAYLOAD || !ERLD || !within_erld(stack, stack->end))
        return hash;

    u64 protocol = is_ip(p, at_offset(p, stack->end), false)  ? IP_IPV4
                   : is_ip(p, at_offset(p, stack->end), true) ? IP_IPV6
                                                              : IP_NOTHING;

    return hash_payload(p, at_offset(p, stack->end), settled_number(protocol), hash);
}

INLINE void find_entropy(struct packet *p, const struct stack *stack)
{
    u64 el = label_of(stack->el);

    if (likely(el >= FIRST_UNRESERVED && within_erld(stack, stack->el_end))) {
        take_el(p, stack->el);
        TRACE(el_position, (stack->el_end - stack->first) / LABEL_SIZE);
    } else if (!p->entropy) {
        p->entropy = entropy_label(hash_stack(p, stack));
        p->basis = BASIS_LABELS;
    }
}

/* A penultimate hop hands the TTL on to the header that it exposes at `at`. Sets that one's type.
 */
INLINE u64 expose(const struct packet *p, const struct selected_path *selected, u8 *at,
                  bool labelled, u64 ttl, u64 *type)
{
    if (labelled) {
        if (!holds(p, at, LABEL_SIZE))
            return DROP_TRUNCATED;
        /* In the pipe model the outer TTL says nothing of the inner LSP: it must not raise it. */
        if (!PIPE || is_eli(u32_at(at)) || at[3] > ttl)
            at[3] = ttl;
        return GO_ON;
    }
    if (!holds(p, at, sizeof(struct ipv4)))
        return DROP_TRUNCATED;

    bool to_customer = selected->adjacency->flags & ADJACENCY_EDGE;

    if (at[0] >> 4 == 4) {
        if (unlikely(is_probe(at, false)) && to_customer)
            return probe_verdict(p, at, false);
        if (!PIPE)
            set_ip_ttl(at, false, ttl);
        *type = be16(TYPE_IPV4);
        return GO_ON;
    }
    if (at[0] >> 4 != 6)
        return DROP_NOT_IP;
    if (!holds(p, at, sizeof(struct ipv6)))
        return DROP_TRUNCATED;
    if (unlikely(is_probe(at, true)) && to_customer)
        return probe_verdict(p, at, true);
    if (!PIPE)
        set_ip_ttl(at, true, ttl);
    *type = be16(TYPE_IPV6);
    return GO_ON;
}

/* Switches the label at the cursor, which is in bounds. */
INLINE u64 switch_label(struct packet *p, struct stack *stack, action_word action)
{
    u64 top = u32_at(p->at), keep = offset_of(p, p->at) + LABEL_SIZE, verdict;

    if (unlikely((verdict = scan_stack(p, stack)) != GO_ON))
        return verdict;
    if (unlikely(stack->ttl <= 1))
        return DROP_TTL_EXPIRED;
    find_entropy(p, stack);
    settle_packet(p);
    count_arrival(p);

    struct selected_path selected = choose_path(p, action);
    u64 type = be16(TYPE_MPLS);
    struct imposition with = {
        .fields = (top & TC_BITS) | ttl_field(stack->ttl - 1),
        /* New pairs repeat the packet's EL, even one that lies too deep to choose the path. */
        .el = label_of(stack->el) >= FIRST_UNRESERVED
                  ? stack->el & (LABEL_BITS | ttl_field(CONTROL_BITS))
                  : el_entry(p),
        .bottom = top & BOTTOM_BIT,
    };

    /* A slice has to reach the egress too. */
    if (unlikely(selected.path->flags & PATH_POP_PAIR) && stack->el_end == keep + 2 * LABEL_SIZE &&
        !(ttl_of(stack->el) & SPI_BIT)) {
        keep = stack->el_end;
        with.bottom = stack->el & BOTTOM_BIT;
    }
    verdict = admit(p, &selected, p->length - keep, tc_of(top), stack->el_end > keep);
    if (unlikely(verdict != GO_ON))
        return verdict == DROP_TOO_BIG && may_fragment(p, at_offset(p, stack->end)) ? PUNT_FRAGMENT
                                                                                    : verdict;
    if (!selected.path->depth) {
        verdict = expose(p, &selected, at_offset(p, keep), !with.bottom, stack->ttl - 1, &type);
        if (unlikely(verdict != GO_ON))
            return verdict;
    }
    return send(p, &selected, keep, type, with);
}
