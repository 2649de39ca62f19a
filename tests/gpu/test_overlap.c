/* The CUDA engine's concurrent work, on the stand-in: races, overlap, and who does what. */
#include "trial.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

/* Enough families and halos that every step of a row crosses warps, with an unphysical row of each
 * kind between two that are physical. */
static bool derivatives_agree(struct engine *gpu, bool jacobian)
{
    enum { FAMILIES = 34, HALOS = 34, ROWS = 6, WIDTH = 3 };
    static const double rows[ROWS][WIDTH] = {{900, 60, 2}, {NAN, 60, 2}, {900, 60, 0.1},
                                             {905, 70, 3}, {900, -1, 2}, {895, 50, 2.5}};
    struct lens_halo halos[HALOS] = {{81, 0, 0, 0.3, 20, 3, 200, 900, 0, 0}};
    for (int h = 1; h < HALOS; h++)
        halos[h] = (struct lens_halo){81, 40 + h, 6, 0, 0, 0.1, 5, 60, 0, 0};
    struct scene wide = scene_of(halos, HALOS);
    for (int f = 0; f < FAMILIES; f++)
        scene_add_family(&wide, 2, (const double[][2]){{40 + f, 3}, {40.5 + f, 3.2}}, 2, 0.5);
    scene_free_cell(&wide, MODEL_HALOS, 0, HALO_V_DISP);
    scene_free_cell(&wide, MODEL_HALOS, 1, HALO_V_DISP);
    for (int h = 2; h < HALOS; h++)
        must(cluster_bind_last(&wide.cluster, MODEL_HALOS, h, HALO_V_DISP, &fault), &fault);
    scene_free_cell(&wide, MODEL_FAMILIES, FAMILIES - 1, 0);
    scene_compile(&wide);
    struct engine_batch batch = {wide.model,
                                 {LENS_CHI2_SMOOTH, .gradient = true, .jacobian = jacobian},
                                 rows[0],
                                 .rows = ROWS};
    size_t count = ROWS * engine_row_bytes(wide.model, &batch.options) / sizeof(double);
    double *answers = must_alloc(2 * count, sizeof *answers);
    for (int side = 0; side < 2; side++) {
        struct engine *engine = side ? cpu : gpu;
        engine_batch_place(&batch, (char *)(answers + side * count), ROWS);
        must(engine->ops->chi2(engine, &batch, &fault), &fault);
    }
    bool same = true;
    for (size_t i = 0; i < count; i++)
        same = same && (answers[i] == answers[count + i] ||
                        fabs(answers[i] - answers[count + i]) < 1e-6 * (1 + fabs(answers[i])));
    free(answers);
    scene_free(&wide);
    return same;
}

TEST(unphysical_rows_spoil_no_others_in_either_order_of_warps)
{
    for (int backwards = 0; backwards < 2; backwards++) {
        standin.backwards = backwards;
        struct engine *gpu = open_gpu(0, 1 << 28);
        assert_true(rows_agree(gpu, LENS_CHI2_JOINT, 6) && derivatives_agree(gpu, backwards));
        engine_destroy(gpu);
    }
}

/* In a child, since a kernel with a race may do anything. Both orders of warps are tried. */
static bool passes_with(int skip_barrier, bool skip_stream_waits)
{
    int status = 0;
    for (int backwards = 0; backwards < 2 && status == 0; backwards++) {
        pid_t pid = fork();
        if (pid == 0) {
            standin = (struct standin_controls){.devices = 1,
                                                .backwards = backwards,
                                                .skip_barrier = skip_barrier,
                                                .skip_stream_waits = skip_stream_waits};
            struct engine *gpu = open_gpu(0.3, 1 << 28);
            close(STDERR_FILENO);
            alarm(120);
            _exit(!answers_are_right(gpu) || report_of(gpu).failed);
        }
        waitpid(pid, &status, 0);
    }
    return status == 0;
}

TEST(every_barrier_and_stream_wait_is_needed)
{
    struct engine *gpu = open_gpu(0.3, 1 << 28);
    /* Here as well as in the children, since a barrier is listed once it has been reached. */
    assert_true(answers_are_right(gpu));
    engine_destroy(gpu);
    assert_true(passes_with(0, false));
    assert_false(passes_with(0, true));
    assert_int_equal(standin_counts.barrier_count, 2);
    for (int site = 0; site < standin_counts.barrier_count; site++)
        check(!passes_with(site + 1, false), "the barrier at %s:%d was not missed",
              standin_counts.barriers[site].file, standin_counts.barriers[site].line);
}

/* The CPU's kernels are wrapped, to watch or slow its side of the recompute. */
static struct cpu_kernels wrapped;
static struct cpu_sums wrapped_sums;
static void (*on_cpu)(void);

static void wrapped_add(const struct lens_plan *plan, const struct lens_set *set,
                        const struct cpu_block *block)
{
    on_cpu();
    cpu->host->kernels->twice->add(plan, set, block);
}

static struct engine *open_watched(double offload, void (*cpu_hook)(void),
                                   void (*kernel_hook)(const char *))
{
    standin.eager = true;
    standin.on_kernel = kernel_hook;
    on_cpu = cpu_hook;
    struct engine *gpu = open_gpu(offload, 1 << 28);
    wrapped = *cpu->host->kernels;
    wrapped_sums = (struct cpu_sums){wrapped_add};
    wrapped.twice = &wrapped_sums;
    gpu->host->kernels = &wrapped;
    return gpu;
}

/* Four parties must all be at work at once: the CPU and the device recomputing band 2, the single
 * pass of band 3, and the packing of band 1. Each waits for the others, for a while. */
static atomic_int arrived, met;

static void meet(void)
{
    arrived++;
    for (int i = 0; i < 10000 && arrived < 4; i++)
        usleep(1000);
    met += arrived == 4;
    if (arrived < 4)
        arrived--;
}

static void cpu_meets(void)
{
    static int calls;
    if (calls++ == 2)
        meet();
}

static void kernels_meet(const char *name)
{
    static int recomputes, sums, packs;
    if ((strcmp(name, "sum_by_warps") == 0 && recomputes++ == 2) ||
        (strcmp(name, "sum_patches") == 0 && sums++ == 3) ||
        (strcmp(name, "pack") == 0 && packs++ == 1))
        meet();
}

TEST(the_cpu_and_three_streams_work_at_once)
{
    struct engine *gpu = open_watched(0.3, cpu_meets, kernels_meet);
    assert_at_most(map_error(gpu, small_map(LENS_MIXED)), 1e-4);
    assert_int_equal(met, 4);
    engine_destroy(gpu);
}

static atomic_bool cpu_is_slow;

static void slow_cpu(void)
{
    if (cpu_is_slow)
        usleep(100000);
}

static void slow_device(const char *name)
{
    if (!cpu_is_slow && strcmp(name, "sum_by_warps") == 0)
        usleep(100000);
}

TEST(the_split_moves_away_from_a_slowed_side)
{
    struct engine *gpu = open_watched(-1, slow_cpu, slow_device);
    struct lens_map map = small_map(LENS_MIXED);
    map.grid = (struct lens_grid){120, 32, -3, 3, -1, 1};
    assert_between(report_of(gpu).offload_share, 0.2, 0.3); /* from the card's ratio */
    for (int turn = 0; turn < 2; turn++) {
        cpu_is_slow = turn;
        assert_at_most(map_error(gpu, map), 1e-9);
        assert_at_most(map_error(gpu, map), 1e-9);
        assert_between(report_of(gpu).offload_share, turn ? 0 : 0.8, turn ? 0.2 : 1);
    }
    engine_destroy(gpu);
}

/* The costs are set and not measured, so that no clock decides the test. */
TEST(rows_go_where_they_cost_least_and_both_sides_work)
{
    struct engine *engine = gpu_engine_new(cpu_engine_new(1, NULL, &fault),
                                           &(struct gpu_options){0, -1, 1 << 28, false}, &fault);
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    assert_true(gpu->launch_seconds > 0 && gpu->usual[ON_DEVICE] > 0 && gpu->usual[ON_HOST] > 0);
    const struct {
        double launch, wave;
        int rows, on_device;
    } cases[] = {{0, 50, 1, 0}, {0, 50, 6, 0}, {0, 1e-3, 1, 1}, {2, 1e-3, 1, 0}, {0, 0.5, 6, 4}};
    for (int i = 0; i < COUNT(cases); i++) {
        struct engine_batch batch = {scene.model, {LENS_CHI2_IMAGE}, .rows = cases[i].rows};
        double unit = 1 / lens_chi2_work(scene.model, &batch.options);
        memset(gpu->timings, 0, sizeof gpu->timings);
        gpu->launch_seconds = cases[i].launch;
        gpu->usual[ON_HOST] = unit;
        gpu->usual[ON_DEVICE] = cases[i].wave * unit;
        assert_int_equal(gpu_route(gpu, &batch), cases[i].on_device);
        assert_true(rows_agree(engine, LENS_CHI2_IMAGE, cases[i].rows));
        assert_int_equal(report_of(engine).on_host, cases[i].on_device == 0);
    }
    gpu->cpu_rate = gpu->gpu_rate = 1e9;
    gpu->copy_seconds = 0.4;
    assert_near(gpu_offload_share(gpu, 1e9), 0.3, 1e-12);
    engine_destroy(engine);
}

/* Batches of one row, until the device has one. The CPU takes `host` for each, and the device 1 ms.
 */
static int calls_until_device(struct gpu_engine *gpu, struct engine_batch batch, double host)
{
    int calls = 1;
    for (; calls < 1000 && gpu_route(gpu, &batch) == 0; calls++)
        gpu_route_learn(gpu, &batch, ON_HOST, host);
    gpu_route_learn(gpu, &batch, ON_DEVICE, 1e-3);
    return calls;
}

TEST(an_idle_side_is_timed_again_and_jacobians_have_their_own_cost)
{
    struct engine *engine = gpu_engine_new(cpu_engine_new(1, NULL, &fault),
                                           &(struct gpu_options){0, -1, 1 << 28, false}, &fault);
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    struct engine_batch batch = {scene.model, {LENS_CHI2_TENSOR, .gradient = true}, .rows = 1};
    gpu->launch_seconds = 0;
    gpu->usual[ON_HOST] = 1e-2 / lens_chi2_work(scene.model, &batch.options);
    gpu->usual[ON_DEVICE] = 100 * gpu->usual[ON_HOST];
    assert_between(calls_until_device(gpu, batch, 1e-2), 2, 10);
    assert_int_equal(calls_until_device(gpu, batch, 1e-2), 1);
    batch.options.jacobian = true;
    assert_int_equal(gpu_route(gpu, &batch), 0);
    engine_destroy(engine);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(unphysical_rows_spoil_no_others_in_either_order_of_warps, reset),
        cmocka_unit_test_setup(an_idle_side_is_timed_again_and_jacobians_have_their_own_cost,
                               reset),
        cmocka_unit_test_setup(every_barrier_and_stream_wait_is_needed, reset),
        cmocka_unit_test_setup(the_cpu_and_three_streams_work_at_once, reset),
        cmocka_unit_test_setup(the_split_moves_away_from_a_slowed_side, reset),
        cmocka_unit_test_setup(rows_go_where_they_cost_least_and_both_sides_work, reset),
    };
    return cmocka_run_group_tests(tests, make_scene, NULL);
}
