/* Mixed precision: what each set of criteria selects, and the promise that all of them keep. */
#include "engine/suite.h"

#include "lens/maps/rounding.h"

static double error_at(const struct whole_map *a, const struct whole_map *b, size_t i)
{
    return hypot(a->values[i] - b->values[i], a->values[a->pixels + i] - b->values[a->pixels + i]);
}

/* The smaller singular value of the lens mapping, from the analytic second derivatives. */
static double least_stretch(const struct whole_map *exact, size_t i, double k)
{
    const double *kappa = exact->values + 2 * exact->pixels + i;
    return fabs(fabs(1 - k * *kappa) - k * hypot(kappa[exact->pixels], kappa[2 * exact->pixels]));
}

static double most_of_bound;

/* Asserts the promise, and the bound behind it, at every pixel. Returns how many were recomputed.
 */
static size_t check_promise(struct lens_map map)
{
    const struct lens_grid *grid = &map.grid;
    struct whole_map mixed = compute_map(engine, map, NULL);
    struct lens_plan *plan = lens_plan_new(&map);
    map.precision = LENS_DOUBLE;
    map.derivatives = true;
    struct whole_map exact = compute_map(&engine->host->base, map, NULL);
    double pixel = fmin(lens_grid_step_x(grid), lens_grid_step_y(grid));
    struct lens_window whole = {0, grid->ny, 0, grid->nx};
    struct lens_lattice patches = lens_criteria_patches(whole);
    for (int p = 0; p < patches.count; p++) {
        struct lens_window patch = lens_lattice_patch(&patches, p);
        struct lens_window part = lens_window_overlap(patch, whole);
        double bound = lens_rounding_bound(plan, patch);
        for (int at = 0; at < part.rows * part.columns; at++) {
            int row = part.row + at / part.columns, column = part.column + at % part.columns;
            size_t i = (size_t)row * grid->nx + column;
            double error = error_at(&mixed, &exact, i);
            assert_at_most(error, mixed.mask[i] ? 1e-9 : fmin(bound + 1e-9, LENS_SINGLE_ERROR));
            most_of_bound = fmax(most_of_bound, error / (bound + 1e-9));
            for (int e = 0; !mixed.mask[i] && e < plan->map.efficiency_count; e++) {
                double k = plan->map.efficiencies[e];
                /* The bound itself, and not only this error, must survive being magnified. */
                assert_at_most(k * bound / least_stretch(&exact, i, k), pixel / 4);
            }
        }
    }
    lens_plan_destroy(plan);
    whole_map_free(&exact);
    whole_map_free(&mixed);
    return mixed.recomputed;
}

/* Every second cluster has one awkward trait. */
static void make_awkward(struct lens_halo *halo, int trait, int index, uint64_t *seed)
{
    if (trait == 1)
        halo->ellipticity = uniform(seed, 0.9, 0.999);
    if (trait == 3 && halo->profile != 12)
        halo->core = 0;
    if (trait == 5) /* alike and together, so that their roundings agree */
        *halo = (struct lens_halo){index % 2 ? 81 : 1, 0.3, -0.2, 0.3, 45, 0.01, 40, 90, 0, 0};
    if (trait == 7)
        halo->cut = halo->core * 1.001 + 1e-4;
    if (trait == 9 && index > 0)
        *halo = (struct lens_halo){1, halo->x, halo->y, 0.5, halo->angle, .v_disp = 20};
    if (trait == 11)
        halo->v_disp = index < 3 ? 2500 : halo->v_disp;
    if (trait == 13)
        halo->ellipticity = index % 2 ? 0 : 1e-7;
}

TEST(the_bound_and_the_promise_hold_on_random_and_awkward_clusters)
{
    enum { MOST = 150 };
    static const double efficiencies[] = {0.35, 0.8, 2.5};
    uint64_t seed = 21;
    double pixels = 0, recomputed = 0;
    for (int i = 0; i < (thinning > 1 ? 28 : 280); i++) {
        struct lens_halo halos[MOST];
        int count = i % 5 == 0 ? MOST / (thinning > 1 ? 3 : 1) : 1 + i % 9;
        double origin = i % 4 == 3 ? 9e4 : 0;
        for (int h = 0; h < count; h++) {
            halos[h] = random_halo(&seed, 15, 0.8);
            halos[h].v_disp = h < 2 ? uniform(&seed, 500, 1300) : uniform(&seed, 10, 250);
            make_awkward(&halos[h], i % 14, h, &seed);
            halos[h].x += origin;
        }
        int nx = 150, ny = thinning > 1 ? 12 : 70;
        double step = 0.003 * pow(150, uniform(&seed, 0, 1)), tall = i % 6 ? step : 1.7 * step;
        /* Some grids have a pixel on a centre, and some a hair from one. */
        double x = halos[0].x - 70 * step + (i % 3 ? i % 3 * 1e-7 : uniform(&seed, -25, 25));
        double y = halos[0].y - 5 * tall;
        struct lens_map map = map_of(
            halos, count,
            (struct lens_grid){nx, ny, x, x + (nx - 1) * step, y, y + (ny - 1) * tall}, LENS_MIXED);
        map.efficiencies = efficiencies;
        map.efficiency_count = i % 4;
        recomputed += (double)check_promise(map);
        pixels += nx * ny;
    }
    print_message("the largest error was %.2f of its bound, with %.0f%% recomputed\n",
                  most_of_bound, 100 * recomputed / pixels);
    assert_at_most(recomputed, 0.5 * pixels);
    assert_at_least(most_of_bound, 0.05);
}

TEST(squares_are_as_small_as_the_bound_allows)
{
    struct lens_halo halo = {.profile = 81, .x = 0.01, .y = 0.01, .cut = 9, .v_disp = 12};
    struct lens_map map = map_of(&halo, 1, window_at(-0.9, -0.9, 60, 60), LENS_MIXED);
    assert_int_equal(check_promise(map), 4 * 4);
    halo.core = 0.05;
    assert_int_equal(check_promise(map), 0);
}

/* Returns the largest magnification in the window. */
static double check_window(const struct scene *scene, struct lens_grid grid)
{
    struct lens_map map = map_of(scene->halos, scene->count, grid, LENS_DOUBLE);
    struct whole_map exact = compute_map(engine, map, NULL);
    assert_at_most(error_of(&exact, &map, 97), 1e-9);
    map.precision = LENS_MIXED;
    map.band_rows = 3;
    map.criteria = LENS_BY_ALL;
    struct whole_map mixed = compute_map(engine, map, NULL);
    double most = 0;
    size_t masked = 0;
    for (size_t i = 0; i < exact.pixels; i++) {
        double error = hypot(mixed.values[i] - exact.values[i],
                             mixed.values[exact.pixels + i] - exact.values[exact.pixels + i]);
        assert_at_most(error, mixed.mask[i] ? 1e-9 : LENS_SINGLE_ERROR);
        masked += mixed.mask[i];
        if (i % grid.nx == 0 || i < (size_t)grid.nx)
            continue;
        double magnification = axis_magnification(&exact, i, grid.nx, PIXEL);
        assert_at_most(error * magnification, PIXEL / 4);
        check(mixed.mask[i] || magnification < 3.3, "magnification %g was left in single",
              magnification);
        most = fmax(most, magnification);
    }
    assert_int_equal(mixed.recomputed, masked);
    map.criteria = LENS_BY_BOUND;
    assert_at_most(check_promise(map), 0.5 * masked);
    whole_map_free(&exact);
    whole_map_free(&mixed);
    return most;
}

/* A strip from a main centre out across the critical line, and a window around a galaxy. */
static void check_cluster(const struct scene *scene, int galaxy)
{
    const struct lens_halo *halos = scene->halos;
    assert_at_least(check_window(scene, window_at(halos[0].x - 1, halos[0].y - 0.09, 1700, 7)),
                    100);
    check_window(scene, window_at(halos[galaxy].x - 0.6, halos[galaxy].y - 0.45, 45, 31));
}

TEST(mixed_precision_on_the_papers_cluster)
{
    struct scene scene = scene_read(EXAMPLES "paper-cluster.par", NULL);
    check_cluster(&scene, 2);
    scene_free(&scene);
}

TEST(mixed_precision_on_abell_2744)
{
    if (!published(""))
        skip();
    struct scene scene = scene_read(published("abell2744/best.par"), NULL);
    check_cluster(&scene, 40);
    scene_free(&scene);
}

/* Beside a member, a critical line can pass through a pixel that no one-sided difference shows. */
TEST(the_promise_holds_in_the_cores_of_the_published_clusters)
{
    static const char *const files[] = {"abell2744/best.par", "abell-s1063/best.par"};
    if (!published(""))
        skip();
    for (int i = 0; i < COUNT(files); i++) {
        struct scene scene = scene_read(published(files[i]), NULL);
        int side = thinning > 1 ? 60 : 400;
        check_promise(map_of(scene.halos, scene.count,
                             (struct lens_grid){side, side, -25, 25, -25, 25}, LENS_MIXED));
        scene_free(&scene);
    }
}

TEST(main_halos_stay_in_floats_where_doubles_cost_more_than_they_save)
{
    struct scene scene = scene_read(EXAMPLES "paper-cluster.par", NULL);
    struct lens_map map = map_of(scene.halos, scene.count, window_at(0, 0, 100, 8), LENS_MIXED);
    int in_doubles[3];
    for (int i = 0; i < 3; i++) {
        map.double_penalty = (const double[]){0, 1, 100}[i];
        struct lens_plan *plan = lens_plan_new(&map);
        in_doubles[i] = lens_set_size(&plan->fine);
        lens_plan_destroy(plan);
    }
    assert_true(in_doubles[0] > 0 && in_doubles[1] == in_doubles[0] && in_doubles[2] == 0);
    check_promise(map);
    scene_free(&scene);
}

static size_t recomputed_with(struct lens_map map, bool paper_only, double k)
{
    map.criteria = paper_only ? LENS_BY_PAPER : LENS_BY_ALL;
    map.efficiencies = &k;
    map.efficiency_count = 1;
    struct whole_map result = compute_map(engine, map, NULL);
    size_t count = result.recomputed;
    whole_map_free(&result);
    return count;
}

/* A uniform shear makes the differences exact, so each test can be reached by itself. */
TEST(each_criterion_selects)
{
    struct lens_halo sheet = {.profile = 14, .kappa = 0.4, .gamma = 0.4};
    struct lens_map map = map_of(&sheet, 1, window_at(3, 4, 10, 10), LENS_MIXED);
    assert_int_equal(recomputed_with(map, true, 1), 100); /* delta 1 */
    assert_int_equal(recomputed_with(map, false, 0.5), 0);
    sheet.angle = 90;
    assert_int_equal(recomputed_with(map, true, 1), 100); /* delta 2 */
    sheet = (struct lens_halo){.profile = 14, .gamma = 0.4, .angle = 45};
    assert_int_equal(recomputed_with(map, true, 1), 100); /* delta 3 and 4 */
    sheet = (struct lens_halo){.profile = 14, .kappa = 0.6, .gamma = 0.3, .angle = 45};
    assert_int_equal(recomputed_with(map, true, 1), 0); /* magnified ten times along a diagonal */
    assert_int_equal(recomputed_with(map, false, 1), 100);
    map.grid = (struct lens_grid){10, 10, 0, 0.08, 0, 0.08}; /* pixels under 4E */
    assert_int_equal(recomputed_with(map, true, 0.01), 100);
}

TEST(squares_have_the_papers_sizes)
{
    struct lens_halo halo = {.profile = 1, .x = 0.01, .y = 0.01, .v_disp = 12};
    assert_int_equal(
        recomputed_with(map_of(&halo, 1, window_at(-0.9, -0.9, 60, 60), LENS_MIXED), false, 1e-6),
        20 * 20);
    halo.v_disp = 300;
    assert_int_equal(
        recomputed_with(map_of(&halo, 1, window_at(-7.5, 0, 500, 2), LENS_MIXED), false, 1e-6),
        400 * 2);
}

int test_mixed(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_bound_and_the_promise_hold_on_random_and_awkward_clusters),
        cmocka_unit_test(squares_are_as_small_as_the_bound_allows),
        cmocka_unit_test(mixed_precision_on_the_papers_cluster),
        cmocka_unit_test(mixed_precision_on_abell_2744),
        cmocka_unit_test(the_promise_holds_in_the_cores_of_the_published_clusters),
        cmocka_unit_test(main_halos_stay_in_floats_where_doubles_cost_more_than_they_save),
        cmocka_unit_test(each_criterion_selects),
        cmocka_unit_test(squares_have_the_papers_sizes),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
