/* The tree method against the direct double sum, on every pixel. */
#include "support/check.h"

#include "support/scene.h"

#include <stdlib.h>

static struct engine *engine;

static struct lens_map tree_of(const struct lens_halo *halos, int count, struct lens_grid grid,
                               double tolerance)
{
    return (struct lens_map){.grid = grid,
                             .summation = LENS_TREE,
                             .tolerance = tolerance,
                             .halos = halos,
                             .halo_count = count};
}

/* Returns how many of the maps really used the tree. */
static int sweep(const struct lens_halo *halos, int count, struct lens_grid grid)
{
    static const double tolerances[] = {1e-2, 1e-4, 1e-5, 1e-7, 1e-9};
    struct whole_map exact = compute_map(
        engine,
        (struct lens_map){
            .grid = grid, .precision = LENS_DOUBLE, .halos = halos, .halo_count = count},
        NULL);
    int used = 0;
    for (int i = 0; i < COUNT(tolerances); i++) {
        struct whole_map tree =
            compute_map(engine, tree_of(halos, count, grid, tolerances[i]), NULL);
        assert_at_most(largest_difference(&tree, &exact), tolerances[i]);
        used += tree.used_tree;
        whole_map_free(&tree);
    }
    whole_map_free(&exact);
    return used;
}

static void sweep_file(const char *path)
{
    struct scene scene = scene_read(path, NULL);
    assert_int_equal(
        sweep(scene.halos, scene.count, (struct lens_grid){515, 450, -60, 60, -50, 55}), 5);
    assert_int_equal(sweep(scene.halos, scene.count, (struct lens_grid){400, 400, -6, 6, -6, 6}),
                     5);
    scene_free(&scene);
}

TEST(the_papers_cluster)
{
    sweep_file(EXAMPLES "paper-cluster.par");
}

TEST(published_models)
{
    if (!published("") || SANITIZED)
        skip();
    sweep_file(published("abell2744/best.par"));
    sweep_file(published("abell-s1063/best.par"));
    sweep_file(published("smacs0723/best.par"));
}

TEST(random_clusters_on_awkward_grids)
{
    static const struct lens_grid grids[] = {
        {385, 387, -30, 30, -30, 30}, {513, 300, -3000, 3000, -2000, 2000},
        {3001, 67, -45, 45, 0, 2},    {65, 3000, 1, 2, -23, 23},
        {700, 300, -40, 40, -4, 4},   {400, 400, 60, 90, -15, 15},
        {5000, 1, -30, 30, 0, 0},     {2, 2, -1, 1, -1, 1}};
    uint64_t seed = 17;
    int used = 0;
    for (int i = 0; i < 2 * COUNT(grids); i++) {
        struct lens_halo halos[24];
        for (int h = 0; h < COUNT(halos); h++)
            halos[h] = random_halo(&seed, 45, 0.95);
        halos[0].ellipticity = halos[1].ellipticity = 0.95;
        halos[2] =
            (struct lens_halo){.profile = 14, .gamma = 0.1, .kappa = 0.02, .angle = 10.0 * i};
        used += sweep(halos, COUNT(halos), grids[i / 2]);
    }
    assert_at_least(used, 45);
}

/* Identical halos add their errors with one sign. Pixels are 1/8 arcsec, and boxes end at -1/16. */
TEST(hundreds_in_one_spot_on_a_corner_of_boxes)
{
    static const double profiles[] = {1, 81, 12};
    struct lens_halo halos[200];
    for (int i = 0; i < COUNT(profiles); i++) {
        for (int h = 0; h < COUNT(halos); h++)
            halos[h] = (struct lens_halo){
                profiles[i], -0.0625, -0.0625, 0.95 * (i > 0), 30, i == 2 ? 3 : 0, 2, 80, 0, 0};
        assert_int_equal(sweep(halos, COUNT(halos), (struct lens_grid){417, 417, -32, 20, -32, 20}),
                         5);
    }
}

/* A lone halo has the whole tolerance to itself, so nothing hides a weak rule for "far". */
TEST(one_strong_halo_in_every_orientation)
{
    uint64_t seed = 2;
    int used = 0;
    for (int i = 0; i < 16; i++) {
        struct lens_halo halos[3] = {random_halo(&seed, 20, 0.95)};
        halos[0].v_disp = 900;
        halos[0].ellipticity = i % 2 ? 0.95 : halos[0].ellipticity;
        halos[1] = halos[2] = halos[0];
        used += sweep(halos, 3, (struct lens_grid){512, 512, -25, 25, -25, 25});
    }
    assert_at_least(used, 40);
}

TEST(every_other_profile)
{
    static const struct lens_halo halos[] = {{0, 3, -4, .v_disp = 900},
                                             {201, 3, -4, .core = 0.5, .kappa = -3},
                                             {7, 3.01, -4, .core = 8},
                                             {13, 3, -4, 0.3, 30, 2, 0, 0, 0.3, 5},
                                             {13, 3, -4, 0, 0, 6, 0, 0, 0.6, 2},
                                             {13, 3, -4, 0.6, 45, 5, 0, 0, 9, 1},
                                             {112, 3, -4, 0.5, 70, 9, 0, 1500, 2},
                                             {112, 3, -4, 0, 0, 3, 0, 1500, 0.1}};
    for (int i = 0; i < COUNT(halos); i++) {
        struct lens_halo many[12] = {{9, .kappa = 0.1}};
        int count = i < 3 ? COUNT(many) : 2, side = i < 3 ? 400 : 250;
        for (int h = 1; h < count; h++)
            many[h] = halos[i];
        assert_at_least(sweep(many, count, (struct lens_grid){side, side, -25, 25, -25, 25}), 2);
    }
}

/* Their error is that of the gradient, over the size of the smallest box. */
TEST(second_derivatives)
{
    struct scene scene = scene_read(EXAMPLES "cluster/truth.par", NULL);
    struct lens_map map = {.grid = {451, 401, -45, 45, -40, 40},
                           .derivatives = true,
                           .halos = scene.halos,
                           .halo_count = scene.count};
    struct whole_map exact = compute_map(engine, map, NULL);
    map.summation = LENS_TREE;
    for (int i = 0; i < 3; i++) {
        map.tolerance = pow(1e-3, 1 + i);
        struct whole_map tree = compute_map(engine, map, NULL);
        assert_true(tree.used_tree);
        for (size_t at = 0; at < 5 * exact.pixels; at++)
            assert_near(tree.values[at], exact.values[at],
                        map.tolerance / (at < 2 * exact.pixels ? 1 : 8 * 0.2));
        whole_map_free(&tree);
    }
    whole_map_free(&exact);
    scene_free(&scene);
}

/* Along its major axis such a halo has branch points well inside those of its square root. */
TEST(an_elongated_halo_along_oblong_pixels)
{
    struct lens_halo halos[30];
    for (int h = 0; h < COUNT(halos); h++)
        halos[h] = (struct lens_halo){8, -12.3, -30.6, 0.95, 90, 0.04, 0, 150, 0, 0};
    assert_at_least(sweep(halos, COUNT(halos), (struct lens_grid){400, 400, -30, 30, -240, 240}),
                    4);
}

TEST(bands_threads_and_instruction_sets)
{
    struct scene scene = scene_read(EXAMPLES "cluster/truth.par", NULL);
    struct lens_map map =
        tree_of(scene.halos, scene.count, (struct lens_grid){333, 301, -50, 50, -45, 45}, 1e-6);
    struct whole_map whole = compute_map(engine, map, NULL);
    assert_true(whole.used_tree);
    static const char *const sets[] = {NULL, NULL, NULL, "avx2", "baseline"};
    for (int i = 0; i < COUNT(sets); i++) {
        struct fault fault;
        struct engine *other = cpu_engine_new(1 + i, sets[i], &fault);
        if (!other)
            continue;
        map.band_rows = (int[]){1, 7, 100, 33, 64}[i];
        struct whole_map banded = compute_map(other, map, NULL);
        assert_at_most(largest_difference(&whole, &banded), sets[i] ? 1e-11 : 0);
        whole_map_free(&banded);
        engine_destroy(other);
    }
    whole_map_free(&whole);
    scene_free(&scene);
}

TEST(a_tolerance_that_floats_cannot_meet_is_refused)
{
    struct scene scene = scene_read(EXAMPLES "cluster/truth.par", NULL);
    struct fault fault;
    for (int size = 4; size <= 400; size *= 100) {
        struct lens_map map = tree_of(scene.halos, scene.count,
                                      (struct lens_grid){size, size, -50, 50, -50, 50}, 1e-5);
        struct whole_map exact = compute_map(engine,
                                             (struct lens_map){.grid = map.grid,
                                                               .precision = LENS_DOUBLE,
                                                               .halos = map.halos,
                                                               .halo_count = map.halo_count},
                                             NULL);
        map.float_output = true;
        struct whole_map met = compute_map(engine, map, NULL);
        assert_at_most(largest_difference(&met, &exact), 1e-5);
        assert_int_equal(met.used_tree, size == 400);
        map.tolerance = 1e-7;
        struct whole_map refused = compute_map(engine, map, &fault);
        assert_int_equal(fault.code, FAULT_TOLERANCE);
        assert_contains(fault.message, "f32");
        map.tolerance = 1e-10;
        assert_false(lens_map_check(&map, &fault));
        whole_map_free(&exact);
        whole_map_free(&met);
        whole_map_free(&refused);
    }
    scene_free(&scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_papers_cluster),
        cmocka_unit_test(published_models),
        cmocka_unit_test(random_clusters_on_awkward_grids),
        cmocka_unit_test(hundreds_in_one_spot_on_a_corner_of_boxes),
        cmocka_unit_test(one_strong_halo_in_every_orientation),
        cmocka_unit_test(every_other_profile),
        cmocka_unit_test(second_derivatives),
        cmocka_unit_test(an_elongated_halo_along_oblong_pixels),
        cmocka_unit_test(bands_threads_and_instruction_sets),
        cmocka_unit_test(a_tolerance_that_floats_cannot_meet_is_refused),
    };
    struct fault fault;
    engine = cpu_engine_new(2, NULL, &fault);
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    engine_destroy(engine);
    return failures;
}
