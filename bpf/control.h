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

INLINE bool knows_time(const struct core *core)
{
    return !(SPI_BIT | MARK_BIT) || bpf_jiffies64() == core->jiffy;
}

/* For the mark and the policer. A jiffy is at most half the policer's burst, so no rate is lost. */
INLINE void follow_clock(struct core *core)
{
    if (knows_time(core))
        return;
    core->jiffy = bpf_jiffies64();
    core->now = bpf_ktime_get_ns();
    core->mark = ((core->now + linked(EPOCH)) / MARK_PERIOD & 1) * MARK_BIT;
}

/* Takes in the EL that the packet's path is chosen by. */
INLINE void take_el(struct departure *out, u64 entry)
{
    out->entropy = label_of(entry);
    out->control = ttl_of(entry) & CONTROL_BITS;
    out->basis = BASIS_EL;
}

INLINE u64 el_entry(const struct departure *out)
{
    return be32(out->entropy << 12 | out->control);
}

/* Without SPI, the same bits of the EL mean nothing (section 4.2). */
INLINE bool is_sliced(const struct departure *out)
{
    return out->control & SPI_BIT;
}

/* The slice, plus one, of the first of the port's `rules` that matches; or 0. */
INLINE u64 first_slice(u64 rules)
{
    const struct classifier *table = entry_of(classifier, 0);

    return rules ? table->slices[(rules & -rules) * table->de_bruijn >> 58] + 1ULL : 0;
}

#define NO_SLICE_YET -1ULL /* in line, for a packet that has to start over */

INLINE u64 classify_ip(const struct packet *p, const union ip *ip, bool v6)
{
    const struct classifier *table = entry_of(classifier, 0);
    u64 rules = p->meta->rules;

    if (!SPI_BIT || !(rules &= table->by_dscp[ip_dscp(ip, v6) & 63]))
        return 0;
    if (unlikely(rules & table->by_source)) {
        if (IN_LINE && v6)
            return NO_SLICE_YET;
        rules &= *entry_of(source_rules, match_aside(p->core, table->root, ip_source(ip, v6), v6));
    }
    return first_slice(rules);
}

INLINE u64 classify_frame(u64 rules)
{
    return SPI_BIT ? first_slice(rules & entry_of(classifier, 0)->not_ip) : 0;
}

/* At an ingress: makes the EL of a flow. `slice` is the ID plus one, or 0. */
INLINE void make_el(struct packet *p, u64 entropy, u64 slice)
{
    struct departure *out = &p->meta->out;
    u64 control = MARK_BIT ? p->core->mark & MARK_BIT : 0;

    if (SPI_BIT && slice) {
        entropy = (slice - 1) << ENTROPY_BITS | (entropy & ((1 << ENTROPY_BITS) - 1));
        if (unlikely(entropy < FIRST_UNRESERVED))
            entropy += FIRST_UNRESERVED;
        control |= SPI_BIT;
    }
    if (SAMPLE_BIT && !is_traced() && unlikely(p->core->unsampled >= SAMPLE_INTERVAL - 1))
        control |= SAMPLE_BIT;
    out->entropy = entropy;
    out->control = control;
    out->basis = BASIS_FLOW;
}

/* Once the packet's fate is known. A sample is the frame as it leaves, with the EL beside it. */
INLINE void sample(struct packet *p, u64 verdict)
{
    const struct departure *out = &p->meta->out;
    bool taken = !IN_LINE && out->control & SAMPLE_BIT;

    if (SAMPLE_BIT && out->basis == BASIS_FLOW && out->entropy)
        p->core->unsampled = taken ? 0 : p->core->unsampled + 1;
    if (taken && verdict < GO_ON && punt(p, PUNT_SAMPLE, out->entropy << 8 | out->control))
        count_verdict(p->core, PUNT_SAMPLE);
}
