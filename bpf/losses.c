/* Counts the frames that the kernel loses after an XDP program has returned.
 *
 * Each function runs at the raw tracepoint of its name, for every program on the host. The daemon
 * picks out what is eldp's; see eldp/datapath/losses.py.
 */

#include <asm-generic/errno-base.h>

enum stage {
    STAGE_DEVICE, /* `from` and `to` are interface indexes */
    STAGE_CPUMAP, /* `from` is a map's id */
};

struct loss {
    u32 stage;
    u32 from;
    u32 to;
    u32 error; /* an errno, or 0 if there was no room */
};
BPF_F_TABLE("hash", struct loss, u64, losses, 16384, BPF_F_NO_PREALLOC);

/* Where this kernel has its fields, and the cookie of the daemon's network namespace. */
struct host {
    u64 ifindex_at, net_at, cookie_at;
    u64 cookie;
};
BPF_TABLE("hash", u32, struct host, hosts, 1);

#define INLINE static inline __attribute__((always_inline))

static long (*const read_kernel)(void *, u32, u64) = (void *)BPF_FUNC_probe_read_kernel;

INLINE int count(struct loss loss, u64 frames)
{
    u64 none = 0, *total = losses.lookup(&loss);

    if (!total) {
        losses.insert(&loss, &none);
        total = losses.lookup(&loss);
    }
    if (total)
        __sync_fetch_and_add(total, frames);
    return 0;
}

/* 0 for a device of another namespace. */
INLINE u32 index_of(u64 device)
{
    u32 only = 0, ifindex = 0;
    u64 net = 0, cookie = 0;
    const struct host *host = hosts.lookup(&only);

    if (!host)
        return 0;
    read_kernel(&net, sizeof(net), device + host->net_at);
    read_kernel(&cookie, sizeof(cookie), net + host->cookie_at);
    if (cookie == host->cookie)
        read_kernel(&ifindex, sizeof(ifindex), device + host->ifindex_at);
    return ifindex;
}

INLINE int count_on_device(u32 from, u32 to, int error, u64 frames)
{
    return from ? count((struct loss){STAGE_DEVICE, from, to, -error}, frames) : 0;
}

struct redirect_err {
    u64 device, program, target, error, map_type, map_id, index;
};

/* The kernel has refused a redirect. A cpumap counts for itself. */
int xdp_redirect_err(struct redirect_err *event)
{
    if ((u32)event->map_type == BPF_MAP_TYPE_CPUMAP && (int)event->error == -ENOSPC)
        return 0;
    return count_on_device(index_of(event->device), event->index, event->error, 1);
}

struct devmap_xmit {
    u64 from, to, sent, drops, error;
};

/* A driver has been given up to 16 frames. This runs when all is well too, so it is quick. */
int xdp_devmap_xmit(struct devmap_xmit *event)
{
    u32 drops = event->drops;

    if (!drops)
        return 0;
    return count_on_device(index_of(event->from), index_of(event->to), event->error, drops);
}

struct exception {
    u64 device, program, action;
};

/* Generic XDP says so that the device it redirects to is busy. eldp never returns XDP_TX. */
int xdp_exception(struct exception *event)
{
    if ((u32)event->action != XDP_TX)
        return 0;

    u32 to = index_of(event->device);

    return count_on_device(to, to, 0, 1);
}

struct cpumap_event {
    u64 map_id, processed, drops;
};

INLINE int count_in_cpumap(const struct cpumap_event *event, u32 error)
{
    u32 drops = event->drops;

    return drops ? count((struct loss){STAGE_CPUMAP, event->map_id, 0, error}, drops) : 0;
}

/* Another core's queue was full. */
int xdp_cpumap_enqueue(struct cpumap_event *event)
{
    return count_in_cpumap(event, 0);
}

/* That core had no memory for frames that go on to the kernel. */
int xdp_cpumap_kthread(struct cpumap_event *event)
{
    return count_in_cpumap(event, ENOMEM);
}
