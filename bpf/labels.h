/* Label stack entries (RFC 3032). They stay in network byte order; the masks are swapped instead.
 */
#pragma once
#include "packet.h"

struct stack_entry {
    u8 label_tc_bottom[3];
    u8 ttl;
};

#define LABEL_SIZE 4
#define ROUTER_ALERT 1
#define ELI 7
#define FIRST_UNRESERVED 16
#define LABEL_SPACE (1 << 20)
#define MAX_STACK 64 /* what goes on for longer counts as endless */

#define LABEL_BITS be32(0xfffff000)
#define TC_BITS be32(0x00000e00)
#define BOTTOM_BIT be32(0x00000100)

INLINE u64 label_of(u64 entry)
{
    return be64(entry) >> 44;
}

INLINE u64 ttl_of(u64 entry)
{
    return entry >> 24;
}

INLINE u64 tc_of(u64 entry)
{
    return entry >> 17 & 7;
}

INLINE bool is_eli(u64 entry)
{
    return (entry & LABEL_BITS) == be32(ELI << 12);
}

INLINE u64 label_field(u64 label)
{
    return be32(label << 12);
}

INLINE u64 tc_field(u64 tc)
{
    return tc << 17;
}

INLINE u64 ttl_field(u64 ttl)
{
    return ttl << 24;
}
