/* The CUDA engine's state, and its checked use of the runtime. Private to gpu/.
 *
 * Its functions return false after recording the runtime's error in `status`. The engine then frees
 * memory and tries again, or does the work on the CPU.
 */
#ifndef GPU_DEVICE_H
#define GPU_DEVICE_H

#include "cpu/cpu_engine.h"
#include "gpu/chi2/rows.h"
#include "gpu/gpu.h"
#include "gpu/kernels.h"

/* Device or pinned memory that only grows. */
struct gpu_buffer {
    char *data;
    size_t bytes;
};

/* The same bytes on both sides. */
struct gpu_mirror {
    struct gpu_buffer device, host;
};

enum gpu_stream { STREAM_SUM, STREAM_RECOMPUTE, STREAM_COPY, STREAM_BATCH, GPU_STREAMS };
enum gpu_event { EVENT_SELECTED, EVENT_LISTED, EVENT_READY, EVENT_COPIED, GPU_EVENTS };
enum gpu_stage { STAGE_EMPTY, STAGE_SUMMING, STAGE_COPYING };
enum { GPU_SLOTS = 3, GPU_MODELS = 256, GPU_TIMINGS = 61 };

/* A band on its way through the device. */
struct gpu_slot {
    enum gpu_stage stage;
    struct gpu_band band;
    struct gpu_buffer planes;
    struct gpu_mirror limits; /* of its patches */
    struct gpu_mirror list;   /* the count, then the pixels */
    struct gpu_mirror pairs;  /* what the CPU recomputed */
    struct gpu_mirror out;    /* the packed values, then the mask */
    cudaEvent_t events[GPU_EVENTS];
    int selected, offloaded;
    double cpu_seconds;
};

/* A model that the router knows, and that may be on the device. */
struct gpu_kept {
    struct gpu_model *like; /* only its counts may be read; NULL for a free entry */
    int stage;              /* of its tables */
    size_t bytes;
    struct gpu_buffer memory;
    uint64_t last_use;
};

enum gpu_side { ON_HOST, ON_DEVICE, GPU_SIDES };

/* Of the rows of one model and one method. */
struct gpu_timing {
    uint64_t key;
    double seconds[GPU_SIDES]; /* of a row by a thread, and of a wave */
    bool stale[GPU_SIDES];
    int idle_calls, patience;
    double dearest[GPU_SIDES]; /* that a busy side has been, since the other was timed */
};

/* How some rows lie on the device. */
struct gpu_layout {
    int wave, round; /* rows that its processors hold at once, and that the workspace does */
    size_t row_bytes;
};

struct gpu_engine {
    struct engine base;
    struct gpu_options options;
    char name[192];
    int processors;
    bool has_watchdog;
    double nominal_rate;   /* pairs a second in double precision, from the card's own figures */
    double double_penalty; /* likewise */
    cudaStream_t streams[GPU_STREAMS];

    cudaError_t status;
    const char *failed_call;
    bool lost;    /* for good */
    bool on_host; /* the last call was */
    int attempts; /* of this call */
    uint64_t calls_since_shortage, fallbacks;
    size_t device_bytes;
    size_t resident_threads, stack_bytes; /* the driver keeps a stack for each of those */

    uint64_t plan_serial;
    bool plan_searches;
    struct gpu_plan plan;
    struct gpu_mirror plan_memory;
    struct gpu_slot slots[GPU_SLOTS];
    size_t most_pixels; /* of a band at once; it shrinks when memory is short */
    struct cpu_buffer offload_points;
    double cpu_rate, gpu_rate; /* pairs a second, in double precision */
    double copy_seconds;       /* that this thread spends on delivering a band */
    double share;              /* the CPU's, of the latest recompute */

    struct gpu_mirror input, output; /* of points, searches and batches */
    struct gpu_buffer workspace;
    struct gpu_kept models[GPU_MODELS];
    uint64_t uses;
    int halvings; /* of a round, while memory is short */
    cudaEvent_t batch_events[2];
    double launch_seconds;   /* of the smallest batch, with its copies */
    double usual[GPU_SIDES]; /* seconds for each pair of lens_chi2_work() */
    struct gpu_timing timings[GPU_TIMINGS];
};

bool gpu_check(struct gpu_engine *gpu, cudaError_t status, const char *call);
#define CHECK(gpu, call) gpu_check(gpu, call, #call)

bool gpu_reserve(struct gpu_engine *gpu, struct gpu_buffer *buffer, size_t bytes);
bool gpu_reserve_mirror(struct gpu_engine *gpu, struct gpu_mirror *mirror, size_t bytes);
void gpu_release(struct gpu_engine *gpu, struct gpu_buffer *buffer);
void gpu_release_mirror(struct gpu_engine *gpu, struct gpu_mirror *mirror);

/* All that the engine and its kernels' stacks take of the device. */
static inline size_t gpu_memory_used(const struct gpu_engine *gpu)
{
    return gpu->device_bytes + gpu->stack_bytes;
}

/* Lays arrays end to end in a mirror, or with none, only counts their bytes. */
struct gpu_packer {
    char *host, *device;
    size_t used;
};

struct gpu_packer gpu_packer_of(const struct gpu_mirror *mirror);

/* Returns the array's address on the device. With no `data`, it is only given room. */
void *gpu_pack_array(struct gpu_packer *packer, const void *data, size_t bytes);

/* Queue a copy of part of a mirror. */
bool gpu_upload(struct gpu_engine *gpu, const struct gpu_mirror *mirror, size_t bytes,
                enum gpu_stream stream);
bool gpu_download(struct gpu_engine *gpu, const struct gpu_mirror *mirror, size_t offset,
                  size_t bytes, enum gpu_stream stream);
bool gpu_wait(struct gpu_engine *gpu, enum gpu_stream stream);

/* Waits for every stream, and forgets the bands that were being computed ahead. */
bool gpu_drain(struct gpu_engine *gpu);

/* Makes gpu->plan the device's copy of a plan. */
bool gpu_use_plan(struct gpu_engine *gpu, const struct lens_plan *plan);

/* The CPU's share of a recompute of some pairs. */
double gpu_offload_share(const struct gpu_engine *gpu, double pairs);

/* Moves an estimate half way to a measurement, in the logarithm. */
static inline void gpu_follow(double *estimate, double measured)
{
    if (measured > 0 && isfinite(measured))
        *estimate = sqrt(*estimate * measured);
}

bool gpu_map_band(struct gpu_engine *gpu, const struct lens_plan *plan, struct engine_band *band);
bool gpu_search_band(struct gpu_engine *gpu, const struct lens_plan *plan,
                     struct engine_search *search);
bool gpu_points(struct gpu_engine *gpu, const struct lens_plan *plan,
                const struct engine_points *points);

/* The first finds or makes a model's entry, and the second also sends it. NULL on failure. */
struct gpu_kept *gpu_know_model(struct gpu_engine *gpu, const struct engine_batch *batch);
const struct gpu_kept *gpu_use_model(struct gpu_engine *gpu, const struct engine_batch *batch);
void gpu_forget_model(struct gpu_engine *gpu, struct gpu_kept *entry);

/* Evicts other models, the least recently used first, until `bytes` more fit in the budget. */
void gpu_make_room(struct gpu_engine *gpu, const struct gpu_kept *spared, size_t bytes);

/* How many rows a launch can have, and still not trip a display's watchdog. */
double gpu_safe_rows(const struct gpu_engine *gpu, const struct lens_resident *model, int method);

struct gpu_layout gpu_batch_layout(const struct gpu_engine *gpu, const struct gpu_kept *model,
                                   const struct lens_chi2_options *options);

/* Makes the model and the workspace ready for up to *round rows like the batch's. */
bool gpu_begin_rows(struct gpu_engine *gpu, const struct engine_batch *batch, struct gpu_rows *rows,
                    const struct gpu_model **like, int *round);
bool gpu_queue_rows(struct gpu_engine *gpu, const struct gpu_model *like, struct gpu_rows rows);

/* Gives so many steps to as many of the first chains as a round holds, and lowers their count to
 * that. On failure no chain has changed. */
bool gpu_move(struct gpu_engine *gpu, struct engine_chains *chains, int steps);
int gpu_steps_for(const struct engine_chains *chains, double step_seconds);

/* The CPU is free between these two. `seconds` receives the device's time. */
bool gpu_batch_start(struct gpu_engine *gpu, const struct engine_batch *batch);
bool gpu_batch_finish(struct gpu_engine *gpu, const struct engine_batch *batch, double *seconds);

/* Measures what rows cost on each side. */
bool gpu_calibrate(struct gpu_engine *gpu, struct fault *fault);

/* How many of a batch's first rows the device should take. It may shorten one that can stop early.
 */
int gpu_route(struct gpu_engine *gpu, struct engine_batch *batch);

/* How many steps the device should give some chains; 0 to leave them to the CPU. */
int gpu_route_chains(struct gpu_engine *gpu, const struct engine_chains *chains);

/* Corrects the costs by the time that some rows took. */
void gpu_route_learn(struct gpu_engine *gpu, const struct engine_batch *batch, int side,
                     double seconds);

#endif
