/* What only the stand-in can show of the CUDA engine: races, overlap, memory and failures. */
#include "support/check.h"

#include "cpu/cpu_engine.h"
#include "gpu/device.h"
#include "gpu/self_test.h"
#include "standin.h"
#include "support/scene.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static struct fault fault;
static struct engine *cpu;
static struct scene scene;

static struct engine *open_gpu(double offload, size_t model_budget)
{
    struct engine *host = cpu_engine_new(1, NULL, &fault);
    struct engine *gpu =
        gpu_engine_new(host, &(struct gpu_options){0, offload, model_budget, true}, &fault);
    if (!gpu)
        engine_destroy(host);
    return gpu;
}

static struct engine_report report_of(const struct engine *engine)
{
    struct engine_report report;
    engine->ops->report(engine, &report);
    return report;
}

static struct lens_map small_map(int precision)
{
    return (struct lens_map){.grid = {60, 20, -30, 30, -30, 30},
                             .precision = precision,
                             .criteria = LENS_BY_ALL,
                             .band_rows = 4,
                             .halos = scene.halos,
                             .halo_count = scene.count};
}

static double map_error(struct engine *gpu, struct lens_map map)
{
    struct whole_map result = compute_map(gpu, map, NULL);
    map.precision = LENS_DOUBLE;
    struct whole_map exact = compute_map(cpu, map, NULL);
    double error = largest_difference(&result, &exact);
    whole_map_free(&result);
    whole_map_free(&exact);
    return error;
}

static bool rows_agree(struct engine *gpu, int method, int rows)
{
    static const double velocities[] = {900, 880, -1, 910, 905, 870};
    struct lens_row_result results[COUNT(velocities)];
    struct lens_map grid = {.grid = {40, 24, -30, 30, -30, 30}, .band_rows = 18};
    struct engine_batch batch = {
        scene.model, {.method = method}, velocities, rows, .results = results};
    if (method == LENS_CHI2_GRID)
        results[0] = compute_chi2(gpu, scene.model, method, velocities, &grid, NULL);
    else
        must(gpu->ops->chi2(gpu, &batch, &fault), &fault);
    for (int row = 0; row < rows; row++) {
        struct lens_row_result exact =
            compute_chi2(cpu, scene.model, method, velocities + row, &grid, NULL);
        if (exact.status != results[row].status || exact.shared != results[row].shared ||
            (exact.status == ROW_OK && !(fabs(exact.rms - results[row].rms) < 1e-4)))
            return false;
    }
    return true;
}

/* Sources all over the field, so that every warp of every block has some. */
static int count_hits(struct engine *engine)
{
    static struct lens_hit hits[ENGINE_MAX_HITS];
    struct lens_source sources[24];
    for (int i = 0; i < COUNT(sources); i++)
        sources[i] = (struct lens_source){14 * sin(i), 14 * cos(1.7 * i), 0.7};
    struct lens_map map = small_map(LENS_MIXED);
    struct lens_plan *plan = lens_plan_new(&map);
    struct engine_search search = {
        {0, map.grid.ny, 0, map.grid.nx}, sources, COUNT(sources), hits, 0};
    must(engine->ops->search(engine, plan, &search, &fault), &fault);
    lens_plan_destroy(plan);
    return search.hit_count;
}

/* A little of every request. */
static bool answers_are_right(struct engine *gpu)
{
    double xy[] = {1, 2, -8, 5}, got[4], exact[4];
    struct lens_map map = small_map(LENS_DOUBLE);
    struct lens_plan *plan = lens_plan_for_points(&map);
    must(gpu->ops->points(gpu, plan, &(struct engine_points){xy, 2, got}, &fault) &&
             cpu->ops->points(cpu, plan, &(struct engine_points){xy, 2, exact}, &fault),
         &fault);
    lens_plan_destroy(plan);
    map.band_rows = 20;
    return fabs(got[3] - exact[3]) < 1e-9 && map_error(gpu, small_map(LENS_MIXED)) < 1e-4 &&
           map_error(gpu, map) < 1e-9 && count_hits(gpu) == count_hits(cpu) &&
           rows_agree(gpu, LENS_CHI2_IMAGE, 1) && rows_agree(gpu, LENS_CHI2_GRID, 1);
}

TEST(a_repeated_request_allocates_nothing)
{
    struct engine *gpu = open_gpu(0.3, 1 << 20);
    assert_true(answers_are_right(gpu));
    long allocations = standin_counts.allocations, kernels = standin_counts.kernels;
    assert_true(answers_are_right(gpu) && answers_are_right(gpu));
    assert_int_equal(standin_counts.allocations, allocations);
    assert_int_equal(standin_counts.kernels, 3 * kernels);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 4));
    assert_int_equal(standin_counts.kernels, 3 * kernels + 1);
    assert_false(report_of(gpu).failed);
    engine_destroy(gpu);
}

TEST(a_search_copies_back_only_its_hits)
{
    struct engine *gpu = open_gpu(0, 1 << 20);
    size_t hits = (size_t)count_hits(gpu);
    assert_at_least(hits, 10);
    assert_int_equal(standin_counts.copied_to_host,
                     hits * sizeof(struct lens_hit) + 2 * sizeof(int));
    engine_destroy(gpu);
}

TEST(small_work_and_the_tree_go_to_the_cpu)
{
    struct engine *gpu =
        gpu_engine_new(cpu_engine_new(1, NULL, &fault),
                       &(struct gpu_options){0, -1, 1 << 20, false, ROUTE_TO_CPU}, &fault);
    struct lens_map map = small_map(LENS_MIXED);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 6));
    assert_at_most(map_error(gpu, map), 1e-4);
    map.grid.nx = map.grid.ny = 300;
    map.summation = LENS_TREE;
    map.tolerance = 1e-6;
    assert_at_most(map_error(gpu, map), 1e-6);
    assert_true(standin_counts.kernels == 0 && report_of(gpu).on_host);
    assert_true(self_test(gpu, NULL, &fault));
    assert_at_least(standin_counts.kernels, 10);
    engine_destroy(gpu);
}

TEST(a_device_that_disagrees_fails_the_self_test)
{
    standin.corrupt = true;
    struct engine *gpu = open_gpu(0, 1 << 20);
    assert_false(self_test(gpu, NULL, &fault));
    assert_contains(fault.message, "map, double");
    engine_destroy(gpu);
}

TEST(the_self_test_misses_no_kernel_and_no_fallback)
{
    static const char *const kernels[] = {
        "select_pixels", "mark_squares", "scatter",       "pack",   "sum_patches",
        "sum_by_warps",  "sum_fields",   "sum_scattered", "search", "chi2_rows"};
    for (int i = 0; i <= COUNT(kernels); i++) {
        standin_reset();
        standin.skip_kernel = i < COUNT(kernels) ? kernels[i] : NULL;
        standin.memory = i == COUNT(kernels);
        struct engine *gpu = open_gpu(0, 1 << 20);
        check(!self_test(gpu, NULL, &fault), "it passed without %s",
              standin.memory ? "memory" : kernels[i]);
        engine_destroy(gpu);
    }
    assert_contains(fault.message, "the CPU answered");
}

TEST(one_row_and_a_short_recompute_fill_the_device)
{
    struct engine *gpu = open_gpu(0, 1 << 20);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 1));
    assert_int_equal(standin_counts.most_blocks, 4);
    struct lens_map map = small_map(LENS_MIXED);
    map.grid = (struct lens_grid){16, 16, -1, 1, -1, 1};
    map.band_rows = 16;
    map.criteria = LENS_BY_PAPER;
    assert_at_most(map_error(gpu, map), 1e-9);
    assert_int_equal(standin_counts.most_blocks, 16 * 16 / 8);
    engine_destroy(gpu);
}

TEST(launches_stay_short_under_a_watchdog)
{
    enum { HALOS = 30000 };
    standin.watchdog = true;
    struct engine *gpu = open_gpu(0, 1 << 30);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 2));
    assert_int_equal(standin_counts.kernels, 2 * 5);
    struct lens_halo *halos = must_alloc(HALOS, sizeof *halos);
    for (int h = 0; h < HALOS; h++)
        halos[h] = (struct lens_halo){81, 50 + h % 100, h % 77, 0.1, 0, 0.1, 5, 20, 0, 0};
    struct lens_map map = {
        .grid = {2, 1, 0, 1, 0, 0}, LENS_DOUBLE, .halos = halos, .halo_count = HALOS};
    assert_at_most(map_error(gpu, map), 1e-9);
    assert_at_least(standin_counts.kernels, 2 * 5 + 10);
    struct scene heavy = scene_of(halos, HALOS);
    scene_add_family(&heavy, 2, (const double[][2]){{1, 2}, {3, 4}, {5, 6}, {7, 8}}, 4, 0.5);
    scene_compile(&heavy);
    compute_chi2(gpu, heavy.model, LENS_CHI2_IMAGE, NULL, NULL, NULL);
    assert_true(report_of(gpu).on_host);
    scene_free(&heavy);
    free(halos);
    engine_destroy(gpu);
}

TEST(models_stay_within_their_budget)
{
    struct engine *gpu = open_gpu(0, scene.model->bytes * 5 / 2);
    for (int i = 1; i <= 4; i++) {
        scene_compile(&scene); /* a new model, as far as the engine can tell */
        assert_true(rows_agree(gpu, LENS_CHI2_SOURCE, 2));
        assert_int_equal(report_of(gpu).device_models, lens_min(i, 2));
    }
    engine_destroy(gpu);
}

TEST(short_memory_shrinks_bands)
{
    struct lens_map map = small_map(LENS_MIXED);
    map.grid.ny = map.band_rows = 64;
    for (int enough = 0; enough < 2; enough++) {
        standin.memory = enough ? 60000 : 100;
        struct engine *gpu = open_gpu(0.3, 1 << 20);
        assert_at_most(map_error(gpu, map), 1e-4);
        assert_int_equal(report_of(gpu).on_host, !enough);
        assert_true(answers_are_right(gpu) && !report_of(gpu).failed);
        engine_destroy(gpu);
    }
}

TEST(a_failure_at_any_call_gives_right_answers_and_no_leak)
{
    struct engine *gpu = open_gpu(0.3, 1 << 20);
    assert_true(answers_are_right(gpu));
    long calls = standin_counts.calls;
    engine_destroy(gpu);
    assert_at_least(calls, 200);
    for (long call = 1; call <= calls; call++)
        for (int starve = 0; starve <= standin_counts.allocation_failed; starve++) {
            standin_reset();
            standin = (struct standin_controls){
                .devices = 1, .fail_at = call, .starve = starve, .eager = call % 2};
            gpu = open_gpu(0.3, 1 << 20);
            if (gpu) {
                check(answers_are_right(gpu), "wrong after a failure at call %ld", call);
                assert_int_equal(report_of(gpu).failed, !starve);
            } else {
                assert_contains(fault.message, "CUDA error 700 in cuda");
            }
            engine_destroy(gpu);
            assert_int_equal(standin_counts.alive, 0);
        }
}

/* Enough families and halos that every step of a row crosses warps, with an unphysical row of each
 * kind between two that are physical. */
static bool derivatives_agree(struct engine *gpu)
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
    struct engine_batch batch = {
        wide.model, {LENS_CHI2_SMOOTH, .gradient = true, .jacobian = true}, rows[0], .rows = ROWS};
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
            struct engine *gpu = open_gpu(0.3, 1 << 20);
            close(STDERR_FILENO);
            alarm(120);
            _exit(!answers_are_right(gpu) || !rows_agree(gpu, LENS_CHI2_IMAGE, 6) ||
                  !derivatives_agree(gpu) || report_of(gpu).failed);
        }
        waitpid(pid, &status, 0);
    }
    return status == 0;
}

TEST(every_barrier_and_stream_wait_is_needed)
{
    struct engine *gpu = open_gpu(0.3, 1 << 20);
    assert_true(derivatives_agree(gpu));
    engine_destroy(gpu);
    assert_true(passes_with(0, false));
    assert_false(passes_with(0, true));
    assert_int_equal(standin_counts.barrier_count, 11);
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
    struct engine *gpu = open_gpu(offload, 1 << 20);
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
                                           &(struct gpu_options){0, -1, 1 << 20, false}, &fault);
    struct gpu_engine *gpu = (struct gpu_engine *)engine;
    assert_true(gpu->launch_seconds > 0 && gpu->usual.block > 0 && gpu->usual.thread > 0);
    const struct {
        double launch, block;
        int rows, on_device;
    } cases[] = {{0, 50, 1, 0}, {0, 50, 6, 0}, {0, 1e-3, 1, 1}, {2, 1e-3, 1, 0}, {0, 1, 6, 4}};
    for (int i = 0; i < COUNT(cases); i++) {
        struct engine_batch batch = {scene.model, {LENS_CHI2_IMAGE}, .rows = cases[i].rows};
        double unit = 1 / lens_chi2_work(scene.model, &batch.options);
        memset(gpu->timings, 0, sizeof gpu->timings);
        gpu->launch_seconds = cases[i].launch;
        gpu->usual = (struct gpu_timing){0, unit, cases[i].block * unit};
        assert_int_equal(gpu_route(gpu, &batch), cases[i].on_device);
        assert_true(rows_agree(engine, LENS_CHI2_IMAGE, cases[i].rows));
        assert_int_equal(report_of(engine).on_host, cases[i].on_device == 0);
    }
    gpu->cpu_rate = gpu->gpu_rate = 1e9;
    gpu->copy_seconds = 0.4;
    assert_near(gpu_offload_share(gpu, 1e9), 0.3, 1e-12);
    engine_destroy(engine);
}

static int reset(__attribute__((unused)) void **state)
{
    standin_reset();
    return 0;
}

/* Enough halos and families that every warp has work, and a last family that shares a prediction.
 */
static void make_scene(void)
{
    struct lens_halo halos[40] = {{81, 0, 0, 0.5, 20, 2, 300, 900, 0, 0}};
    for (int h = 1; h < COUNT(halos); h++)
        halos[h] = (struct lens_halo){
            .profile = 1, .x = 25 * sin(h), .y = 25 * cos(3.0 * h), .v_disp = 20};
    scene = scene_of(halos, COUNT(halos));
    for (int family = 0; family < 33; family++)
        scene_add_family(&scene, 2, (const double[][2]){{2, 26 - 0.1 * family}, {3, 25}},
                         family < 32 ? 1 : 2, 0.5);
    scene_free_cell(&scene, MODEL_HALOS, 0, HALO_V_DISP);
    scene_compile(&scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_repeated_request_allocates_nothing, reset),
        cmocka_unit_test_setup(every_barrier_and_stream_wait_is_needed, reset),
        cmocka_unit_test_setup(a_search_copies_back_only_its_hits, reset),
        cmocka_unit_test_setup(small_work_and_the_tree_go_to_the_cpu, reset),
        cmocka_unit_test_setup(a_device_that_disagrees_fails_the_self_test, reset),
        cmocka_unit_test_setup(the_self_test_misses_no_kernel_and_no_fallback, reset),
        cmocka_unit_test_setup(one_row_and_a_short_recompute_fill_the_device, reset),
        cmocka_unit_test_setup(launches_stay_short_under_a_watchdog, reset),
        cmocka_unit_test_setup(rows_go_where_they_cost_least_and_both_sides_work, reset),
        cmocka_unit_test_setup(models_stay_within_their_budget, reset),
        cmocka_unit_test_setup(short_memory_shrinks_bands, reset),
        cmocka_unit_test_setup(the_cpu_and_three_streams_work_at_once, reset),
        cmocka_unit_test_setup(the_split_moves_away_from_a_slowed_side, reset),
        cmocka_unit_test_setup(a_failure_at_any_call_gives_right_answers_and_no_leak, reset),
    };
    cpu = cpu_engine_new(1, NULL, &fault);
    make_scene();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
