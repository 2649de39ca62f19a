#include "cpu/fit/chains.h"

#include "cpu/chi2/batch.h"
#include "cpu/chi2/row.h"

#include <omp.h>
#include <pthread.h>
#include <stdlib.h>

#define SLICE_SECONDS 0.04
/* Chains take turns, the least advanced first, so that they end together. */
#define TURN_SECONDS 0.002
enum { LINE = 128 }; /* bytes that two threads should not share */

struct cpu_chains {
    const struct fit_task *task;
    int count, running;
    size_t stride;
    char *states;
    pthread_mutex_t lock;
    struct seat {
        double progress;
        bool taken; /* by a thread, or for good */
    } seats[];
};

static size_t whole_lines(size_t bytes)
{
    return (bytes + LINE - 1) / LINE * LINE;
}

static struct fit_chain *chain_at(const struct cpu_chains *chains, int index)
{
    return (struct fit_chain *)(chains->states + index * chains->stride);
}

struct cpu_chains *cpu_chains_new(const struct fit_task *task, const double *inputs, int count,
                                  double *output)
{
    struct fit_sizes sizes = task->mover->sizes(task);
    struct cpu_chains *chains = calloc(1, sizeof *chains + count * sizeof(struct seat));
    char *states = chains ? aligned_alloc(LINE, count * whole_lines(sizes.state)) : NULL;
    if (!states) {
        free(chains);
        return NULL;
    }
    chains->task = task;
    chains->count = chains->running = count;
    chains->stride = whole_lines(sizes.state);
    chains->states = states;
    pthread_mutex_init(&chains->lock, NULL);
    for (int i = 0; i < count; i++)
        task->mover->begin(task, chain_at(chains, i), inputs + i * sizes.input,
                           output + i * sizes.output);
    return chains;
}

void cpu_chains_destroy(struct cpu_chains *chains)
{
    if (!chains)
        return;
    pthread_mutex_destroy(&chains->lock);
    free(chains->states);
    free(chains);
}

int cpu_chains_list(const struct cpu_chains *chains, struct engine_chain *list, int room)
{
    int count = 0;
    for (int i = 0; i < chains->count && count < room; i++)
        if (chain_at(chains, i)->wanted)
            list[count++] = (struct engine_chain){chains->task, chain_at(chains, i), 0};
    return count;
}

bool cpu_chains_review(struct cpu_chains *chains)
{
    chains->running = 0;
    for (int i = 0; i < chains->count; i++) {
        const struct fit_chain *chain = chain_at(chains, i);
        chains->seats[i] = (struct seat){chain->progress, !chain->wanted};
        chains->running += chain->wanted != NULL;
    }
    return chains->running == 0;
}

/* Gives one chain back, unless it is -1, and takes the next if `more`. -1 if there is none. */
static int change_chains(struct cpu_chains *chains, int last, bool more)
{
    int next = -1;
    pthread_mutex_lock(&chains->lock);
    if (last >= 0) {
        const struct fit_chain *chain = chain_at(chains, last);
        chains->seats[last] = (struct seat){chain->progress, !chain->wanted};
        chains->running -= !chain->wanted;
    }
    for (int i = 0; more && i < chains->count; i++)
        if (!chains->seats[i].taken &&
            (next < 0 || chains->seats[i].progress < chains->seats[next].progress))
            next = i;
    if (next >= 0)
        chains->seats[next].taken = true;
    pthread_mutex_unlock(&chains->lock);
    return next;
}

/* One thread's means of computing rows of one model. */
struct desk {
    struct cpu_row row;
    struct engine_batch batch;
};

/* Lays a desk out in `memory`, which may be NULL. Returns its bytes. */
static size_t place_desk(struct desk *desk, const struct cpu_engine *cpu,
                         const struct engine_batch *like, char *memory)
{
    if (!like)
        return 0;
    desk->batch = *like;
    cpu_row_place(&desk->row, cpu->kernels, like->model, like->tables, like->options, memory);
    if (memory)
        engine_batch_place(&desk->batch, memory + whole_lines(desk->row.bytes), 1);
    return whole_lines(desk->row.bytes) +
           whole_lines(engine_row_bytes(like->model, &like->options));
}

static void serve(const struct fit_task *task, struct fit_chain *chain, struct desk *desk,
                  double *scratch)
{
    struct engine_batch batch = desk->batch;
    batch.parameters = chain->wanted;
    if (chain->need != FIT_DERIVATIVES)
        batch.gradients = batch.jacobians = NULL;
    cpu_chi2_row(&desk->row, &batch);
    const double *gradient =
        batch.gradients ? batch.gradients + batch.model->parameter_count : NULL;
    task->mover->feed(task, chain,
                      &(struct fit_answer){batch.results->chi2, batch.results->log_likelihood,
                                           gradient, batch.jacobians, scratch,
                                           desk->row.base.work.residuals,
                                           desk->row.kernels->arrays->gram, &desk->row.base});
}

/* The second desk is that of the exact rows. */
static int take_turns(struct cpu_chains *chains, struct desk desks[2], double *scratch,
                      double until)
{
    double now;
    int rows = 0;
    for (int index = change_chains(chains, -1, true); index >= 0;
         index = change_chains(chains, index, now < until)) {
        struct fit_chain *chain = chain_at(chains, index);
        double turn_end = omp_get_wtime() + TURN_SECONDS;
        do {
            serve(chains->task, chain, &desks[chain->need == FIT_EXACT], scratch);
            rows++;
            now = omp_get_wtime();
        } while (chain->wanted && (now < turn_end || chain->need == FIT_VALUE));
    }
    cpu_chi2_tally(&desks->row, &desks->batch);
    return rows;
}

bool cpu_chains_advance(struct cpu_chains *chains, struct cpu_engine *cpu,
                        const struct engine_batch *like, const struct engine_batch *whole,
                        int *rows, bool *done, struct fault *fault)
{
    struct desk sized;
    size_t bytes = place_desk(&sized, cpu, like, NULL) + place_desk(&sized, cpu, whole, NULL) +
                   whole_lines(chains->task->mover->sizes(chains->task).scratch * sizeof(double));
    int team = lens_min(cpu_team(cpu, LENS_SLICE_PAIRS), chains->running), total = 0;
    team = (int)fmax(fmin(team, (double)cpu->most_row_bytes / (double)bytes), 1);
    char *memory = cpu_buffer_reserve(&cpu->rows, team * bytes);
    if (!memory)
        return fail_memory(fault);
    double until = omp_get_wtime() + SLICE_SECONDS;
#pragma omp parallel num_threads(team) reduction(+ : total)
    {
        struct desk desks[2];
        char *own = memory + omp_get_thread_num() * bytes;
        own += place_desk(&desks[0], cpu, like, own);
        own += place_desk(&desks[1], cpu, whole, own);
        total += take_turns(chains, desks, (double *)own, until);
    }
    *rows += total;
    *done = chains->running == 0;
    return true;
}
