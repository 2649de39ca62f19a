/* Gradients on grids and at points, against LENSTOOL's values and the literature's formulas. */
#include "engine/suite.h"

#include "base/text.h"
#include "cpu/cpu_engine.h"

#include <stdio.h>
#include <stdlib.h>

#define PROFILES LENSD_SOURCE_DIR "/tests/data/profiles/"

static void at_points(const struct lens_halo *halos, int count, int precision, bool derivatives,
                      const struct engine_points *points)
{
    struct fault fault;
    struct lens_map map = {
        .precision = precision, .derivatives = derivatives, .halos = halos, .halo_count = count};
    struct lens_plan *plan = lens_plan_for_points(&map);
    must(engine->ops->points(engine, plan, points, &fault), &fault);
    lens_plan_destroy(plan);
}

static void check_all_precisions(const struct lens_halo *halos, int count, struct lens_grid grid)
{
    for (int precision = 0; precision < 3; precision++) {
        struct lens_map map = map_of(halos, count, grid, precision);
        struct whole_map result = compute_map(engine, map, NULL);
        double error = error_of(&result, &map, 1);
        check(error <= (precision == LENS_DOUBLE ? 1e-9 : LENS_SINGLE_ERROR),
              "error %g in precision %d: profile %g, ellipticity %g, core %g, %d x %d", error,
              precision, halos->profile, halos->ellipticity, halos->core, grid.nx, grid.ny);
        whole_map_free(&result);
    }
}

/* Its constants are rounded, and in the second file more so. King and the power law are not ours.
 */
static int check_lenstool_values(const char *file, double relative)
{
    struct text text;
    struct fault fault;
    int checked = 0;
    must(text_open(&text, file, 1 << 20, &fault), &fault);
    for (char *line, *words[5]; (line = text_next_line(&text));) {
        if (text_split(text_without_remark(line), words, 5) != 5 ||
            strstr("king power-law", words[0]))
            continue;
        char path[512];
        double v[4], g[2];
        snprintf(path, sizeof path, PROFILES "%s.par", words[0]);
        for (int i = 0; i < 4; i++)
            assert_true(text_is_number(words[i + 1], &v[i]));
        struct scene scene = scene_read(path, NULL);
        double tolerance = strcmp(words[0], "nfw-m200") == 0 ? 5e-4 * hypot(v[2], v[3]) : 5e-5;
        if (relative > 0)
            tolerance = (strcmp(words[0], "point") == 0 ? 2e-3 : relative) * hypot(v[2], v[3]);
        at_points(scene.halos, 1, LENS_DOUBLE, false, &(struct engine_points){v, 1, g});
        assert_near(g[0], v[2], tolerance);
        assert_near(g[1], v[3], tolerance);
        at_points(scene.halos, 1, LENS_SINGLE, false, &(struct engine_points){v, 1, g});
        assert_at_most(hypot(g[0] - v[2], g[1] - v[3]), tolerance + LENS_SINGLE_ERROR);
        scene_free(&scene);
        checked++;
    }
    text_close(&text);
    return checked;
}

TEST(lenstool_values_are_reproduced)
{
    assert_int_equal(check_lenstool_values(PROFILES "expected.txt", 0), 180);
    assert_int_equal(check_lenstool_values(PROFILES "expected-more.txt", 3e-4), 96);
}

TEST(a_round_sie_deflects_by_its_einstein_radius)
{
    struct lens_halo halo = {.profile = 1, .x = 1, .y = -2, .v_disp = 1000};
    double xy[] = {4, 2, 1, -2}, g[4], b0 = 4 * 648000 * pow(1000 / 299792.458, 2);
    at_points(&halo, 1, LENS_DOUBLE, false, &(struct engine_points){xy, 2, g});
    assert_near(g[0], 0.6 * b0, 1e-12);
    assert_near(g[1], 0.8 * b0, 1e-12);
    assert_true(g[2] == 0 && g[3] == 0);
}

/* Each grid has a pixel exactly on the centre. */
TEST(awkward_halos_are_right_in_every_precision)
{
    static const double profiles[] = {1, 8, 81, 12, 14},
                        ellipticities[] = {0, 1e-8, 1e-5, 0.4, 0.95};
    static const double radii[][2] = {{0, 20}, {0.05, 3}, {12, 300}, {149.2, 149.8}};
    for (int i = 0; i < 5 * 5 * 4; i++) {
        double origin = i % 2 ? 1000 : 0, reach = i % 3 ? 64 : 0.5;
        struct lens_halo halo = {profiles[i / 20],
                                 origin,
                                 -origin,
                                 ellipticities[i / 4 % 5],
                                 546.3,
                                 radii[i % 4][0],
                                 radii[i % 4][1],
                                 1100,
                                 0.1,
                                 0.05};
        if (halo.profile == 12 && halo.core == 0)
            halo.core = 32;
        check_all_precisions(&halo, 1,
                             (struct lens_grid){17, 9, origin - reach, origin + reach,
                                                -origin - reach, -origin + reach});
    }
}

/* The complex logarithm is 0/0 at u = 0, v = 2 sqrt(epsilon) core, where the field is smooth. */
TEST(the_removable_point_is_smooth)
{
    struct lens_halo halo = {.profile = 8, .ellipticity = 0.6, .core = 5, .v_disp = 900};
    double v = 2 * sqrt(1.0 / 3) * 5, xy[] = {0, v}, g[2], above[2], below[2];
    at_points(&halo, 1, LENS_DOUBLE, false, &(struct engine_points){xy, 1, g});
    reference_gradient(&halo, 1, 0, v + 1e-5, above);
    reference_gradient(&halo, 1, 0, v - 1e-5, below);
    assert_near(g[0], 0, 1e-12);
    assert_near(g[1], (above[1] + below[1]) / 2, 1e-9);
}

TEST(random_halos_and_odd_sizes)
{
    static const int sizes[][2] = {{1, 1},   {1, 37},  {33, 1},   {2, 2},
                                   {127, 3}, {128, 2}, {129, 17}, {261, 5}};
    uint64_t seed = 11;
    for (int i = 0; i < COUNT(sizes); i++) {
        struct lens_halo halos[6];
        for (int h = 0; h < COUNT(halos); h++)
            halos[h] = random_halo(&seed, 30, 0.95);
        check_all_precisions(halos, COUNT(halos),
                             (struct lens_grid){sizes[i][0], sizes[i][1], -41, 38, -7, 29});
    }
}

/* One row of patches runs from a dPIE's centre to well past where it takes its shorter formula. */
TEST(distant_galaxies_are_right)
{
    uint64_t seed = 5;
    for (int i = 0; i < 24; i++) {
        struct lens_halo halo = random_halo(&seed, 0.1, i % 2 ? 0.95 : 0.05);
        halo.profile = 81;
        halo.v_disp = 500;
        double reach = halo.cut * uniform(&seed, 2, 40);
        check_all_precisions(&halo, 1, (struct lens_grid){1024, 1, 0, fmin(reach, 1e4), 0.2, 0.2});
    }
}

TEST(second_derivatives_match_finite_differences)
{
    uint64_t seed = 3;
    for (int i = 0; i < 200; i++) {
        struct lens_halo halo = random_halo(&seed, 5, 0.95);
        if (i % 10 == 0)
            halo = (struct lens_halo){.profile = 14, .angle = 7.0 * i, .gamma = 0.2, .kappa = -0.1};
        double xy[] = {uniform(&seed, 6, 30), uniform(&seed, -30, 30)}, f[5], g[4][2], h = 1e-4;
        if (i % 10 == 1) { /* across the scale radius, where the NFW's formulas meet */
            halo = (struct lens_halo){.profile = 12, .core = 20, .v_disp = 900};
            xy[0] = 20 + (i - 101) * 2e-3;
            xy[1] = 0;
        }
        at_points(&halo, 1, LENS_DOUBLE, true, &(struct engine_points){xy, 1, f});
        for (int side = 0; side < 4; side++)
            reference_gradient(&halo, 1, xy[0] + (side == 0) * h - (side == 1) * h,
                               xy[1] + (side == 2) * h - (side == 3) * h, g[side]);
        assert_near(f[2] + f[3], (g[0][0] - g[1][0]) / (2 * h), 1e-7);
        assert_near(f[2] - f[3], (g[2][1] - g[3][1]) / (2 * h), 1e-7);
        assert_near(f[4], (g[2][0] - g[3][0]) / (2 * h), 1e-7);
    }
}

TEST(maps_of_second_derivatives_are_the_cpus_at_points)
{
    enum { NX = 131, NY = 7 };
    uint64_t seed = 4;
    struct lens_halo halos[9];
    for (int h = 0; h < COUNT(halos); h++)
        halos[h] = random_halo(&seed, 20, 0.8);
    struct lens_map map =
        map_of(halos, COUNT(halos), (struct lens_grid){NX, NY, -25, 25, -9, 9}, LENS_MIXED);
    map.derivatives = true;
    map.band_rows = 3;
    struct whole_map whole = compute_map(engine, map, NULL);
    struct lens_plan *plan = lens_plan_new(&map);
    for (size_t i = 0; i < whole.pixels; i++) {
        double xy[] = {plan->x[i % NX], plan->y[i / NX]}, field[5];
        cpu_points(engine->host, plan, LENS_DOUBLE, true, &(struct engine_points){xy, 1, field});
        for (int plane = 0; plane < 5; plane++)
            assert_near(whole.values[plane * whole.pixels + i], field[plane], 1e-10);
    }
    lens_plan_destroy(plan);
    whole_map_free(&whole);
}

TEST(bands_and_floats_change_no_value)
{
    uint64_t seed = 8;
    struct lens_halo halos[12];
    for (int h = 0; h < COUNT(halos); h++)
        halos[h] = random_halo(&seed, 20, 0.8);
    for (int precision = 0; precision < 3; precision++) {
        struct lens_map map =
            map_of(halos, COUNT(halos), (struct lens_grid){150, 41, -25, 25, -9, 9}, precision);
        struct whole_map whole = compute_map(engine, map, NULL);
        map.band_rows = 5;
        struct whole_map banded = compute_map(engine, map, NULL);
        /* Beside a GPU, which side recomputes a pixel changes it by rounding. */
        assert_at_most(largest_difference(&whole, &banded),
                       &engine->host->base == engine ? 0 : 1e-11);
        assert_memory_equal(whole.mask, banded.mask, whole.pixels);
        map.float_output = true;
        struct whole_map floats = compute_map(engine, map, NULL);
        for (size_t i = 0; i < 2 * whole.pixels; i++)
            assert_near(floats.values[i], whole.values[i], 6e-8 * fabs(whole.values[i]) + 1e-11);
        whole_map_free(&whole);
        whole_map_free(&banded);
        whole_map_free(&floats);
    }
}

/* Each term is below a float sum's last place, and together they are far above E. */
TEST(very_many_faint_halos_are_not_swallowed)
{
    int count = 100000 / (thinning > 1 ? 10 : 1);
    struct lens_halo *halos = must_alloc(count, sizeof *halos);
    for (int h = 0; h < count; h++)
        halos[h] =
            (struct lens_halo){.profile = 8, .x = -50, .y = h % 7, .v_disp = h ? 0.15 : 1200};
    check_all_precisions(halos, count, window_at(1, 1, 2, 2));
    free(halos);
}

TEST(a_halo_too_strong_for_floats_is_summed_in_doubles)
{
    struct lens_halo halos[] = {{81, 0, 0, 0.99, 30, 2, 5000, 29000, 0, 0},
                                {1, 3, 3, 0.2, 0, 0, 0, 200, 0, 0}};
    check_all_precisions(halos, 2, window_at(40, 40, 30, 5));
}

TEST(a_row_too_heavy_for_one_slice_is_split)
{
    struct lens_halo halo = {.profile = 1, .v_disp = 700};
    struct lens_map map = map_of(&halo, 1, window_at(-6, 12, 300, 2), LENS_MIXED);
    struct whole_map whole = compute_map(engine, map, NULL);
    struct lens_plan *plan = lens_plan_new(&map);
    plan->band_rows = 1;
    plan->band_columns = LENS_PATCH_COLUMNS;
    double values[2 * LENS_PATCH_COLUMNS];
    int bands = 0;
    struct fault fault;
    for (struct engine_band band = {.window = lens_plan_band(plan, 0, 0), .values = values};
         band.window.rows > 0; band.window = lens_plan_next(plan, band.window), bands++) {
        must(engine->ops->map(engine, plan, &band, &fault), &fault);
        for (int i = 0; i < band.window.columns; i++)
            assert_near(values[i], whole.values[band.window.row * 300 + band.window.column + i],
                        1e-5);
    }
    assert_int_equal(bands, 6);
    lens_plan_destroy(plan);
    whole_map_free(&whole);
}

int test_maps(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lenstool_values_are_reproduced),
        cmocka_unit_test(a_round_sie_deflects_by_its_einstein_radius),
        cmocka_unit_test(awkward_halos_are_right_in_every_precision),
        cmocka_unit_test(the_removable_point_is_smooth),
        cmocka_unit_test(random_halos_and_odd_sizes),
        cmocka_unit_test(distant_galaxies_are_right),
        cmocka_unit_test(second_derivatives_match_finite_differences),
        cmocka_unit_test(maps_of_second_derivatives_are_the_cpus_at_points),
        cmocka_unit_test(bands_and_floats_change_no_value),
        cmocka_unit_test(very_many_faint_halos_are_not_swallowed),
        cmocka_unit_test(a_halo_too_strong_for_floats_is_summed_in_doubles),
        cmocka_unit_test(a_row_too_heavy_for_one_slice_is_split),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
