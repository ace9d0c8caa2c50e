/* Every map and its layout. The daemon learns both from here, through bcc.
 *
 *   labels[label] ------------------------+
 *                                         +-> action -> buckets -> path -> adjacency -> watch
 *   nodes, heads (the trie) -> actions[] -+     ^   |
 *                                               +---+ over an LSP: its pathlist, and inner_labels
 *
 * The daemon writes arrays through shared memory, an aligned word at a time. What is wider than a
 * word is written before anything points to it, and reused only long after nothing does.
 *
 * `eldp show maps` prints the names of maps and fields, so those that have been released stay.
 *
 * Sizes are those at start; the daemon replaces an array by a larger one as it fills.
 */
#pragma once
#include "settings.h"

#define BUCKET_BITS 10
#define BUCKETS (1 << BUCKET_BITS)
#define MAX_PATHS 64
#define RUNS 5
#define MAX_FRAME 9728

/* What a core keeps between packets. All its COUNTERS follow, so that a packet needs one lookup
 * however many it adds to.
 */
struct core {
    u64 used;  /* whether it has seen a packet. The daemon adds up the rows of no others */
    u64 jiffy; /* when it last read the clock, which is too slow to read for each packet */
    u64 now;   /* what the clock said */
    u64 mark;  /* the colour that an ingress gives at that time */
    u64 unsampled;
    u64 meta[42]; /* a struct meta, for the packet that it has out of line */
};
BPF_TABLE("array", u32, struct core, cores, 1);

/* Never NULL, though the verifier has to see that checked. The tracing copy has a row to itself,
 * since a packet may interrupt it.
 */
INLINE struct core *this_core(void)
{
    u32 core = !IN_LINE && linked(TRACING) ? linked(TRACING) : bpf_get_smp_processor_id();

    return cores.lookup(&core);
}

/* The second to the fourth are tested as a range. */
enum role {
    ROLE_NONE,
    ROLE_EDGE,
    ROLE_CORE,
    ROLE_VRF,  /* an edge whose packets must never reach the global table */
    ROLE_HOST, /* the far end of the veth that the host's own traffic is routed into */
    ROLE_CIRCUIT,
};

enum port_option {
    PORT_CONTROL_WORD = 1,
    PORT_FLOW_LABEL = 2,
    PORT_POLICY = 4,
    PORT_VIA_TC = 64,  /* it keeps tags, and unfinished checksums, out of XDP's sight */
    PORT_MERGES = 128, /* its long IP packets are the kernel's */
};

struct port {
    u64 mac;
    u64 rules; /* those of the slice classifier that apply here */
    u32 root;  /* of the IPv4 trie; the next node is the root of the IPv6 one */
    u32 lanes; /* its row; see slices.h */
    u16 role;
    u16 options;
    u16 policy; /* see policy.h; 0 for none */
    u16 spread; /* see spread.h; likewise */
};
/* By interface index, masked. The daemon widens the mask until no two ports collide. */
BPF_TABLE("array", u32, struct port, ports, 16);

/* By interface index, masked: whether the program has ever been out of line there, as it is for all
 * that it passes to the kernel. Some drivers accept a program and do not run it.
 */
BPF_TABLE("array", u32, u64, heard, 4096);

struct vlan_key {
    u32 ifindex;
    u32 vlan;
};
BPF_F_TABLE("hash", struct vlan_key, struct port, vlans, 4096, BPF_F_NO_PREALLOC);

/* The devices on a VRF's port, by their MAC address or, with an address of 0, by their tag. */
struct stacked_key {
    u64 mac; /* and above it a VLAN id */
    u64 ifindex;
};
enum stacked_kind {
    STACKED_JOINED = 1, /* in the port's VRF */
    STACKED_APART,      /* the kernel's */
};
BPF_F_TABLE("hash", struct stacked_key, u64, stacked, 8192, BPF_F_NO_PREALLOC);

/* Where there are VRFs: the host's IPv4 addresses, each under its tables' roots and ANY_ROOT. */
struct owner_key {
    u32 root;
    u32 address;
};
enum any_root {
    ANY_ROOT = 0x7fffffff,
};
BPF_F_TABLE("hash", struct owner_key, u64, owners, 32768, BPF_F_NO_PREALLOC);

enum kind {
    KIND_NONE,
    KIND_FORWARD,
    KIND_POP,
    KIND_KERNEL,
    KIND_DROP,
    KIND_PLAIN,
    KIND_CONNECTED,
    KIND_OAM,
    KIND_VRF, /* `first` is its trie's root; `count` is 1 if the kernel has this label too */
    KIND_PSEUDOWIRE,
    KIND_PSEUDOWIRE_CW,
    KIND_REPLICATE, /* `first` and `count` are those of its branches in `actions` */
    KIND_STEERED,   /* like KIND_FORWARD, but it has a say in the EL */
    KIND_OVER,      /* see pathlist_of(); `first` is where its own labels are in `inner_labels` */
    KIND_POP_TO_IP,
};

/* One word, so that a new group of paths is published by one write. */
struct action {
    u8 kind;
    u8 count;
    u16 buckets; /* shared by groups that differ only in their labels */
    u32 first;   /* the group's paths follow each other from here */
} __attribute__((aligned(8)));
BPF_TABLE("array", u32, struct action, labels, 1024);
BPF_TABLE("array", u32, struct action, actions, 64);

/* Beside each of these two: 1 for a protocol's route, which the next daemon holds on to. */
BPF_TABLE("array", u32, u64, learnt_labels, 1024);
BPF_TABLE("array", u32, u64, learnt_actions, 64);

/* Routes over the same LSPs share a pathlist: an action whose paths have holes in their stacks, for
 * each route's own labels. So a change of an LSP is one write, to that action.
 */
struct inner_label {
    u32 entry; /* as on the wire */
    u32 rank;  /* of the route, among those of its pathlist */
};
BPF_TABLE("array", u32, struct inner_label, inner_labels, 64);

/* The time of the RIB that the maps agree with. The next daemon compares it with its file's. */
BPF_TABLE("array", u32, u64, as_of, 1);

/* Beside `actions`, for KIND_STEERED. */
struct steering {
    u32 slice;   /* plus one */
    u32 palette; /* 0 for none */
};
BPF_TABLE("array", u32, struct steering, steerings, 64);

/* The ELs that a route's flows are held to, while others are known to lead to a broken link. */
struct allowed_els {
    u32 els[256];
};
BPF_TABLE("array", u32, struct allowed_els, palettes, 64); /* a detour must not wait for growth */

struct node {
    u32 slots[256];
};
struct head {
    u64 key[2];
    u32 fallback;
    u32 unused;
    u64 runs[RUNS]; /* a slot, and above it the first byte and the number of bytes that have it */
};
BPF_TABLE("array", u32, struct node, nodes, 32);
BPF_TABLE("array", u32, struct head, heads, 32);

struct bucket_table {
    u8 members[BUCKETS]; /* offsets from a group's first path */
};
BPF_TABLE("array", u32, struct bucket_table, buckets, 8);
/* Where each bucket goes if its member fails. The daemon will come to the same result. */
BPF_TABLE("array", u32, struct bucket_table, standbys, 8);

enum path_flag {
    PATH_POP_PAIR = 1,
    PATH_SWITCHED = 2, /* of a label route */
    PATH_PLAIN = 4,    /* of one of the kernel's unlabelled routes */
    PATH_MEMBER = 8,   /* a member of a bond */
    PATH_PAIRS = 16,
    PATH_SHARED = 32, /* of a pathlist */
};

struct path {
    u16 adjacency;
    u16 backup; /* how many slots further on its backup is, or 0 */
    u8 depth;
    u8 flags;
    u16 weight;
    u8 hole;        /* where in `stack` a route's own labels go, */
    u8 holes;       /* how many, */
    u16 inner;      /* and which of them is the first */
    u32 by_route;   /* where its counters start in `route_loads`, one for each rank */
    u32 stack[MSD]; /* as on the wire, less what comes from the packet; see push_labels() */
};
BPF_TABLE("array", u32, struct path, paths, 64);

enum adjacency_flag {
    ADJACENCY_BOND = 1,
    ADJACENCY_QUEUED = 2, /* reached through the kernel's queues, not by an XDP redirect */
    ADJACENCY_EDGE = 4,
    ADJACENCY_NO_CARRIER = 8,
    ADJACENCY_FIXED_MAC = 16,
    ADJACENCY_CIRCUIT = 32,
    ADJACENCY_TAGGED = 64,
    ADJACENCY_ONE_BUFFER = 128, /* a frame of several cannot be redirected, and is queued */
};
#define ADJACENCY_INDIRECT (ADJACENCY_BOND | ADJACENCY_QUEUED | ADJACENCY_TAGGED)

struct adjacency {
    u64 destination; /* a MAC address, and above it the MTU, which is 0 while it is unusable */
    u64 source;      /* a MAC address, and above it a VLAN id or 0 */
    u32 ifindex;
    u16 watch; /* see liveness.h */
    u16 flags;
    u32 bond;  /* its entry in `bonds` */
    u32 lanes; /* its interface's row; see slices.h */
};
BPF_TABLE("array", u32, struct adjacency, adjacencies, 16);

/* For each bond, the group of its members. */
BPF_TABLE("array", u32, struct action, bonds, 2);

/* Which next hop each adjacency is, for `show maps` and for the next daemon. */
struct next_hop {
    u8 via[16];
    u8 via_length;
    u8 dev[23];
};
BPF_TABLE("array", u32, struct next_hop, next_hops, 16);

/* The neighbours on connected subnets. */
struct host_key {
    u64 address[2];
    u64 link; /* the VLAN id, the interface index and whether it is IPv6: 16, 47 and 1 bits */
};
BPF_F_TABLE("hash", struct host_key, u64, hosts, 16384, BPF_F_NO_PREALLOC);

/* What a packet's path was chosen by. */
enum basis {
    BASIS_FLOW,   /* its IP flow or Ethernet frame, at an ingress */
    BASIS_EL,     /* an entropy label */
    BASIS_LABELS, /* its labels and perhaps its payload: there was no EL within the ERLD */
};

struct load {
    u64 packets[3]; /* by basis */
    u64 bytes;
};
COUNTERS(struct load, loads, 64);
COUNTERS(struct load, route_loads, 64);

struct bucket_load {
    u64 bytes[ADAPTIVE ? BUCKETS : 1];
};
COUNTERS(struct bucket_load, bucket_loads, 8);

/* What the tracing copy of the program notes about the one packet that it is given. */
struct trace {
    u32 verdict;
    u32 entropy; /* OAM sets it beforehand, to see where that EL leads */
    u32 basis;
    u32 el_position;
    u32 bucket;
    u32 path; /* plus one */
    u32 inner;
    u32 member; /* the path of the bond's member, plus one */
    u32 ifindex;
    u32 excess;
    u32 priority;
    u32 core; /* that it is handed to, plus one */
};
BPF_TABLE("array", u32, struct trace, traces, 1);

/* An action is passed around as the word that it is. */
typedef u64 action_word;
#define ACTION_BIT(field) (8 * __builtin_offsetof(struct action, field))
#define ACTION(word, field) ((typeof(((struct action *)0)->field))((word) >> ACTION_BIT(field)))

INLINE action_word action_at(u64 index)
{
    return READ_ONCE(u64_at(entry_of(actions, index)));
}

INLINE action_word label_action(u64 label)
{
    u64 index = index_in(labels, label, 0);

    return likely(index == label) ? READ_ONCE(u64_at(entry_at(labels, index * sizeof(u64)))) : 0;
}

/* Of an action of KIND_OVER: the pathlist's place in `actions`, which fills `count` and `buckets`.
 */
INLINE u64 pathlist_of(action_word over)
{
    return (u32)over >> ACTION_BIT(count);
}
