/* What only the stand-in can show of the CUDA engine: its launches, its memory and its failures. */
#include "trial.h"

#include "gpu/self_test.h"

#include <stdlib.h>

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

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_repeated_request_allocates_nothing, reset),
        cmocka_unit_test_setup(a_search_copies_back_only_its_hits, reset),
        cmocka_unit_test_setup(small_work_and_the_tree_go_to_the_cpu, reset),
        cmocka_unit_test_setup(a_device_that_disagrees_fails_the_self_test, reset),
        cmocka_unit_test_setup(the_self_test_misses_no_kernel_and_no_fallback, reset),
        cmocka_unit_test_setup(one_row_and_a_short_recompute_fill_the_device, reset),
        cmocka_unit_test_setup(launches_stay_short_under_a_watchdog, reset),
        cmocka_unit_test_setup(models_stay_within_their_budget, reset),
        cmocka_unit_test_setup(short_memory_shrinks_bands, reset),
        cmocka_unit_test_setup(a_failure_at_any_call_gives_right_answers_and_no_leak, reset),
    };
    return cmocka_run_group_tests(tests, make_scene, NULL);
}
