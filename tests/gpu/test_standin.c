/* What only the stand-in can show of the CUDA engine: its launches, its memory and its failures. */
#include "trial.h"

#include "gpu/sample.h"
#include "gpu/self_test.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { IMAGE_PHASES = 7 }; /* the launches of a row by `image`, without tables */

TEST(a_repeated_request_allocates_nothing)
{
    struct engine *gpu = open_gpu(0.3, 1 << 28);
    assert_true(answers_are_right(gpu));
    long allocations = standin_counts.allocations, kernels = standin_counts.kernels;
    assert_true(answers_are_right(gpu) && answers_are_right(gpu));
    assert_int_equal(standin_counts.allocations, allocations);
    assert_int_equal(standin_counts.kernels, 3 * kernels);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 4));
    assert_int_equal(standin_counts.kernels, 3 * kernels + IMAGE_PHASES);
    assert_false(report_of(gpu).failed);
    engine_destroy(gpu);
}

TEST(a_search_copies_back_only_its_hits)
{
    struct engine *gpu = open_gpu(0, 1 << 28);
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
                       &(struct gpu_options){0, -1, 1 << 28, false, ROUTE_TO_CPU}, &fault);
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
    struct engine *gpu = open_gpu(0, 1 << 28);
    assert_false(self_test(gpu, NULL, &fault));
    assert_contains(fault.message, "map, double");
    engine_destroy(gpu);
}

/* In a child, since the kernels after a missing one may read anything. */
static bool self_test_passes(const char *kernel, const char *space, bool all_doubles)
{
    int status = 0;
    pid_t pid = fork();
    if (pid == 0) {
        standin.skip_kernel = kernel;
        standin.skip_space = space;
        close(STDERR_FILENO);
        signal(SIGSEGV, SIG_DFL);
        alarm(120);
        struct gpu_options options = {0, 0, 1 << 28, true, .all_doubles = all_doubles};
        _exit(!self_test(gpu_engine_new(cpu_engine_new(1, NULL, &fault), &options, &fault), NULL,
                         &fault));
    }
    waitpid(pid, &status, 0);
    return status == 0;
}

TEST(the_self_test_misses_no_kernel_of_either_precision)
{
    static const char *const kernels[][2] = {{"select_pixels"},
                                             {"mark_squares"},
                                             {"scatter"},
                                             {"pack"},
                                             {"search"},
                                             {"sum_patches", "f32"},
                                             {"sum_patches", "f64"},
                                             {"sum_scattered", "f32"},
                                             {"sum_scattered", "f64"},
                                             {"sum_by_warps"},
                                             {"sum_fields"},
                                             {"check_rows"},
                                             {"store_halos"},
                                             {"blend_patches"},
                                             {"trace_points"},
                                             {"find_sources"},
                                             {"descend_jointly"},
                                             {"check_hard_families"},
                                             {"predict_images"},
                                             {"locate_items"},
                                             {"score_sources"},
                                             {"total_rows"},
                                             {"respond"},
                                             {"begin_derivatives"},
                                             {"adjoin_positions"},
                                             {"adjoin_sources"},
                                             {"adjoin_points"},
                                             {"begin_gradients"},
                                             {"finish_gradients"},
                                             {"fill_jacobians"},
                                             {"move_chains"}};
    assert_true(self_test_passes(NULL, NULL, false) && self_test_passes(NULL, NULL, true));
    for (int i = 0; i < COUNT(kernels); i++)
        check(!self_test_passes(kernels[i][0], kernels[i][1], false), "it passed without %s",
              kernels[i][0]);
    assert_false(self_test_passes("descend_jointly", NULL, true));
}

TEST(the_self_test_misses_no_fallback)
{
    standin.memory = 1;
    struct engine *gpu = open_gpu(0, 1 << 28);
    assert_false(self_test(gpu, NULL, &fault));
    assert_contains(fault.message, "the CPU answered");
    engine_destroy(gpu);
}

/* The last run loses its device half way. */
TEST(a_trajectory_takes_one_wait_and_gives_the_draws_of_the_cpu)
{
    enum { CHAINS = 3, DRAWS = 3, VALUES = CHAINS * DRAWS * (SAMPLE_PARAMETERS + DRAW_FACTS) };
    struct lens_resident *model = sample_model(SAMPLE_PLAIN, &fault);
    struct cpu_tables *tables = sample_tables(model, cpu, &fault);
    struct engine_batch like = {
        model, {LENS_CHI2_JOINT, .gradient = true}, .rows = 1, .tables = tables};
    struct engine *gpu = open_gpu(0, 1 << 28);
    double exact[VALUES], draws[VALUES];
    int rows = sample_chains(cpu, &like, CHAINS, DRAWS, exact, &fault);
    assert_at_least(rows, 2 * CHAINS * DRAWS);
    for (int run = 0; run < 3; run++) {
        struct standin_counts before = standin_counts;
        standin.fail_after_kernels = run == 2 ? before.kernels + 50 : 0;
        assert_int_equal(sample_chains(gpu, &like, CHAINS, DRAWS, draws, &fault), rows);
        for (int i = 0; i < VALUES; i++)
            assert_near(draws[i], exact[i], 1e-6);
        assert_int_equal(report_of(gpu).failed, run == 2);
        assert_true(run != 1 || (standin_counts.waits == before.waits + 1 &&
                                 standin_counts.copies == before.copies + 2));
    }
    engine_destroy(gpu);
    cpu_tables_destroy(tables);
    lens_resident_destroy(model);
}

TEST(a_batch_that_may_stop_early_takes_one_round)
{
    enum { ROWS = 200 };
    double velocities[ROWS];
    struct lens_row_result results[ROWS] = {{0}};
    for (int i = 0; i < ROWS; i++)
        velocities[i] = 900;
    int done = 0;
    struct engine *gpu = open_gpu(0, 1 << 28);
    struct engine_batch batch = {scene.model, {LENS_CHI2_SOURCE}, velocities, ROWS,
                                 results,     .done = &done};
    must(gpu->ops->chi2(gpu, &batch, &fault), &fault);
    assert_between(done, 1, ROWS - 1);
    assert_true(results[done - 1].chi2 > 0 && results[done].chi2 == 0);
    engine_destroy(gpu);
}

TEST(one_row_and_a_short_recompute_fill_the_device)
{
    struct engine *gpu = open_gpu(0, 1 << 28);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 1));
    assert_at_least(standin_counts.most_blocks, scene.model->image_count / 2.0);
    standin_counts.most_blocks = 0;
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
    assert_int_equal(report_of(gpu).chains, report_of(gpu).threads);
    struct gpu_engine *card = (struct gpu_engine *)gpu;
    card->nominal_rate *= 1.5 / gpu_safe_rows(card, scene.model, LENS_CHI2_IMAGE);
    assert_true(rows_agree(gpu, LENS_CHI2_IMAGE, 2));
    assert_int_equal(standin_counts.kernels, 2 * IMAGE_PHASES);
    struct lens_halo *halos = must_alloc(HALOS, sizeof *halos);
    for (int h = 0; h < HALOS; h++)
        halos[h] = (struct lens_halo){81, 50 + h % 100, h % 77, 0.1, 0, 0.1, 5, 20, 0, 0};
    struct lens_map map = {
        .grid = {2, 1, 0, 1, 0, 0}, LENS_DOUBLE, .halos = halos, .halo_count = HALOS};
    assert_at_most(map_error(gpu, map), 1e-9);
    assert_at_least(standin_counts.kernels, 2 * IMAGE_PHASES + 10);
    struct scene heavy = scene_of(halos, HALOS);
    scene_add_family(&heavy, 2, (const double[][2]){{1, 2}, {3, 4}, {5, 6}, {7, 8}}, 4, 0.5);
    scene_compile(&heavy);
    compute_chi2(gpu, heavy.model, LENS_CHI2_IMAGE, NULL, NULL, NULL);
    assert_true(report_of(gpu).on_host);
    scene_free(&heavy);
    free(halos);
    engine_destroy(gpu);
}

TEST(all_memory_is_counted_and_models_stay_within_the_budget)
{
    struct engine *gpu = open_gpu(0, 1 << 28);
    size_t used[2];
    for (int i = 1; i <= 4; i++) {
        scene_compile(&scene); /* a new model, as far as the engine can tell */
        assert_true(rows_agree(gpu, LENS_CHI2_SOURCE, 2));
        assert_int_equal(report_of(gpu).device_models, lens_min(i, 2));
        used[i > 1] = report_of(gpu).device_bytes;
        /* Two processors, of two threads. */
        assert_int_equal(used[i > 1], standin_counts.bytes + (size_t)4 * STANDIN_STACK);
        if (i == 2)
            ((struct gpu_engine *)gpu)->options.memory_budget = used[1] + (used[1] - used[0]) / 2;
    }
    engine_destroy(gpu);
}

TEST(short_memory_shrinks_bands)
{
    struct lens_map map = small_map(LENS_MIXED);
    map.grid.ny = map.band_rows = 64;
    for (int enough = 0; enough < 2; enough++) {
        standin.memory = enough ? 60000 : 100;
        struct engine *gpu = open_gpu(0.3, 1 << 28);
        assert_at_most(map_error(gpu, map), 1e-4);
        assert_int_equal(report_of(gpu).on_host, !enough);
        assert_true(answers_are_right(gpu) && !report_of(gpu).failed);
        engine_destroy(gpu);
    }
}

TEST(a_failure_at_any_call_gives_right_answers_and_no_leak)
{
    struct engine *gpu = open_gpu(0.3, 1 << 28);
    assert_true(answers_are_right(gpu));
    long calls = standin_counts.calls;
    engine_destroy(gpu);
    assert_at_least(calls, 200);
    for (long call = 1; call <= calls; call++)
        for (int starve = 0; starve <= standin_counts.allocation_failed; starve++) {
            standin_reset();
            standin = (struct standin_controls){
                .devices = 1, .fail_at = call, .starve = starve, .eager = call % 2};
            gpu = open_gpu(0.3, 1 << 28);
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

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_repeated_request_allocates_nothing, reset),
        cmocka_unit_test_setup(a_search_copies_back_only_its_hits, reset),
        cmocka_unit_test_setup(small_work_and_the_tree_go_to_the_cpu, reset),
        cmocka_unit_test_setup(a_device_that_disagrees_fails_the_self_test, reset),
        cmocka_unit_test_setup(the_self_test_misses_no_kernel_of_either_precision, reset),
        cmocka_unit_test_setup(the_self_test_misses_no_fallback, reset),
        cmocka_unit_test_setup(a_trajectory_takes_one_wait_and_gives_the_draws_of_the_cpu, reset),
        cmocka_unit_test_setup(a_batch_that_may_stop_early_takes_one_round, reset),
        cmocka_unit_test_setup(one_row_and_a_short_recompute_fill_the_device, reset),
        cmocka_unit_test_setup(launches_stay_short_under_a_watchdog, reset),
        cmocka_unit_test_setup(all_memory_is_counted_and_models_stay_within_the_budget, reset),
        cmocka_unit_test_setup(short_memory_shrinks_bands, reset),
        cmocka_unit_test_setup(a_failure_at_any_call_gives_right_answers_and_no_leak, reset),
    };
    return cmocka_run_group_tests(tests, make_scene, NULL);
}
