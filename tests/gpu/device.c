/* The stand-in's device: its properties, its failures, and its memory. */
#include "standin.h"

#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define ARENA_BYTES ((size_t)1 << 34)
enum { MOST_BLOCKS = 1024, GAP = 4096 };

struct standin_controls standin = {.devices = 1};
struct standin_counts standin_counts;

static _Atomic cudaError_t lasting;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char *arena;
static size_t arena_used;
static int working;

static struct block {
    char *start;
    size_t bytes;
    bool device;
} blocks[MOST_BLOCKS];

static long setting(const char *name, long otherwise)
{
    const char *value = getenv(name);
    return value ? strtol(value, NULL, 10) : otherwise;
}

__attribute__((constructor)) static void read_environment(void)
{
    standin.eager = setting("STANDIN_EAGER", 0);
    standin.fail_at = setting("STANDIN_FAIL_AT", 0);
    standin.fail_after_kernels = setting("STANDIN_FAIL_AFTER_KERNEL", 0);
    standin.devices = (int)setting("STANDIN_DEVICES", 1);
    standin.driver = (int)setting("STANDIN_DRIVER", 0);
    standin.corrupt = setting("STANDIN_CORRUPT", 0);
}

void standin_reset(void)
{
    standin = (struct standin_controls){.devices = 1};
    standin_counts.calls = standin_counts.kernels = standin_counts.allocations = 0;
    standin_counts.copied_to_host = 0;
    standin_counts.most_blocks = 0;
    lasting = cudaSuccess;
}

void standin_require(bool condition, const char *rule)
{
    if (condition)
        return;
    fprintf(stderr, "CUDA stand-in: %s\n", rule);
    abort();
}

void standin_break(cudaError_t error)
{
    lasting = error;
}

cudaError_t standin_enter(bool allocates)
{
    if (++standin_counts.calls == standin.fail_at)
        standin_counts.allocation_failed = allocates;
    if (standin_counts.calls == standin.fail_at && allocates && standin.starve)
        return cudaErrorMemoryAllocation;
    if ((standin_counts.calls == standin.fail_at && !standin.starve) ||
        (standin.fail_after_kernels && standin_counts.kernels > standin.fail_after_kernels))
        lasting = cudaErrorIllegalAddress;
    return lasting;
}

const char *cudaGetErrorString(cudaError_t error)
{
    return error == cudaErrorMemoryAllocation ? "out of memory" : "the stand-in failed";
}

cudaError_t cudaDriverGetVersion(int *version)
{
    *version = standin.devices ? CUDART_VERSION : standin.driver;
    return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int *count)
{
    if (standin.devices == 0)
        return cudaErrorInsufficientDriver;
    *count = standin.devices;
    return standin_enter(false);
}

cudaError_t cudaSetDevice(int device)
{
    return device < standin.devices ? standin_enter(false) : cudaErrorInvalidDevice;
}

cudaError_t cudaSetDeviceFlags(unsigned flags)
{
    (void)flags;
    return standin_enter(false);
}

cudaError_t cudaGetDeviceProperties(struct cudaDeviceProp *properties, int device)
{
    *properties = (struct cudaDeviceProp){.major = 7, .minor = 5};
    snprintf(properties->name, sizeof properties->name, "stand-in %d", device);
    return standin_enter(false);
}

cudaError_t cudaDeviceGetAttribute(int *value, enum cudaDeviceAttr attribute, int device)
{
    (void)device;
    *value = attribute == cudaDevAttrClockRate           ? 1500000
             : attribute == cudaDevAttrKernelExecTimeout ? standin.watchdog
                                                         : 2;
    return standin_enter(false);
}

cudaError_t cudaDeviceGetLimit(size_t *value, enum cudaLimit limit)
{
    (void)limit;
    *value = standin_counts.kernels > 0 ? STANDIN_STACK : STANDIN_STACK / 2;
    return standin_enter(false);
}

static void protect(void)
{
    if (arena_used > 0)
        standin_require(mprotect(arena, arena_used, working ? PROT_READ | PROT_WRITE : PROT_NONE) ==
                            0,
                        "mprotect");
}

void standin_open_memory(void)
{
    pthread_mutex_lock(&lock);
    if (working++ == 0)
        protect();
    pthread_mutex_unlock(&lock);
}

void standin_close_memory(void)
{
    pthread_mutex_lock(&lock);
    if (--working == 0)
        protect();
    pthread_mutex_unlock(&lock);
}

bool standin_owns(const void *start, size_t bytes, bool device)
{
    for (const struct block *block = blocks; block < blocks + MOST_BLOCKS; block++)
        if (block->start && block->device == device && (const char *)start >= block->start &&
            (const char *)start + bytes <= block->start + block->bytes)
            return true;
    return false;
}

static struct block *find_block(const void *start)
{
    struct block *block = blocks;
    while (block < blocks + MOST_BLOCKS && block->start != start)
        block++;
    standin_require(block < blocks + MOST_BLOCKS,
                    "a pointer that is no allocation, or too many allocations");
    return block;
}

/* Addresses are not reused while anything is allocated, and AddressSanitizer guards the gaps. */
static char *carve(size_t bytes)
{
    if (!arena)
        arena =
            mmap(NULL, ARENA_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    size_t span = (bytes / GAP + 2) * GAP;
    standin_require(arena != MAP_FAILED && arena_used + span <= ARENA_BYTES,
                    "the arena is used up");
    pthread_mutex_lock(&lock);
    char *start = arena + arena_used;
    arena_used += span;
    working++;
    protect();
    pthread_mutex_unlock(&lock);
    ASAN_POISON_MEMORY_REGION(start, span);
    ASAN_UNPOISON_MEMORY_REGION(start, bytes);
    memset(start, 0xff, bytes);
    standin_close_memory();
    return start;
}

static cudaError_t allocate(void **memory, size_t bytes, bool device)
{
    cudaError_t error = standin_enter(true);
    if (error)
        return error;
    if (device && standin.memory && standin_counts.bytes + bytes > standin.memory)
        return cudaErrorMemoryAllocation;
    *memory = device ? carve(bytes) : malloc(bytes);
    if (!*memory)
        return cudaErrorMemoryAllocation;
    if (!device)
        memset(*memory, 0xff, bytes);
    *find_block(NULL) = (struct block){*memory, bytes, device};
    standin_counts.bytes += device ? bytes : 0;
    standin_counts.allocations++;
    standin_counts.alive++;
    return cudaSuccess;
}

/* As in CUDA, freeing waits for the whole device. */
static cudaError_t release(void *memory, bool device)
{
    cudaError_t error = standin_enter(false);
    struct block *block = find_block(memory);
    standin_require(memory && block->device == device, "memory is freed by the wrong function");
    standin_drain();
    if (device) {
        ASAN_POISON_MEMORY_REGION(memory, block->bytes);
        madvise(memory, block->bytes, MADV_DONTNEED);
        standin_counts.bytes -= block->bytes;
        arena_used = standin_counts.bytes ? arena_used : 0;
    } else {
        free(memory);
    }
    block->start = NULL;
    standin_counts.alive--;
    return error;
}

cudaError_t cudaMalloc(void **memory, size_t bytes)
{
    return allocate(memory, bytes, true);
}

cudaError_t cudaMallocHost(void **memory, size_t bytes)
{
    return allocate(memory, bytes, false);
}

cudaError_t cudaFree(void *memory)
{
    return release(memory, true);
}

cudaError_t cudaFreeHost(void *memory)
{
    return release(memory, false);
}
