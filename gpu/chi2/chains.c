/* Chains on the device. Their states go there once, take many steps, and come back with their
 * draws. Between such slices they are the host's, so either side can go on with them.
 */
#include "gpu/device.h"

#include "lens/fit/trajectory.h"

/* What is sent, and from `seats` on, what comes back. */
struct cargo {
    double *parameters;
    struct gpu_seat *seats;
    size_t sent, back, bytes;
};

static size_t draw_doubles(const struct fit_task *task)
{
    return (size_t)task->coordinates.dims + DRAW_FACTS;
}

static size_t state_bytes(const struct fit_task *task)
{
    return task->mover->sizes(task).state;
}

/* A step ends at most one draw. */
static size_t output_bytes(const struct fit_task *task, int steps)
{
    return lens_min(steps, task->draws) * draw_doubles(task) * sizeof(double);
}

static const struct fit_task *pack_task(struct gpu_packer *packer, const struct fit_task *task)
{
    struct fit_task moved = *task;
    const double *values =
        gpu_pack_array(packer, task->coordinates.axes,
                       fit_coordinates_size(&task->coordinates, true) * sizeof(double));
    if (values)
        fit_coordinates_place(&moved.coordinates, true, values);
    return gpu_pack_array(packer, &moved, sizeof moved);
}

static void *on_host(const struct gpu_mirror *mirror, const void *there)
{
    return mirror->host.data + ((const char *)there - mirror->device.data);
}

/* `mirror` is NULL to learn the bytes. The chains of one task follow each other. */
static struct cargo pack(const struct gpu_mirror *mirror, const struct engine_chain *chains,
                         int count, int steps, struct cargo sized)
{
    struct gpu_packer packer = gpu_packer_of(mirror), draws = packer, tasks = packer;
    size_t dims = chains->task->coordinates.dims;
    struct cargo cargo = {gpu_pack_array(&tasks, NULL, count * dims * sizeof(double))};
    const struct fit_task *task = NULL;
    packer.used = sized.back;
    draws.used = sized.sent;
    cargo.seats = gpu_pack_array(&packer, NULL, count * sizeof *cargo.seats);
    for (int i = 0; i < count; i++) {
        if (i == 0 || chains[i].task != chains[i - 1].task)
            task = pack_task(&tasks, chains[i].task);
        void *state = gpu_pack_array(&packer, chains[i].state, state_bytes(chains[i].task));
        double *output = gpu_pack_array(&draws, NULL, output_bytes(chains[i].task, steps));
        if (!mirror)
            continue;
        trajectory_place(on_host(mirror, state), dims, state, output);
        *(struct gpu_seat *)on_host(mirror, cargo.seats + i) = (struct gpu_seat){task, state, 0};
        fit_copy(on_host(mirror, cargo.parameters + i * dims), chains[i].state->wanted, dims);
    }
    cargo.back = tasks.used;
    cargo.sent = mirror ? packer.used : cargo.back + packer.used;
    cargo.bytes = mirror ? draws.used : cargo.sent + draws.used;
    return cargo;
}

/* A device that has gone wrong must not make the host write beyond a chain's draws. */
static bool is_sound(const struct engine_chain *chain, const struct trajectory *moved, int steps)
{
    int before = ((const struct trajectory *)chain->state)->draw;
    return moved->draw >= lens_max(before, 0) &&
           moved->draw <= lens_min(lens_max(before, 0) + steps, chain->task->draws);
}

static bool unpack(struct gpu_engine *gpu, struct cargo cargo, struct engine_chain *chains,
                   int count, int steps)
{
    const struct gpu_seat *seats = on_host(&gpu->input, cargo.seats);
    struct gpu_packer first = {gpu->input.host.data, gpu->input.host.data, cargo.back};
    gpu_pack_array(&first, NULL, count * sizeof *seats);
    for (int takes = 0; takes < 2; takes++) {
        struct gpu_packer states = first, draws = {first.host, first.host, cargo.sent};
        for (int i = 0; i < count; i++) {
            const struct fit_task *task = chains[i].task;
            const struct trajectory *moved = gpu_pack_array(&states, NULL, state_bytes(task));
            const double *made = gpu_pack_array(&draws, NULL, output_bytes(task, steps));
            if (!takes && !is_sound(&chains[i], moved, steps))
                return gpu_check(gpu, cudaErrorUnknown, "moving the chains");
            if (!takes)
                continue;
            struct trajectory *own = (struct trajectory *)chains[i].state;
            double *output = own->output;
            size_t doubles = (moved->draw - lens_max(own->draw, 0)) * draw_doubles(task);
            fit_copy(output, made, doubles);
            memcpy(own, moved, state_bytes(task));
            trajectory_place(own, task->coordinates.dims, own, output + doubles);
            trajectory_finish(task, own);
            chains[i].rows += seats[i].rows;
        }
    }
    return true;
}

int gpu_steps_for(const struct engine_chains *chains, double step_seconds)
{
    enum { MOST_STEPS = 256 };
    double left = 1, whole = 1;
    for (int i = 0; i < chains->count; i++) {
        const struct trajectory *chain = (const struct trajectory *)chains->chains[i].state;
        const struct fit_task *task = chains->chains[i].task;
        double leaps = leaps_of(task->length, chain->step * (1 - STEP_JITTER));
        whole = fmax(whole, leaps + 1);
        left = fmax(left, (task->draws - lens_max(chain->draw, 0)) * leaps + 1);
    }
    /* A slice may grow, up to five times, to hold a whole trajectory. */
    double affordable = ENGINE_BATCH_SECONDS / step_seconds;
    double steps = fmin(fmax(affordable, fmin(whole, 5 * affordable)), fmin(left, MOST_STEPS));
    return lens_max((int)steps, 1);
}

bool gpu_move(struct gpu_engine *gpu, struct engine_chains *chains, int steps)
{
    struct gpu_rows rows;
    const struct gpu_model *like;
    int round;
    if (!gpu_begin_rows(gpu, &chains->like, &rows, &like, &round))
        return false;
    int count = rows.batch.rows = chains->count = lens_min(chains->count, round);
    struct cargo cargo = pack(NULL, chains->chains, count, steps, (struct cargo){0});
    if (!gpu_reserve_mirror(gpu, &gpu->input, cargo.bytes) ||
        !gpu_reserve_mirror(gpu, &gpu->output,
                            count * engine_row_bytes(rows.batch.model, &rows.batch.options)))
        return false;
    cargo = pack(&gpu->input, chains->chains, count, steps, cargo);
    rows.batch.parameters = cargo.parameters;
    engine_batch_place(&rows.batch, gpu->output.device.data, count);
    bool ok = gpu_upload(gpu, &gpu->input, cargo.sent, STREAM_BATCH);
    for (int step = 0; ok && step < steps; step++)
        ok = gpu_queue_rows(gpu, like, rows) &&
             CHECK(gpu, gpu_move_chains(cargo.seats, &rows.batch, gpu->streams[STREAM_BATCH]));
    return ok &&
           gpu_download(gpu, &gpu->input, cargo.back, cargo.bytes - cargo.back, STREAM_BATCH) &&
           gpu_wait(gpu, STREAM_BATCH) && unpack(gpu, cargo, chains->chains, count, steps);
}
