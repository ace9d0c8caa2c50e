/* Labelled packets that go on: find the entropy, then swap, push or pop (RFC 6790 4.3 and 4.4). */
#pragma once
#include "flow.h"
#include "rewrite.h"
#include "transmit.h"

#define LOOKAHEAD 4 /* labels that one bounds check covers, in line */

INLINE bool within_erld(const struct meta *meta, u64 end)
{
    return end <= meta->top + ERLD * LABEL_SIZE;
}

/* Goes down from the cursor to the first EL, or else to the bottom, and sets `stack_end` past that.
 * In line, it goes no further than the ERLD.
 */
INLINE u64 find_el(const struct packet *p, const u32 *stack)
{
    struct meta *meta = p->meta;
    u64 most = IN_LINE ? (ERLD > 2 ? ERLD - 1 : 1) : MAX_STACK, span = IN_LINE ? LOOKAHEAD : 1;

    meta->stack_end = meta->at + LABEL_SIZE;
    if (meta->label & BOTTOM_BIT)
        return AT_PAYLOAD;
    UNROLL_IN_LINE
    for (u64 depth = 1; depth < most; depth++) {
        if ((depth - 1) % span == 0 && !holds(p, &stack[depth], (span + IN_LINE) * LABEL_SIZE))
            return DROP_TRUNCATED;

        u64 entry = stack[depth];

        meta->stack_end = meta->at + (depth + 1) * LABEL_SIZE;
        if ((entry & (LABEL_BITS | BOTTOM_BIT)) == label_field(ELI)) {
            if (!IN_LINE && !holds(p, &stack[depth + 1], LABEL_SIZE))
                return DROP_TRUNCATED;
            meta->el = stack[depth + 1];
            meta->el_end = meta->stack_end += LABEL_SIZE;
            return GO_ON;
        }
        if (unlikely(entry & BOTTOM_BIT))
            return is_eli(entry) ? DROP_ELI_AT_BOTTOM : AT_PAYLOAD;
    }
    return DROP_STACK_TOO_DEEP;
}

/* Goes on from an EL to the bottom, and so refuses a stack that has no end. */
INLINE u64 find_bottom(const struct packet *p)
{
    struct meta *meta = p->meta;

    settle();
#pragma nounroll
    for (u64 count = 0, last = meta->el; unlikely(!(last & BOTTOM_BIT)); count++) {
        settle();

        const u32 *entry = at_offset(p, meta->stack_end);

        if (count == (IN_LINE ? LOOKAHEAD : MAX_STACK) ||
            (!IN_LINE && meta->stack_end >= meta->at + MAX_STACK * LABEL_SIZE))
            return DROP_STACK_TOO_DEEP;
        if (!holds(p, entry, LABEL_SIZE))
            return DROP_TRUNCATED;
        last = *entry;
        meta->stack_end += LABEL_SIZE;
    }
    return GO_ON;
}

/* For a packet with no EL in reach. Reserved labels are no keys (RFC 6790 section 4.3), nor are TC
 * and TTL, which change within a flow.
 */
INLINE u64 hash_stack(const struct packet *p, const u32 *entry)
{
    const struct meta *meta = p->meta;
    u64 hash = linked(FLOW_SEED);

    if (IN_LINE && meta->stack_end > meta->at + LOOKAHEAD * LABEL_SIZE)
        return NO_HASH;
    UNROLL_IN_LINE
    for (u64 depth = 0; depth < (IN_LINE ? LOOKAHEAD : ERLD ?: 1); depth++, entry++) {
        if (depth && (!within_erld(meta, meta->at + (depth + 1) * LABEL_SIZE) ||
                      !holds(p, entry, LABEL_SIZE)))
            break;
        if (likely(label_of(*entry) >= FIRST_UNRESERVED))
            hash = mix(hash, label_of(*entry));
        if (*entry & BOTTOM_BIT)
            break;
    }
    settle();
    if (!HASH_PAYLOAD || !ERLD || !within_erld(meta, meta->stack_end))
        return hash;

    const union ip *ip = at_offset(p, meta->stack_end);

    if (IN_LINE && holds(p, ip, sizeof(ip->v4)) &&
        (has_options(ip, false) ? ip_version(ip) == 4
                                : unlikely(!fills_frame(p, ip, meta->stack_end, false))))
        return NO_HASH;
    if (is_ip(p, ip, false))
        return hash_ip(p, ip, meta->stack_end, false, hash);
    if (is_ip(p, ip, true))
        return hash_ip(p, ip, meta->stack_end, true, hash);
    return mix(hash, (u64)IP_NOTHING << 32);
}

INLINE bool has_usable_el(const struct meta *meta)
{
    return likely(label_of(meta->el) >= FIRST_UNRESERVED);
}

INLINE u64 expose_ip(const struct packet *p, const struct selected_path *selected, union ip *ip,
                     bool v6, u64 ttl)
{
    if (!holds(p, ip, fixed_header_size(v6)))
        return DROP_TRUNCATED;
    if (unlikely(is_probe(ip, v6)) && selected->adjacency->flags & ADJACENCY_EDGE)
        return probe_verdict(p, ip, v6);
    if (!PIPE)
        set_ip_ttl(ip, v6, ttl);
    return GO_ON;
}

/* A penultimate hop hands the TTL on to the header that it exposes. Sets that one's type. */
INLINE u64 expose(const struct packet *p, const struct selected_path *selected, void *header,
                  bool labelled, u64 ttl, u64 *type)
{
    if (labelled) {
        struct stack_entry *entry = header;

        if (!holds(p, entry, LABEL_SIZE))
            return DROP_TRUNCATED;
        /* In the pipe model the outer TTL says nothing of the inner LSP: it must not raise it. */
        if (!PIPE || is_eli(u32_at(entry)) || entry->ttl > ttl)
            entry->ttl = ttl;
        return GO_ON;
    }
    if (!holds(p, header, sizeof(struct ipv4)))
        return DROP_TRUNCATED;

    u64 version = ip_version(header);

    *type = ethertype_of(version == 6);
    return version == 4   ? expose_ip(p, selected, header, false, ttl)
           : version == 6 ? expose_ip(p, selected, header, true, ttl)
                          : DROP_NOT_IP;
}

/* Puts the path's labels in place of the one at the cursor. */
INLINE u64 swap(struct packet *p, const struct selected_path *selected)
{
    struct meta *meta = p->meta;
    u64 keep = meta->at + LABEL_SIZE, type = be16(TYPE_MPLS), verdict;
    bool keeps_el = meta->el_end;
    struct imposition with = {
        .fields = (meta->label & TC_BITS) | ttl_field(meta->ttl - 1),
        /* New pairs repeat the packet's EL, even one that lies too deep to choose the path. */
        .el = has_usable_el(meta) ? meta->el & (LABEL_BITS | ttl_field(CONTROL_BITS))
                                  : el_entry(&meta->out),
        .bottom = meta->label & BOTTOM_BIT,
    };

    if (is_too_deep(selected))
        return START_OVER;
    if (!selected->depth && unlikely(selected->path->flags & PATH_POP_PAIR)) {
        if (IN_LINE)
            return START_OVER;
        /* A slice has to reach the egress too. */
        if (meta->el_end == keep + 2 * LABEL_SIZE && !(ttl_of(meta->el) & SPI_BIT)) {
            keep = meta->el_end;
            with.bottom = meta->el & BOTTOM_BIT;
            keeps_el = false;
        }
    }
    verdict = admit(p, selected, meta->out.length - keep, tc_of(meta->label), keeps_el);
    if (!IN_LINE && verdict == DROP_TOO_BIG) {
        const union ip *ip = at_offset(p, meta->stack_end);

        return is_ip(p, ip, false) && may_fragment(ip, false) ? PUNT_FRAGMENT : DROP_TOO_BIG;
    }
    if (verdict == GO_ON && !selected->depth)
        verdict = expose(p, selected, at_offset(p, keep), !with.bottom, meta->ttl - 1, &type);
    return likely(verdict == GO_ON) ? rewrite(p, selected, keep, type, with) : verdict;
}

INLINE u64 select_and_swap(struct packet *p)
{
    struct selected_path selected = select_path(p);
    u64 verdict = MOSTLY(&selected, 1)  ? swap(p, &selected)
                  : OFTEN(&selected, 0) ? swap(p, &selected)
                  : OFTEN(&selected, 2) ? swap(p, &selected)
                                        : swap(p, &selected);

    return depart(p, &selected, verdict);
}

/* Switches the label at the cursor. */
INLINE u64 switch_label(struct packet *p)
{
    struct meta *meta = p->meta;
    const u32 *stack = at_offset(p, meta->at);

    if (!holds(p, stack, LABEL_SIZE))
        return DROP_TRUNCATED;

    u64 verdict = find_el(p, stack);
    bool has_el = verdict == GO_ON;

    if (likely(has_el) && unlikely((verdict = find_bottom(p)) != GO_ON))
        return verdict;
    settle();
    if (!IN_LINE && verdict != DROP_TRUNCATED &&
        meta->stack_end > meta->top + MAX_STACK * LABEL_SIZE)
        return DROP_STACK_TOO_DEEP;
    if (!has_el && verdict != AT_PAYLOAD)
        return verdict;
    if (unlikely(meta->ttl <= 1))
        return DROP_TTL_EXPIRED;
    if (likely(has_el) && has_usable_el(meta) && (IN_LINE || within_erld(meta, meta->el_end))) {
        take_el(&meta->out, meta->el);
        TRACE(el_position, (meta->el_end - meta->top) / LABEL_SIZE);
        if (IN_LINE) /* a copy of what follows, for these packets alone */
            return select_and_swap(p);
    } else if (!meta->out.entropy) { /* or one that was popped still chooses this router's path */
        if (IN_LINE && has_el)
            return START_OVER;

        u64 hash = hash_stack(p, stack);

        if (IN_LINE && hash == NO_HASH)
            return START_OVER;
        meta->out.entropy = entropy_label(hash);
        meta->out.basis = BASIS_LABELS;
    }
    settle();
    reload_bounds(p); /* the verifier forgets how far each way has read */
    return select_and_swap(p);
}
