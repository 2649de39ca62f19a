/* The stand-in's controls. It runs the CUDA engine's own sources on the CPU:
 *
 * - each thread of a block is a fiber, which really stops at barriers and warp operations;
 * - each stream is a thread, which is out of step with the host and the other streams;
 * - device memory starts as NaNs, and the host faults if it touches it while the device is idle;
 * - any call can be made to fail, and any barrier or stream wait can be left out.
 *
 * A misuse that CUDA would let pass, or punish only sometimes, aborts.
 */
#ifndef TESTS_GPU_STANDIN_H
#define TESTS_GPU_STANDIN_H

#include "cuda_runtime_api.h"

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { STANDIN_SITES = 32, STANDIN_STACK = 2048 };

struct standin_kernel;

/* Change these only while the device is idle. A daemon takes the first six from the environment,
 * as STANDIN_EAGER, STANDIN_FAIL_AT, STANDIN_FAIL_AFTER_KERNEL, STANDIN_DEVICES, STANDIN_DRIVER and
 * STANDIN_CORRUPT. */
struct standin_controls {
    bool eager;   /* work starts when it is queued; otherwise as late as CUDA would allow */
    long fail_at; /* the number of the call that fails, counting from 1 */
    long fail_after_kernels;
    int devices;
    int driver;     /* its version, where there is no device */
    bool corrupt;   /* every copy to the host has a wrong value in it */
    bool starve;    /* a failing allocation reports a lack of memory, and nothing worse */
    size_t memory;  /* bytes; 0 for no limit */
    bool backwards; /* the last warp of a block runs first */
    bool watchdog;
    const char *skip_kernel, *skip_space; /* by name, and by its namespace unless that is NULL */
    bool skip_stream_waits;
    int skip_barrier; /* counting from 1, in the order of standin_counts.barriers */
    void (*substitute)(struct standin_kernel *kernel); /* at its launch */
    void (*on_kernel)(const char *name); /* on the stream's thread, before the kernel */
};

struct standin_counts {
    long calls, kernels, allocations, copies, waits;
    bool allocation_failed; /* the call at `fail_at` was one */
    int most_blocks;        /* of a launch */
    long alive;             /* allocations, streams and events */
    size_t bytes, copied_to_host;
    int barrier_count;
    struct {
        const char *file;
        int line;
    } barriers[STANDIN_SITES];
};

extern struct standin_controls standin;
extern struct standin_counts standin_counts;

/* Clears the controls, the counts of calls, and any lasting error. */
void standin_reset(void);

/* The rest is for the stand-in's own files. */

struct standin_kernel {
    const char *name;
    void (*function)(void);
    void (*invoke)(void (*function)(void), const void *argument);
    int blocks, threads;
    const char *caller;
};

struct standin_place {
    struct {
        unsigned x;
    } thread, block, grid;
    uint64_t turn; /* counts the stretches between a warp's operations */
};

extern __thread struct standin_place standin_place;

cudaError_t standin_launch(const struct standin_kernel *kernel, const void *argument, size_t bytes,
                           cudaStream_t stream);
bool standin_barrier(bool predicate, const char *file, int line);

/* Returns the values of all 32 lanes. */
const uint64_t *standin_exchange(uint64_t value);

/* Runs a kernel on this thread; false if its threads disagreed about a barrier or a warp operation.
 */
bool standin_run(const struct standin_kernel *kernel, const void *argument);
void standin_free_fibers(void);

/* Every runtime call starts with this, and returns its error if it has one. */
cudaError_t standin_enter(bool allocates);
void standin_break(cudaError_t error);
void standin_require(bool condition, const char *rule);
void standin_drain(void);

/* Device memory is accessible between these. */
void standin_open_memory(void);
void standin_close_memory(void);
bool standin_owns(const void *start, size_t bytes, bool device);

#ifdef __cplusplus
}
#endif

#endif
