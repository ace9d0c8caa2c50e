/* What a slice gets on an interface: its counters, its policer and its queues. */
#pragma once
#include "control.h"

/* An interface has a row of slice counters, with a column for unsliced packets, one for
 * unknown slices, and one for each slice. By slice ID:
 */
struct slice_column {
    u32 number;  /* counted from the unknown slices' column */
    u32 policed; /* on any interface; this is known long before the interface is */
};
BPF_TABLE("array", u32, struct slice_column, lane_numbers, SPI_BIT ? 1 << SLID_BITS : 1);

/* One slice on one interface. */
struct slice_policy {
    u64 due;   /* the policer's state, which is the one word that cores share */
    u64 cost;  /* of a byte, in nanoseconds / 65536; 0 if it is not policed */
    u32 class; /* the first of its eight HTB classes, or 0 */
    u32 slice; /* plus one; with `dev`, for `show maps` and for the next daemon */
    u8 dev[24];
};
BPF_TABLE("array", u32, struct slice_policy, lanes, 2);
#define LOCAL_SLICE_ROW 1 /* the row of what this router's kernel gets */
#define POLICER_BURST (SECOND / 50)
#define UNSLICED_CLASS 3

/* A packet that leaves adds to `bytes`, and to one of the three that follow. */
struct slice_counters {
    u64 bytes;
    u64 sent[2];    /* with an EL, by the colour of its mark */
    u64 without_el; /* sent with no pair, so that no later hop knows their slice */
    u64 others;
    u64 policed;
    u64 received[2];
};
COUNTERS(struct slice_counters, lane_loads, 2);

/* The packet's column in every row. */
struct place {
    u64 number;
    u64 policed;
};

INLINE struct place column_of(const struct packet *p)
{
    struct place place = {};

    if (is_sliced(p)) {
        const struct slice_column *entry = entry_of(lane_numbers, p->entropy >> ENTROPY_BITS);

        place = (struct place){1ULL + entry->number, entry->policed};
    }
    barrier_var(place.policed);
    return place;
}

/* Marking counts unsliced packets too. */
INLINE bool has_slice_counters(const struct packet *p)
{
    return MARK_BIT || is_sliced(p);
}

/* The daemon reads each colour's count while the other is in use (RFC 8321 section 3.1). */
INLINE void count_mark(const struct packet *p, u64 counts[2])
{
    u64 offset = moved(p->control, __builtin_ctz(MARK_BIT ?: 1), 3) & sizeof(u64);

    u64_at((u8 *)counts + offset)++;
}

/* Charges a frame to its slice's rate. False, and counted so, if that is used up. */
INLINE bool police(const struct packet *p, u64 index, u64 size)
{
    struct slice_policy *policy = entry_of(lanes, index);

    if (!policy->cost ||
        within_rate(&policy->due, p->core->now, size * policy->cost >> 16, POLICER_BURST))
        return true;
    counter_of(p->core, lane_loads, index)->policed++;
    return false;
}

INLINE void count_departure(const struct packet *p, u64 index, u64 size, bool with_el)
{
    struct slice_counters *load = counter_of(p->core, lane_loads, index);

    load->bytes += size;
    if (MARK_BIT && with_el && p->basis != BASIS_LABELS)
        count_mark(p, load->sent);
    else if (!with_el && p->basis == BASIS_FLOW)
        load->without_el++;
    else
        load->others++;
}

/* Polices the packet and counts it in its slice. Sets the HTB class, for a shaped interface. */
INLINE u64 charge_slice(struct packet *p, u64 row, u64 size, u64 tc, bool with_el)
{
    if (SPI_BIT)
        p->class = UNSLICED_CLASS;
    if (!has_slice_counters(p))
        return GO_ON;

    u64 index = row + column_of(p).number, class = entry_of(lanes, index)->class;

    if (SPI_BIT && class)
        p->class = class + tc;
    if (linked(TRACING))
        return GO_ON;
    if (SPI_BIT && !police(p, index, size))
        return DROP_POLICED;
    count_departure(p, index, size, with_el);
    return GO_ON;
}

INLINE void count_receipt(const struct packet *p, u64 number)
{
    if (MARK_BIT && p->basis == BASIS_EL)
        count_mark(p, counter_of(p->core, lane_loads, p->slice_row + number)->received);
}

INLINE void count_arrival(const struct packet *p)
{
    if (MARK_BIT && !linked(TRACING))
        count_receipt(p, column_of(p).number);
}
