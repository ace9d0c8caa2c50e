/* The packet in hand, and a bounds-checked cursor into it. */
#pragma once
#include "tables.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the data plane needs a little-endian machine"
#endif
#define be16(value) __builtin_bswap16(value)
#define be32(value) __builtin_bswap32(value)
#define be64(value) __builtin_bswap64(value)

#define ETHERNET_SIZE 14
#define TAG_SIZE 4
#define MIN_PAYLOAD 46   /* Ethernet pads what is shorter */
#define SURELY_WHOLE 256 /* a first buffer this short is not worth a call to ask for others */
#define MAC_MASK 0xffffffffffffULL

#define TYPE_IPV4 0x0800
#define TYPE_ETHERNET 0x6558
#define TYPE_VLAN 0x8100
#define TYPE_IPV6 0x86dd
#define TYPE_MPLS 0x8847
#define TYPE_PPPOE 0x8864
#define TYPE_QINQ 0x88a8

/* Scalars are u64 throughout: bcc targets the first BPF instruction set, where each narrower
 * operation costs two more instructions.
 */
struct packet {
    struct xdp_md *ctx;
    struct core *core;
    u8 *start;
    u8 *end; /* of the first buffer; a jumbo frame goes on in others */
    u8 *at;  /* the first header that is still to be dealt with */
    u64 role;
    u64 slice_row; /* of the interface that it came in on */
    u64 length;    /* of the whole frame */
    u64 entropy; /* the EL that was read, or the one that this packet would be given; 0: none yet */
    u64 basis;
    u64 control; /* the EL's control bits */
    u64 class;   /* of its queue, on a shaped interface */
    u64 inner;   /* of a route over an LSP: where its own labels are */
    u64 excess;  /* how many bytes too big it is */
};

#define u16_at(pointer) (*(u16 *)(pointer))
#define u32_at(pointer) (*(u32 *)(pointer))
#define u64_at(pointer) (*(u64 *)(pointer))

INLINE bool holds(const struct packet *p, const u8 *at, u64 size)
{
    at += size;
    barrier_var(at);
    return likely(at <= p->end);
}

INLINE u64 offset_of(const struct packet *p, const u8 *at)
{
    barrier_var(at);
    return at - p->start;
}

INLINE u8 *at_offset(const struct packet *p, u64 offset)
{
    barrier_var(offset);
    return p->start + (offset & 0x3fff);
}

/* Returns `at`, but with the verifier no longer knowing how it got there. Otherwise it would check
 * all that follows once more for every combination of header lengths.
 */
INLINE u8 *settled(const struct packet *p, const u8 *at)
{
    return at_offset(p, offset_of(p, at));
}

/* Likewise for a number. Action 0 is always zero, which the verifier cannot know. */
INLINE u64 settled_number(u64 number)
{
    return number ^ action_at(0);
}

INLINE void settle_packet(struct packet *p)
{
    p->length = settled_number(p->length);
    p->basis = settled_number(p->basis);
    p->entropy = settled_number(p->entropy);
    if (SPI_BIT | MARK_BIT | SAMPLE_BIT) {
        p->control = settled_number(p->control);
        p->class = settled_number(p->class);
    }
}

/* In assembly, or the compiler may keep a pointer into the context, which the verifier refuses. */
INLINE void reload_bounds(struct packet *p)
{
    asm volatile("%0 = *(u32 *)(%2 + 0); %1 = *(u32 *)(%2 + 4)"
                 : "=&r"(p->start), "=r"(p->end)
                 : "r"(p->ctx));
}
