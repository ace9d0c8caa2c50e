/* The control bits in an EL's TTL field: slices, alternate marking and sampling
 * (draft-decraene-mpls-slid-encoded-entropy-label-id). A bit that is not configured is 0 here, and
 * its code is compiled out.
 */
#pragma once
#include "labels.h"
#include "trie.h"
#include "verdict.h"

#define CONTROL_BITS (SPI_BIT | MARK_BIT | SAMPLE_BIT)
#define ENTROPY_BITS (20 - SLID_BITS)

/* An ingress has up to 64 rules. These say which of them accept a DSCP, and a source. */
struct classifier {
    u64 by_dscp[64];
    u64 not_ip; /* the rules that ask for neither */
    u32 slices[64];
    u32 root; /* of a trie of sources, whose results index source_rules */
    u32 unused;
};
BPF_TABLE("array", u32, struct classifier, classifier, 1);
BPF_TABLE("array", u32, u64, source_rules, 2);

/* From a slice ID to its lane's place in an interface's row; 0 for an unknown slice. */
BPF_TABLE("array", u32, u32, lane_numbers, SPI_BIT ? 1 << SLID_BITS : 1);

/* One slice on one interface. */
struct lane {
    u64 due;   /* the policer's state, which is the one word that cores share */
    u64 cost;  /* of a byte, in nanoseconds / 65536; 0 if it is not policed */
    u32 class; /* the first of its eight HTB classes, or 0 */
    u32 slice; /* plus one; with `dev`, for `show maps` and for the next daemon */
    u8 dev[24];
};
BPF_TABLE("array", u32, struct lane, lanes, 2);
#define LOCAL_LANES 1 /* the row of what this router's kernel gets */
#define POLICER_BURST (SECOND / 50)
#define UNSLICED_CLASS 3

struct lane_load {
    u64 packets;
    u64 bytes;
    u64 policed;
    u64 without_el; /* sent with no pair, so that no later hop knows their slice */
};
BPF_TABLE("percpu_array", u32, struct lane_load, lane_loads, 2);

struct mark_key {
    u64 period;
    u32 ifindex;
    u32 slice_and_way; /* the slice plus one, twice, plus 1 if the packet was sent */
};
BPF_TABLE("lru_percpu_hash", struct mark_key, u64, marks, MARK_BIT ? 16384 : 1);

BPF_TABLE("percpu_array", u32, u64, sample_count, 1);

/* Takes in the EL that the packet's path is chosen by. */
INLINE void take_el(struct packet *p, u64 entry)
{
    p->entropy = label_of(entry);
    p->control = ttl_of(entry) & CONTROL_BITS;
    p->basis = BASIS_EL;
}

INLINE u64 el_entry(const struct packet *p)
{
    return label_field(p->entropy) | ttl_field(p->control & CONTROL_BITS);
}

/* Without SPI, the same bits of the EL mean nothing (section 4.2). */
INLINE bool is_sliced(const struct packet *p)
{
    return p->control & SPI_BIT;
}

/* The slice, plus one, of the first of the port's `rules` that matches; or 0. */
INLINE u64 first_slice(u64 rules)
{
    return rules ? entry_of(classifier, 0)->slices[lowest_bit(rules) & 63] + 1ULL : 0;
}

INLINE u64 classify_ip(u64 rules, const u8 *source, u64 dscp, bool v6)
{
    const struct classifier *table = entry_of(classifier, 0);

    if (!SPI_BIT || !(rules &= table->by_dscp[dscp & 63]))
        return 0;
    return first_slice(rules & *entry_of(source_rules, match_address(table->root, source, v6)));
}

INLINE u64 classify_frame(u64 rules)
{
    return SPI_BIT ? first_slice(rules & entry_of(classifier, 0)->not_ip) : 0;
}

INLINE u64 time_of_day(void)
{
    return bpf_ktime_get_ns() + linked(EPOCH);
}

/* Counts a packet; but one that is due, only if the caller is going to `take` it as a sample. */
INLINE bool is_sample_due(bool take)
{
    u32 first = 0;
    u64 *count = SAMPLE_BIT && !linked(TRACING) ? sample_count.lookup(&first) : NULL;

    if (!count)
        return false;
    if (*count + 1 < SAMPLE_INTERVAL) {
        *count += 1;
        return false;
    }
    if (take)
        *count = 0;
    return true;
}

/* `slice` is the ID plus one, or 0. */
INLINE void set_slice(struct packet *p, u64 slice)
{
    if (!SPI_BIT || !slice)
        return;
    p->entropy = (slice - 1) << ENTROPY_BITS | (p->entropy & ((1 << ENTROPY_BITS) - 1));
    if (p->entropy < FIRST_UNRESERVED) /* only in slice 0 */
        p->entropy += FIRST_UNRESERVED;
    p->control = SPI_BIT;
}

/* At an ingress: completes the EL that the flow was hashed to. */
INLINE void set_control(struct packet *p, u64 slice)
{
    set_slice(p, slice);
    if (MARK_BIT && time_of_day() / MARK_PERIOD & 1)
        p->control |= MARK_BIT;
    if (is_sample_due(true))
        p->control |= SAMPLE_BIT;
}

/* Counts the packet in its slice, and polices it. Sets the HTB class, for a shaped interface. */
INLINE u64 enter_lane(struct packet *p, u64 row, u64 size, u64 tc, bool loses_slice)
{
    if (!SPI_BIT)
        return GO_ON;
    p->class = UNSLICED_CLASS;
    if (!is_sliced(p))
        return GO_ON;

    u32 index = row + *entry_of(lane_numbers, p->entropy >> ENTROPY_BITS);
    struct lane *lane = entry_of(lanes, index);

    if (lane->class)
        p->class = lane->class + tc;

    struct lane_load *load = linked(TRACING) ? NULL : lane_loads.lookup(&index);

    if (!load)
        return GO_ON;
    if (rarely(lane->cost) && !within_rate(&lane->due, size * lane->cost >> 16, POLICER_BURST)) {
        load->policed++;
        return DROP_POLICED;
    }
    load->packets++;
    load->bytes += size;
    load->without_el += loses_slice;
    return GO_ON;
}

/* Counts a packet in the nearest period of its colour (RFC 8321 section 3.2), which is the one in
 * which it was marked if delay and clock error together stay under half a period.
 */
INLINE void count_mark(const struct packet *p, u64 ifindex, bool sent)
{
    if (!MARK_BIT || linked(TRACING))
        return;

    u64 halves = time_of_day() / (MARK_PERIOD / 2), period = halves / 2, zero = 0;

    if ((period & 1) != !!(p->control & MARK_BIT))
        period += (halves & 1) * 2 - 1;

    u64 slice = is_sliced(p) ? (p->entropy >> ENTROPY_BITS) + 1 : 0;
    struct mark_key key = {period, ifindex, slice << 1 | sent};
    u64 *count = marks.lookup(&key);

    if (!count) {
        marks.insert(&key, &zero);
        count = marks.lookup(&key);
    }
    if (count)
        *count += 1;
}

/* Once the packet's fate is known. A sample is the frame as it leaves, with the EL beside it. */
INLINE void observe(struct packet *p, u64 verdict)
{
    if (MARK_BIT && p->basis == BASIS_EL)
        count_mark(p, p->ctx->ingress_ifindex, false);
    if (p->control & SAMPLE_BIT && verdict < GO_ON && !linked(TRACING) &&
        punt(p->ctx, PUNT_SAMPLE, p->entropy << 8 | p->control))
        count_verdict(PUNT_SAMPLE);
}
