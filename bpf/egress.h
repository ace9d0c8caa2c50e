/* Pops what ends at this router: its own labels, explicit nulls and pairs (RFC 6790 4.1). */
#pragma once
#include "transit.h"

#define MAX_POPS 32 /* of labels and pairs */

/* Pops the ELI at the cursor and its EL. Sets `entry` to the EL, whose bottom bit now counts.
 * `first_el` keeps the first that is no reserved label, and above it its offset.
 */
INLINE u64 pop_pair(struct packet *p, u64 *entry, u64 *first_el)
{
    if (unlikely(*entry & BOTTOM_BIT))
        return DROP_ELI_AT_BOTTOM;
    if (!ELC)
        return DROP_ELI_NOT_CAPABLE;
    if (!holds(p, p->at, 2 * LABEL_SIZE))
        return DROP_TRUNCATED;
    p->at += LABEL_SIZE;
    *entry = u32_at(p->at); /* its TTL field is never a TTL */

    /* Without branches: the verifier would follow each one through every later turn. */
    u64 wanted = is_zero(*first_el | is_zero(label_of(*entry) / FIRST_UNRESERVED));

    *first_el |= (offset_of(p, p->at) << 32 | *entry) & -wanted;
    return GO_ON;
}

/* Leaves the cursor at the first label that does not end here, and `action` at what to do with it;
 * or the cursor at the payload, and `action` of KIND_POP.
 */
INLINE u64 pop_labels(struct packet *p, struct stack *stack, u64 branch, action_word *action,
                      u64 *first_el)
{
    if (holds(p, p->at, LABEL_SIZE))
        stack->ttl = ttl_of(u32_at(p->at));
    p->at = settled(p, p->at);
#pragma nounroll
    for (u64 count = 0; count <= MAX_POPS; count++) {
        if (!holds(p, p->at, LABEL_SIZE))
            return DROP_TRUNCATED;

        u64 entry = u32_at(p->at), verdict;

        /* In the uniform model one TTL runs through all levels; in the pipe, each has its own. */
        if (PIPE)
            stack->ttl = ttl_of(entry);
        if (is_eli(entry)) {
            if (unlikely((verdict = pop_pair(p, &entry, first_el)) != GO_ON))
                return verdict;
            *action = label_action(0); /* like explicit null */
        } else {
            *action = label_action(label_of(entry));
            /* This copy's branch either switches the label, or delivers what is below it. */
            if (P2MP && branch && ACTION(*action, kind) == KIND_REPLICATE) {
                *action = action_at(branch);
                if (ACTION(*action, kind) != KIND_FORWARD)
                    *action = label_action(0);
            }
            if (ACTION(*action, kind) != KIND_POP)
                return GO_ON;
        }
        p->at = settled(p, p->at + LABEL_SIZE);
        if (entry & BOTTOM_BIT)
            return GO_ON;
    }
    return DROP_STACK_TOO_DEEP;
}

/* An EL that was popped still chooses this router's path. */
INLINE void take_popped_el(struct packet *p, const struct stack *stack, u64 first_el)
{
    if (!ERLD || !first_el)
        return;
    take_el(p, (u32)first_el);
    TRACE(el_position, ((first_el >> 32) - stack->first) / LABEL_SIZE + 1);
}

/* For the label at the cursor, if it is neither switched nor popped. */
INLINE u64 refuse_label(struct packet *p, const struct stack *stack, action_word action)
{
    if (!holds(p, p->at, LABEL_SIZE))
        return DROP_TRUNCATED;

    u64 label = label_of(u32_at(p->at));

    if (P2MP && ACTION(action, kind) == KIND_REPLICATE)
        return stack->ttl > 1 ? replicate(p, action) : DROP_TTL_EXPIRED;
    if (ACTION(action, kind) == KIND_KERNEL) {
        p->at[3] = stack->ttl;
        return deliver(p, be16(TYPE_MPLS));
    }
    if (label == ROUTER_ALERT)
        return PUNT_ECHO;
    if (label < FIRST_UNRESERVED)
        return DROP_RESERVED_LABEL;
    if (stack->ttl <= 1)
        return DROP_TTL_EXPIRED; /* so that a trace learns where the LSP breaks */
    return ACTION(action, kind) == KIND_DROP ? DROP_NO_ROUTE : DROP_UNKNOWN_LABEL;
}
