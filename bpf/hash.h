/* The only hash in eldp: from keys to an entropy label, and from that to a bucket. */
#pragma once
#include "labels.h"

#define GOLDEN 0x9e3779b97f4a7c15ULL
#define SCRAMBLE 0xd6e8feb86659fd93ULL

/* The product carries every bit upwards and the shift brings them back down. Neither is linear in
 * the other's arithmetic, so what two seeds do to the same keys is unrelated.
 */
INLINE u64 mix(u64 hash, u64 key)
{
    hash = (hash ^ key) * GOLDEN;
    return hash ^ hash >> 32;
}

/* Scales a hash's upper half, which every key has reached, into the unreserved labels. */
INLINE u64 entropy_label(u64 hash)
{
    return FIRST_UNRESERVED + ((hash >> 32) * (LABEL_SPACE - FIRST_UNRESERVED) >> 32);
}

/* Depends on the EL and this node's seed alone, so that OAM can name every path by an EL. */
INLINE u64 path_hash(u64 entropy)
{
    return mix(linked(PATH_SEED), entropy) * SCRAMBLE;
}

INLINE u64 path_bucket(u64 entropy)
{
    return path_hash(entropy) >> 54;
}

/* Other bits of the same hash: the choice within a bond is independent of the choice of path. */
INLINE u64 member_bucket(u64 entropy)
{
    return path_hash(entropy) >> 44 & (BUCKETS - 1);
}

/* Likewise the choice of a core. */
INLINE u64 core_bucket(u64 entropy)
{
    return path_hash(entropy) >> 34 & (BUCKETS - 1);
}
