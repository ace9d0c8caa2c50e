/* The two kinds of constant: those fixed when the daemon compiles, and when it loads. */
#pragma once
#include "compiler.h"

/* Compiled in with -D (eldp/datapath/settings.py), so that an unused feature costs nothing:
 *
 *   IN_LINE        which of the two compilations this is; see packet.h
 *   ERLD, MSD      as in [node]
 *   ELC            whether an ELI on top is popped or dropped
 *   PIPE           the pipe TTL model, or else the uniform one
 *   HASH_PAYLOAD   whether a packet with no EL in reach is hashed by its IP flow
 *   TC_PLANE0..2   bit n of plane k is bit k of the TC for DSCP n
 *   ADAPTIVE       whether load is counted by bucket
 *   SLID_BITS      how many of an EL's top bits name a slice
 *   SPI_BIT, MARK_BIT, SAMPLE_BIT
 *                  masks within an EL's TTL field; 0 turns that use off
 *   MARK_PERIOD    nanoseconds for which the mark keeps its colour
 *   SAMPLE_INTERVAL   one packet in this many is sampled
 *   PSEUDOWIRES, P2MP whether there are such services
 *   SPREAD         whether any port hands its labelled packets to other cores
 */

/* Patched into the instructions at load (eldp/datapath/linker.py). One compilation serves every
 * value, and the verifier still removes the branches that they rule out.
 */
enum linked {
    LINKED_FLOW_SEED,
    LINKED_PATH_SEED,
    LINKED_PUNT_INTERVAL, /* nanoseconds */
    LINKED_EPOCH,         /* the time of day, less the monotonic clock */
    LINKED_DISPATCHING,   /* clear in the copy that runs on the cores that packets are handed to */
    LINKED_TRACING,       /* in the copy that answers `eldp explain`: its row of `cores` */
};
