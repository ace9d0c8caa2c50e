/* Pops what ends at this router: its own labels, explicit nulls and pairs (RFC 6790 4.1). */
#pragma once
#include "queue.h"
#include "rewrite.h"

#define MAX_POPS 32 /* of labels and pairs */

/* Steps from the label at the cursor to the next, or says AT_PAYLOAD. */
INLINE u64 pop(const struct packet *p, u64 *popped)
{
    struct meta *meta = p->meta;
    const u32 *next = at_offset(p, meta->at += LABEL_SIZE);

    if (meta->label & BOTTOM_BIT)
        return AT_PAYLOAD;
    if ((*popped)++ == MAX_POPS)
        return DROP_STACK_TOO_DEEP;
    if (!holds(p, next, LABEL_SIZE))
        return DROP_TRUNCATED;
    meta->label = *next;
    /* In the uniform model one TTL runs through all levels; in the pipe, each has its own. */
    if (PIPE)
        meta->ttl = ttl_of(meta->label);
    return GO_ON;
}

/* The first EL that is popped still chooses this router's path. Its TTL field is never a TTL. */
INLINE u64 pop_pair(const struct packet *p, u64 *popped)
{
    struct meta *meta = p->meta;
    const u32 *el = at_offset(p, meta->at += LABEL_SIZE);

    if (unlikely(meta->label & BOTTOM_BIT))
        return DROP_ELI_AT_BOTTOM;
    if (!ELC)
        return DROP_ELI_NOT_CAPABLE;
    if (!holds(p, el, LABEL_SIZE))
        return DROP_TRUNCATED;
    meta->label = *el;
    if (unlikely(label_of(*el) < FIRST_UNRESERVED)) {
        if (IN_LINE)
            return START_OVER;
    } else if (ERLD && !meta->out.entropy) {
        take_el(&meta->out, *el);
        TRACE(el_position, (meta->at - meta->top) / LABEL_SIZE + 1);
    }
    return pop(p, popped);
}

/* Whether the label that was looked up ends here. */
INLINE bool ends_here(const struct packet *p)
{
    struct meta *meta = p->meta;

    /* This copy's branch either switches the label, or delivers what is below it. */
    if (P2MP && meta->branch && ACTION(meta->action, kind) == KIND_REPLICATE) {
        meta->action = action_at(meta->branch);
        return ACTION(meta->action, kind) != KIND_FORWARD;
    }
    return ACTION(meta->action, kind) == KIND_POP;
}

/* From the label at the cursor, which has been looked up. Leaves the cursor AT_PAYLOAD, or at the
 * first label that does not end here, with its action. In line, it pops a pair, and a label above.
 */
INLINE u64 pop_labels(const struct packet *p)
{
    struct meta *meta = p->meta;
    u64 popped = 0, verdict;

    do {
        if (is_eli(meta->label))
            verdict = pop_pair(p, &popped);
        else if (!ends_here(p))
            return IN_LINE ? START_OVER : GO_ON;
        else if ((verdict = pop(p, &popped)) == GO_ON && IN_LINE && is_eli(meta->label))
            verdict = pop_pair(p, &popped);
        else if (IN_LINE)
            return START_OVER;
        if (likely(verdict != GO_ON))
            return verdict;
        meta->action = label_action(label_of(meta->label));
        settle();
    } while (!IN_LINE);
    return GO_ON;
}

/* For an LSP that cannot go on. It ends at another router, and so does a label below its pair,
 * which would mean something else here and at the next hop (RFC 3031 3.22).
 */
INLINE u64 pop_to_ip(const struct packet *p)
{
    struct meta *meta = p->meta;
    const u32 *pair = at_offset(p, meta->at += LABEL_SIZE);

    if (meta->label & BOTTOM_BIT)
        return AT_PAYLOAD;
    if (!holds(p, pair, 2 * LABEL_SIZE))
        return DROP_TRUNCATED;
    if (!is_eli(pair[0]) || pair[0] & BOTTOM_BIT || !(pair[1] & BOTTOM_BIT))
        return DROP_NOT_IP;
    meta->at += 2 * LABEL_SIZE;
    return AT_PAYLOAD;
}

/* For the label at the cursor, if it is neither switched nor popped. */
INLINE u64 refuse_label(struct packet *p)
{
    const struct meta *meta = p->meta;
    u64 label = label_of(meta->label), kind = ACTION(meta->action, kind);

    if (IN_LINE)
        return START_OVER;
    if (P2MP && kind == KIND_REPLICATE)
        return meta->ttl > 1 ? replicate(p, meta->action) : DROP_TTL_EXPIRED;
    if (kind == KIND_KERNEL)
        return deliver_labelled(p);
    if (label == ROUTER_ALERT)
        return PUNT_ECHO;
    if (label < FIRST_UNRESERVED)
        return DROP_RESERVED_LABEL;
    if (meta->ttl <= 1)
        return DROP_TTL_EXPIRED; /* so that a trace learns where the LSP breaks */
    return kind == KIND_DROP ? DROP_NO_ROUTE : DROP_UNKNOWN_LABEL;
}
