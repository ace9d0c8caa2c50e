/* The packet in hand: its bytes, what is known of it, and the two ways that it is taken.
 *
 * The pipeline is written once and compiled twice. In line, all that is known stays in registers,
 * and whatever is rare is left out: there a stage returns START_OVER, or a drop, before it has
 * changed anything. The packet then goes through the same stages out of line, in resume().
 */
#pragma once
#include "tables.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the data plane needs a little-endian machine"
#endif
#define be16(value) __builtin_bswap16(value)
#define be32(value) __builtin_bswap32(value)
#define be64(value) __builtin_bswap64(value)

#define MAC_SIZE 6
#define MAC_MASK 0xffffffffffffULL
#define ETHERNET_SIZE sizeof(struct ethernet)
#define TAG_SIZE sizeof(struct tag)
#define VLAN_BITS 0xfff
#define MIN_PAYLOAD 46 /* Ethernet pads what is shorter */

struct ethernet {
    u8 destination[MAC_SIZE];
    u8 source[MAC_SIZE];
    u16 type;
};

/* What follows the type of 802.1Q or 802.1ad. */
struct tag {
    u16 control; /* priority and VLAN id */
    u16 type;
};

#define TYPE_IPV4 0x0800
#define TYPE_ARP 0x0806
#define TYPE_ETHERNET 0x6558
#define TYPE_VLAN 0x8100
#define TYPE_IPV6 0x86dd
#define TYPE_MPLS 0x8847
#define TYPE_PPPOE 0x8864
#define TYPE_QINQ 0x88a8

INLINE bool is_tag(u64 type)
{
    return type == be16(TYPE_VLAN) || type == be16(TYPE_QINQ);
}

/* A walk through a packet's headers; see flow.h. */
struct flow {
    u64 hash;
    u64 flow_label; /* of the innermost IP header; a key only where no ports show */
    u64 next;       /* the protocol at `at` */
    u64 at;
    u64 in_ipv6; /* whether extension headers may follow */
};

/* What the host's policy is asked about; see policy.h. */
struct screening {
    u64 left; /* the selectors that it may still match */
    u32 first;
    u32 length;
    u16 protocol;
    u8 dscp;
    u8 ports_known;
    u16 source_port;
    u16 destination_port;
};

/* Scalars are u64 throughout: bcc targets the first BPF instruction set, where each narrower
 * operation costs two more instructions. Places are offsets from the start of the frame.
 */
struct meta {
    /* How it came. */
    u64 role;
    u64 options;
    u64 root;      /* the table to look IP up in */
    u64 in_vrf;    /* whether that is a customer's */
    u64 stray;     /* whether it came to a VRF's port for an address that does not route */
    u64 rules;     /* of the slice classifier */
    u64 policy;    /* its port's */
    u64 branch;    /* the action for this copy of a replicated packet, or 0 */
    u64 at;        /* the first header that is still to be dealt with */
    u64 monitored; /* see monitor.h */

    /* What it has been matched with. */
    action_word action;
    u64 route;   /* the action's place in `actions`, for an IP packet or a frame */
    u64 flow_el; /* for an IP packet that came with none: the EL of its flow, */
    u64 slice;   /* and its slice plus one, or 0 */

    /* Its labels. */
    u64 top;       /* the place of the first, where the ERLD counts from */
    u64 label;     /* the one at the cursor, as a stack entry */
    u64 ttl;       /* the incoming one; 0 if it came with none */
    u64 el;        /* the first EL below the label that is switched, as a stack entry */
    u64 el_end;    /* the place just past that; 0 if there is none */
    u64 stack_end; /* the place of the payload */

    struct flow flow;
    struct screening screening;

    /* What is needed to send and count it, once it is rewritten. */
    struct departure {
        u64 verdict;
        u64 length;  /* of the whole frame */
        u64 entropy; /* the EL that was read, or the one that it would be given; 0: none yet */
        u64 basis;
        u64 control;   /* the EL's control bits */
        u64 bucket;    /* counted from the start of the first table */
        u64 path;      /* its slot */
        u64 inner;     /* of a route over an LSP: where its own labels are */
        u64 slice_row; /* of the interface that it came in on */
        u64 tc;
        u64 with_el; /* whether it leaves with one */
        u64 excess;  /* how many bytes too big it is */
    } out;
};
_Static_assert(sizeof(struct meta) <= sizeof(((struct core *)0)->meta), "a core has room for it");

/* All that a subprogram is given. */
struct context {
    struct xdp_md *ctx;
    struct core *core;
};

struct packet {
    const struct context *context;
    struct xdp_md *ctx;
    struct core *core;
    struct meta *meta;
    u8 *start;
    u8 *end;    /* of the first buffer; a jumbo frame goes on in others */
    u64 proven; /* how many bytes the compiler knows to be there */
};

INLINE void reload_bounds(struct packet *p)
{
    load_bounds(p->ctx, p->start, p->end);
    p->proven = 0;
}

INLINE void *at_offset(const struct packet *p, u64 offset)
{
    if (is_constant(offset))
        return p->start + offset;
    barrier_var(offset);

    u8 *at = p->start + (IN_LINE ? offset : offset & 0x3fff);

    barrier_var(at);
    return at;
}

INLINE bool holds(const struct packet *p, const void *at, u64 size)
{
    const u8 *end = (const u8 *)at + size;
    bool proven = end - p->start <= p->proven;

    if (is_constant(proven) && proven)
        return true;
    barrier_var(end);
    return likely(end <= p->end);
}

INLINE struct meta *meta_of(struct core *core)
{
    return (struct meta *)core->meta;
}

/* Leaves a packet that was taken in line for resume() to finish. */
INLINE void keep_verdict(const struct packet *p, u64 verdict)
{
    u64 *kept = (u64 *)&meta_of(p->core)->out;

    p->meta->out.verdict = verdict;
    /* Word by word: a copy of the whole would pin it to the stack. */
#pragma unroll
    for (u64 word = 0; word < sizeof(struct departure) / sizeof(u64); word++)
        kept[word] = ((u64 *)&p->meta->out)[word];
}

/* Room for five words, in which a subprogram that is repeated keeps its state. */
INLINE void *scratch_of(struct core *core)
{
    return &meta_of(core)->flow; /* which is hashed in one go */
}

INLINE void *this_scratch(void)
{
    struct core *core = this_core();

    return core ? scratch_of(core) : NULL;
}

/* What a subprogram starts from. */
INLINE struct packet packet_of(const struct context *context)
{
    struct packet p = {context, context->ctx, context->core, meta_of(context->core)};

    reload_bounds(&p);
    return p;
}

/* The copy of the program that answers `eldp explain` takes everything out of line. */
INLINE bool is_traced(void)
{
    return !IN_LINE && unlikely(linked(TRACING));
}

#define TRACE(field, value)                                                                        \
    do {                                                                                           \
        if (is_traced())                                                                           \
            entry_of(traces, 0)->field = (value);                                                  \
    } while (0)

/* Whether it is the router's own, and so is taken out of line. */
INLINE bool is_own(const struct packet *p)
{
    return !IN_LINE && p->meta->role == ROLE_HOST;
}

/* Moves the frame's start so that `room` bytes precede what is at offset `keep`. */
INLINE bool make_room(struct packet *p, u64 keep, u64 room)
{
    long shift = keep - room;

    if (!shift)
        return true;
    if (unlikely(move_start(p->ctx, shift)))
        return false;
    p->meta->out.length -= shift;
    reload_bounds(p);
    return true;
}

/* The addresses are the low 48 bits of their words. Each store covers the excess of the last. */
INLINE void write_ethernet(struct ethernet *header, u64 destination, u64 source, u64 type)
{
    u64_at(header->destination) = destination;
    u64_at(header->source) = source;
    header->type = type;
}
