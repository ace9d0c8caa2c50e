/* The programs that stand around eldp in the benchmark. */
#include "packet.h"

#define FLOWS 4096
#define SHORT_FRAME 64
#define LONG_FRAME 112
#define SAMPLES 256

struct job {
    u64 frame[LONG_FRAME / 8];
    u64 length;
    u64 flow_at;  /* the offset of the word that differs between flows */
    u64 budget;   /* packets a core */
    u64 deadline; /* CLOCK_MONOTONIC */
    u32 entry;    /* the interface towards the forwarder */
    u32 exits[4]; /* the forwarder's, for the bare redirect */
    u64 flows[FLOWS];
};
BPF_TABLE("array", u32, struct job, jobs, 1);
BPF_TABLE("percpu_array", u32, u64, turns, 1);

struct sample {
    u32 length;
    u8 frame[LONG_FRAME + 32];
};
BPF_TABLE("array", u32, struct sample, samples, SAMPLES);
BPF_TABLE("prog", u32, u32, subjects, 1);

/* Makes whatever frame this is into a fresh one of the next flow. */
INLINE bool refresh(struct xdp_md *ctx, const struct job *job, u64 turn)
{
    u64 length = (long)ctx->data_end - ctx->data;

    barrier_var(length);
    if (bpf_xdp_adjust_head(ctx, length - job->length))
        return false;

    u8 *frame = (u8 *)(long)ctx->data, *end = (u8 *)(long)ctx->data_end;
    u8 *flow = frame + (job->flow_at & 127);

    if (frame + SHORT_FRAME > end || flow + 8 > end)
        return false;
#pragma unroll
    for (int word = 0; word < SHORT_FRAME / 8; word++)
        u64_at(frame + 8 * word) = job->frame[word];
    if (frame + LONG_FRAME <= end) {
#pragma unroll
        for (int word = SHORT_FRAME / 8; word < LONG_FRAME / 8; word++)
            u64_at(frame + 8 * word) = job->frame[word];
    }
    u64_at(flow) = job->flows[turn % FLOWS];
    frame[11] = turn * 0x9e3779b97f4a7c15 >> 62; /* tells the bare redirect which way to go */
    return true;
}

INLINE void keep_sample(struct xdp_md *ctx, u32 slot)
{
    struct sample *sample = entry_of(samples, slot);
    u64 length = bpf_xdp_get_buff_len(ctx);

    barrier_var(length);
    if (length > 0 && length <= sizeof(sample->frame) &&
        !bpf_xdp_load_bytes(ctx, 0, sample->frame, length))
        sample->length = length;
}

/* On the links that come back from the forwarder: closes the loop. */
int tester(struct xdp_md *ctx)
{
    u32 first = 0;
    const struct job *job = jobs.lookup(&first);
    u64 *turn = turns.lookup(&first);

    if (!job || !turn || *turn >= job->budget)
        return XDP_DROP;
    if (unlikely(*turn % 1024 == 0)) {
        if (bpf_ktime_get_ns() > job->deadline)
            return XDP_DROP;
        keep_sample(ctx, *turn / 1024 % SAMPLES);
    }
    return refresh(ctx, job, ++*turn) ? bpf_redirect(job->entry, 0) : XDP_DROP;
}

/* The measure: spreads frames over the same four links as eldp, and does nothing else. */
int bare(struct xdp_md *ctx)
{
    u32 first = 0;
    const struct job *job = jobs.lookup(&first);
    u8 *frame = (u8 *)(long)ctx->data;

    if (!job || frame + ETHERNET_SIZE > (u8 *)(long)ctx->data_end)
        return XDP_DROP;
    return bpf_redirect(job->exits[frame[11] & 3], 0);
}

/* The same through a devmap, as eldp sends. */
BPF_DEVMAP(devices, 4);

int bare_by_map(struct xdp_md *ctx)
{
    u8 *frame = (u8 *)(long)ctx->data;

    if (frame + ETHERNET_SIZE > (u8 *)(long)ctx->data_end)
        return XDP_DROP;
    return devices.redirect_map(frame[11] & 3, 0);
}

/* For BPF_PROG_TEST_RUN, which does not restore the frame between repeats. */
int replay(struct xdp_md *ctx)
{
    u32 first = 0;
    const struct job *job = jobs.lookup(&first);
    u64 *turn = turns.lookup(&first);

    if (job && turn && refresh(ctx, job, ++*turn))
        subjects.call(ctx, 0);
    return XDP_ABORTED;
}

int empty(struct xdp_md *ctx)
{
    return XDP_DROP;
}
