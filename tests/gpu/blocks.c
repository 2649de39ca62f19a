/* Runs a kernel's blocks, one at a time, with a fiber for each thread.
 *
 * A warp runs as far as it can before the next one starts, which is the worst case for a missing
 * barrier. Fibers are made with ucontext, but switched with the compiler's own setjmp, which makes
 * no system call. This file is compiled without sanitizers.
 */
#include "standin.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

enum { WARP = 32, MOST_THREADS = 256, STACK_BYTES = 256 << 10 };
enum state { READY, AT_BARRIER, AT_EXCHANGE, FINISHED };

struct fiber {
    void *jump[5];
    enum state state;
    bool predicate;
    int line, exchanges;
};

struct block {
    struct fiber fibers[MOST_THREADS];
    uint64_t values[2]
                   [MOST_THREADS]; /* in turn, so that a quick lane spoils nothing for a slow one */
    void *home[5];
    char *stacks;
    const struct standin_kernel *kernel;
    const void *argument;
    bool any;
};

__thread struct standin_place standin_place;
static __thread struct block *block;

__attribute__((noinline)) static void jump_to(void **target)
{
    __builtin_longjmp(target, 1);
}

/* Weak, so that callers assume nothing about the registers that it leaves alone. */
__attribute__((noinline, weak)) void standin_transfer(void **from, void **to)
{
    if (!__builtin_setjmp(from))
        jump_to(to);
}

static struct fiber *self(void)
{
    return &block->fibers[standin_place.thread.x];
}

static void stop(enum state state)
{
    self()->state = state;
    standin_transfer(self()->jump, block->home);
}

static void run_fiber(void)
{
    for (;;) {
        stop(FINISHED);
        block->kernel->invoke(block->kernel->function, block->argument);
    }
}

__attribute__((noinline)) static void start_fiber(unsigned index)
{
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = (stack_t){.ss_sp = block->stacks + (size_t)index * STACK_BYTES,
                                 .ss_size = STACK_BYTES - 64 * index};
    makecontext(&context, run_fiber, 0);
    standin_place.thread.x = index;
    if (!__builtin_setjmp(block->home))
        setcontext(&context);
}

static void make_fibers(void)
{
    block = calloc(1, sizeof *block);
    if (!block)
        abort();
    block->stacks = mmap(NULL, (size_t)MOST_THREADS * STACK_BYTES, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    standin_require(block->stacks != MAP_FAILED, "no memory for fibers");
    for (unsigned i = 0; i < MOST_THREADS; i++)
        start_fiber(i);
}

void standin_free_fibers(void)
{
    if (block)
        munmap(block->stacks, (size_t)MOST_THREADS * STACK_BYTES);
    free(block);
    block = NULL;
}

static int number_of_site(const char *file, int line)
{
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    struct standin_counts *counts = &standin_counts;
    int site = 0;
    pthread_mutex_lock(&lock);
    while (site < counts->barrier_count &&
           (counts->barriers[site].line != line || strcmp(counts->barriers[site].file, file) != 0))
        site++;
    if (site == counts->barrier_count) {
        standin_require(counts->barrier_count++ < STANDIN_SITES, "too many barriers");
        counts->barriers[site].file = file;
        counts->barriers[site].line = line;
    }
    pthread_mutex_unlock(&lock);
    return site + 1;
}

bool standin_barrier(bool predicate, const char *file, int line)
{
    if ((standin.skip_barrier || standin_place.thread.x == 0) &&
        number_of_site(file, line) == standin.skip_barrier)
        return predicate;
    self()->predicate = predicate;
    self()->line = line;
    stop(AT_BARRIER);
    return block->any;
}

const uint64_t *standin_exchange(uint64_t value)
{
    uint64_t *values = block->values[self()->exchanges++ % 2];
    unsigned thread = standin_place.thread.x;
    values[thread] = value;
    stop(AT_EXCHANGE);
    return values + thread - thread % WARP;
}

/* Runs a warp until none of its lanes waits for another. */
static bool run_warp(unsigned first)
{
    bool agreed = true;
    for (int waiting = 1; waiting > 0;) {
        waiting = 0;
        standin_place.turn++;
        for (unsigned thread = first; thread < first + WARP; thread++) {
            struct fiber *fiber = &block->fibers[thread];
            standin_place.thread.x = thread;
            if (fiber->state == READY || fiber->state == AT_EXCHANGE)
                standin_transfer(block->home, fiber->jump);
            waiting += fiber->state == AT_EXCHANGE;
        }
        agreed = agreed && waiting % WARP == 0;
    }
    return agreed;
}

static bool run_block(int threads)
{
    bool agreed = true;
    for (int i = 0; i < threads; i++) {
        block->fibers[i].state = READY;
        block->fibers[i].exchanges = 0;
    }
    for (int waiting = threads; waiting > 0;) {
        for (int first = 0; first < threads; first += WARP)
            agreed = run_warp(standin.backwards ? threads - WARP - first : first) && agreed;
        waiting = 0;
        block->any = false;
        for (struct fiber *fiber = block->fibers; fiber < block->fibers + threads; fiber++)
            if (fiber->state == AT_BARRIER) {
                agreed = agreed && fiber->line == block->fibers[0].line;
                block->any |= fiber->predicate;
                fiber->state = READY;
                waiting++;
            }
        agreed = agreed && waiting % threads == 0;
    }
    return agreed;
}

bool standin_run(const struct standin_kernel *kernel, const void *argument)
{
    standin_require(kernel->threads <= MOST_THREADS && kernel->threads % WARP == 0,
                    "an unsupported block");
    if (!block)
        make_fibers();
    block->kernel = kernel;
    block->argument = argument;
    standin_place.grid.x = (unsigned)kernel->blocks;
    bool agreed = true;
    for (int index = kernel->blocks - 1; index >= 0; index--) {
        standin_place.block.x = (unsigned)index;
        agreed = run_block(kernel->threads) && agreed;
    }
    return agreed;
}
