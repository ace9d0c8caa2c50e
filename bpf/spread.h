/* Hands a port's labelled packets to other cores, by their entropy. There they start afresh, in a
 * copy of this program that does not dispatch; see eldp/datapath/spread.py.
 */
#pragma once
#include "transit.h"

struct spread {
    u16 cores[SPREAD ? BUCKETS : 1];
};
BPF_TABLE("array", u32, struct spread, spreads, SPREAD ? 64 : 1);

#if SPREAD

/* By core. */
struct queue {
    u32 length;
    u32 program;
};
BPF_XDP_REDIRECT_MAP("cpumap", struct queue, queues, 1);

/* The first EL, however deep; or else the keys that a transit router would take. 0 for a stack that
 * is malformed, or has to start over.
 */
INLINE u64 entropy_of(const struct packet *p, const u32 *stack)
{
    struct meta *meta = p->meta;

    meta->top = meta->at;
    meta->label = stack[0];
    if (is_eli(stack[0]) && !(stack[0] & BOTTOM_BIT))
        return label_of(stack[1]) ?: FIRST_UNRESERVED;

    u64 verdict = find_el(p, stack);

    if (likely(verdict == GO_ON) && has_usable_el(meta))
        return label_of(meta->el);
    if (verdict != AT_PAYLOAD && (IN_LINE || verdict != GO_ON))
        return 0;
    settle();

    u64 hash = hash_stack(p, stack);

    return IN_LINE && hash == NO_HASH ? 0 : entropy_label(hash);
}

/* For the stack at the cursor. GO_ON if this core is to deal with it. */
INLINE u64 dispatch(struct packet *p, u64 spread)
{
    const u32 *stack = at_offset(p, p->meta->at);

    if (likely(!spread) || !linked(DISPATCHING) || !holds(p, stack, 2 * LABEL_SIZE))
        return GO_ON;

    u64 entropy = entropy_of(p, stack);
    u64 core = entry_of(spreads, spread)->cores[core_bucket(entropy)];

    if (likely(entropy)) {
        TRACE(core, core + 1);
        if (!is_traced() && queues.redirect_map(core, 0) == XDP_REDIRECT) {
            if (IN_LINE)
                end_with(XDP_REDIRECT);
            return XDP_REDIRECT;
        }
    }
    if (IN_LINE)
        return START_OVER;
    p->meta->el = p->meta->el_end = 0;
    afresh(p);
    return GO_ON;
}

#else
#define dispatch(p, spread) GO_ON
#endif
