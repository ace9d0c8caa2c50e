/* The control bits in an EL's TTL field: slices, alternate marking and sampling
 * (draft-decraene-mpls-slid-encoded-entropy-label-id). A bit that is not configured is 0 here, and
 * its code is compiled out.
 */
#pragma once
#include "ip.h"
#include "labels.h"
#include "trie.h"

#define CONTROL_BITS (SPI_BIT | MARK_BIT | SAMPLE_BIT)
#define ENTROPY_BITS (20 - SLID_BITS)

/* An ingress has up to 64 rules. These say which of them accept a DSCP, and a source. */
struct classifier {
    u64 by_dscp[64];
    u64 by_source; /* the rules that ask for one */
    u64 not_ip;    /* those that ask for neither */
    u64 de_bruijn; /* multiplied by a rule's bit, its top six bits index `slices` */
    u32 slices[64];
    u32 root; /* of a trie of sources, whose results index source_rules */
    u32 unused;
};
BPF_TABLE("array", u32, struct classifier, classifier, 1);
BPF_TABLE("array", u32, u64, source_rules, 2);

/* An interface has a row of lanes: for unsliced packets, for unknown slices, and for each slice.
 * This gives a slice ID's place, counted from the unknown slices' lane.
 */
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
    u64 sent[2];    /* with an EL, by the colour of its mark */
    u64 received[2];
};
BPF_TABLE("percpu_array", u32, struct lane_load, lane_loads, 2);

/* What an ingress keeps between packets. */
struct pulse {
    u64 jiffy; /* when it last read the clock, which is too slow to read for each packet */
    u64 mark;
    u64 unsampled;
};
BPF_TABLE("percpu_array", u32, struct pulse, pulse, 1);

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
    const struct classifier *table = entry_of(classifier, 0);

    return rules ? table->slices[(rules & -rules) * table->de_bruijn >> 58] + 1ULL : 0;
}

INLINE u64 classify_ip(u64 rules, const u8 *ip, bool v6)
{
    const struct classifier *table = entry_of(classifier, 0);

    if (!SPI_BIT || !(rules &= table->by_dscp[ip_dscp(ip, v6) & 63]))
        return 0;
    if (rules & table->by_source)
        rules &= *entry_of(source_rules, match_address(table->root, ip + (v6 ? 8 : 12), v6));
    return first_slice(rules);
}

INLINE u64 classify_frame(u64 rules)
{
    return SPI_BIT ? first_slice(rules & entry_of(classifier, 0)->not_ip) : 0;
}

/* The mark and the sample bit for an ingress's next packet. One that is due for sampling stays so,
 * unless the caller is going to `take` it.
 */
INLINE u64 next_bits(bool take)
{
    u32 first = 0;
    struct pulse *state = MARK_BIT | SAMPLE_BIT ? pulse.lookup(&first) : NULL;

    if (!state)
        return 0;
    if (MARK_BIT && rarely(state->jiffy != bpf_jiffies64())) {
        state->jiffy = bpf_jiffies64();
        state->mark = ((bpf_ktime_get_ns() + linked(EPOCH)) / MARK_PERIOD & 1) * MARK_BIT;
    }
    if (!SAMPLE_BIT || linked(TRACING) || usually(++state->unsampled < SAMPLE_INTERVAL))
        return state->mark;
    if (take)
        state->unsampled = 0;
    return state->mark | SAMPLE_BIT;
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
    p->control |= next_bits(true);
}

INLINE u32 lane_in(const struct packet *p, u64 row)
{
    return is_sliced(p) ? row + 1 + *entry_of(lane_numbers, p->entropy >> ENTROPY_BITS) : row;
}

/* The daemon reads each colour's count while the other is in use (RFC 8321 section 3.1). */
INLINE void count_mark(const struct packet *p, u64 counts[2])
{
    counts[p->control >> __builtin_ctz(MARK_BIT ?: 1) & 1]++;
}

/* Counts the packet in its slice, and polices it. Sets the HTB class, for a shaped interface. */
INLINE u64 enter_lane(struct packet *p, u64 row, u64 size, u64 tc, bool with_el)
{
    if (SPI_BIT)
        p->class = UNSLICED_CLASS;
    if (!MARK_BIT && !is_sliced(p))
        return GO_ON;

    u32 index = lane_in(p, row);
    struct lane *lane = entry_of(lanes, index);

    if (SPI_BIT && lane->class)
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
    if (!with_el)
        load->without_el += p->basis == BASIS_FLOW;
    else if (MARK_BIT && p->basis != BASIS_LABELS)
        count_mark(p, load->sent);
    return GO_ON;
}

INLINE void count_arrival(const struct packet *p)
{
    if (!MARK_BIT || p->basis != BASIS_EL || linked(TRACING))
        return;

    u32 index = lane_in(p, p->lanes);
    struct lane_load *load = lane_loads.lookup(&index);

    if (load)
        count_mark(p, load->received);
}

/* Once the packet's fate is known. A sample is the frame as it leaves, with the EL beside it. */
INLINE void report_sample(struct packet *p, u64 verdict)
{
    if (p->control & SAMPLE_BIT && verdict < GO_ON && !linked(TRACING) &&
        punt(p->ctx, PUNT_SAMPLE, p->entropy << 8 | p->control))
        count_verdict(PUNT_SAMPLE);
}
