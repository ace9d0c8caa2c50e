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

INLINE const struct slice_column *column_of(const struct departure *out)
{
    return entry_of(lane_numbers, out->entropy >> ENTROPY_BITS);
}

/* The packet's place in a row. */
INLINE u64 slice_in(const struct departure *out, u64 row)
{
    return is_sliced(out) ? row + 1 + column_of(out)->number : row;
}

/* The daemon reads each colour's count while the other is in use (RFC 8321 section 3.1). */
INLINE void count_mark(const struct departure *out, u64 counts[2])
{
    u64 offset = moved(out->control, __builtin_ctz(MARK_BIT ?: 1), 3) & sizeof(u64);

    u64_at((u8 *)counts + offset)++;
}

/* Charges a frame to its slice's rate. If that is used up, counts the frame as policed. */
INLINE u64 police(const struct packet *p, u64 row, u64 size)
{
    const struct departure *out = &p->meta->out;

    if (!is_sliced(out) || likely(!column_of(out)->policed) || is_traced())
        return GO_ON;

    u64 index = slice_in(out, row);
    struct slice_policy *policy = entry_of(lanes, index);

    if (!policy->cost ||
        within_rate(&policy->due, p->core->now, size * policy->cost >> 16, POLICER_BURST))
        return GO_ON;
    counter_of(p->core, lane_loads, index)->policed++;
    return DROP_POLICED;
}

/* The packet's HTB class, on a shaped interface. */
INLINE u64 class_in(const struct departure *out, u64 row)
{
    if (!SPI_BIT)
        return 0;

    u64 first = entry_of(lanes, slice_in(out, row))->class;

    return first ? first + out->tc : UNSLICED_CLASS;
}

/* Marking counts unsliced packets too. */
INLINE void count_departure(const struct packet *p, u64 row)
{
    const struct departure *out = &p->meta->out;

    if ((!MARK_BIT && !is_sliced(out)) || is_traced())
        return;

    struct slice_counters *load = counter_of(p->core, lane_loads, slice_in(out, row));

    load->bytes += out->length;
    if (MARK_BIT && out->with_el && out->basis != BASIS_LABELS)
        count_mark(out, load->sent);
    else if (!out->with_el && out->basis == BASIS_FLOW)
        load->without_el++;
    else
        load->others++;
}

INLINE void count_arrival(const struct packet *p)
{
    const struct departure *out = &p->meta->out;

    if (MARK_BIT && out->basis == BASIS_EL)
        count_mark(out, counter_of(p->core, lane_loads, slice_in(out, out->slice_row))->received);
}
