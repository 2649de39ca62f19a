/* All images of a source: at folds, beside galaxies, and never on a singular centre. */
#include "support/check.h"

#include "support/reference.h"
#include "support/scene.h"

static struct engine *engine;
static struct found_image images[FINDER_MAX_IMAGES];

/* Every image must solve the reference's lens equation. */
static int count_images(const struct lens_halo *halos, int count, double x, double y, int size)
{
    int found = find_images(engine, halos, count, (struct lens_source){x, y, 0.8}, size, images);
    for (int i = 0; i < found; i++)
        assert_at_most(reference_miss(halos, count, (double[]){images[i].x, images[i].y}, 0.8,
                                      (double[]){x, y}),
                       1e-6);
    return found;
}

TEST(an_isothermal_sphere_has_two_images_or_one)
{
    struct lens_halo halo = {.profile = 1, .x = 0.3, .y = -0.2, .v_disp = 800};
    double radius = 0.8 * 4 * 648000 * pow(800 / 299792.458, 2);
    assert_int_equal(count_images(&halo, 1, 4.3, -0.2, 64), 2);
    assert_near(images[0].x, 4.3 + radius, 1e-6);
    assert_near(images[0].magnification, 1 + radius / 4, 1e-6);
    assert_near(images[1].magnification, 1 - radius / 4, 1e-6);
    assert_int_equal(count_images(&halo, 1, 0.3 + radius - 1e-3, -0.2, 64), 2);
    assert_int_equal(count_images(&halo, 1, 0.3 + radius + 1e-3, -0.2, 64), 1);
    assert_int_equal(count_images(&halo, 1, 5000, 100, 64), 1);
}

/* A round cored lens has its radial fold where the slope of the deflection is 1. */
TEST(a_pair_just_inside_a_fold_is_found)
{
    struct lens_halo halo = {.profile = 8, .core = 3, .v_disp = 900};
    double fold = 0, g[2];
    for (int step = 0; step < 150000; step++) {
        reference_gradient(&halo, 1, step * 1e-4, 0, g);
        fold = fmax(fold, 0.8 * g[0] - step * 1e-4);
    }
    for (int power = 1; power <= 7; power++) {
        double inside = fold - pow(10, -power), outside = fold + pow(10, -power);
        assert_int_equal(count_images(&halo, 1, inside * 0.6, inside * 0.8, 48), 3);
        assert_int_equal(count_images(&halo, 1, outside * 0.6, outside * 0.8, 48), 1);
    }
}

TEST(images_beside_a_galaxy_smaller_than_a_pixel_are_found)
{
    struct lens_halo halos[2] = {{81, 0, 0, 0.3, 10, 5, 300, 900, 0, 0}};
    int before = count_images(halos, 1, 3, 2, 64);
    halos[1] = (struct lens_halo){.profile = 1,
                                  .x = images[before - 2].x + 0.004,
                                  .y = images[before - 2].y + 0.002,
                                  .v_disp = 30};
    int after = count_images(halos, 2, 3, 2, 64);
    assert_at_least(after, before + 1);
    assert_int_equal(count_images(halos, 2, 3, 2, 1500), after);
}

/* A lens with no singularity has one more image of positive parity than of negative. */
TEST(smooth_clusters_obey_the_odd_number_theorem)
{
    struct scene scene = scene_read(EXAMPLES "cluster/truth.par", NULL);
    uint64_t seed = 4;
    int multiple = 0;
    for (int trial = 0; trial < 25; trial++) {
        double x = uniform(&seed, -4, 12), y = x / 2 + uniform(&seed, -3, 3);
        int found = count_images(scene.halos, scene.count, x, y, 400), balance = 0;
        for (int i = 0; i < found; i++)
            balance += images[i].magnification > 0 ? 1 : -1;
        assert_int_equal(balance, 1);
        assert_int_equal(count_images(scene.halos, scene.count, x, y, 173), found);
        multiple += found > 1;
    }
    assert_at_least(multiple, 10);
    scene_free(&scene);
}

/* Behind an isothermal sphere and a sheet, the images are at (beta +- radius) / (1 - kappa). */
TEST(a_nearly_critical_sheet_throws_images_far_out)
{
    double radius = 0.8 * 4 * 648000 * pow(500 / 299792.458, 2);
    for (int power = 1; power <= 4; power++) {
        double left = pow(10, -power);
        struct lens_halo halos[] = {{.profile = 1, .v_disp = 500},
                                    {.profile = 14, .kappa = (1 - left) / 0.8}};
        assert_int_equal(count_images(halos, 2, 1, 0, 256), 2);
        assert_near(images[0].x * left, 1 + radius, 1e-6);
        assert_near(images[1].x * left, 1 - radius, 1e-6);
    }
}

TEST(a_source_at_the_cut_has_no_false_image)
{
    struct lens_halo halo = {.profile = 1, .v_disp = 800};
    double radius = 0.8 * 4 * 648000 * pow(800 / 299792.458, 2);
    for (int i = 0; i < 12; i++) {
        double offset = (i % 2 ? 1 : -1) * 1e-5 * (1 + i), beta = radius + offset;
        assert_int_equal(count_images(&halo, 1, beta * cos(0.6 * i), beta * sin(0.6 * i), 64),
                         offset < 0 ? 2 : 1);
    }
}

/* With a shear g along x, a source at (b, 0) has two images off the axis, on the circle of radius
 * r / (1 + g), at x = -b / 2g. The cusp is where they meet the axis. */
TEST(the_three_images_at_the_tip_of_a_cusp_are_found)
{
    struct lens_halo halos[] = {{.profile = 1, .v_disp = 800}, {.profile = 14, .gamma = 0.2}};
    double g = 0.8 * 0.2, circle = 0.8 * 4 * 648000 * pow(800 / 299792.458, 2) / (1 + g);
    for (int power = 2; power <= 8; power++) {
        double b = 2 * g * circle - 3 * pow(10, -power), x = -b / (2 * g);
        assert_int_equal(count_images(halos, 2, b, 0, 200), 4);
        double widest = 0;
        for (int i = 0; i < 4; i++)
            widest = fmax(widest, fabs(images[i].y));
        assert_near(widest, sqrt(circle * circle - x * x), 1e-5);
        assert_int_equal(count_images(halos, 2, b + 6 * pow(10, -power), 0, 200), 2);
    }
}

TEST(a_ring_is_an_error_and_an_empty_field_is_none)
{
    struct lens_halo halo = {.profile = 1, .v_disp = 800};
    struct lens_map map = {.grid = {64, 64, 100, 120, 100, 120}, .halos = &halo, .halo_count = 1};
    for (int whole_sky = 0; whole_sky < 2; whole_sky++) {
        struct fault fault = {0};
        struct finder *finder =
            finder_new(engine, &map, whole_sky, (struct lens_source){0, 0, 0.8}, &fault);
        bool done = false;
        while (!done && finder_step(finder, engine, &done, &fault))
            continue;
        int count;
        finder_images(finder, &count);
        assert_true(whole_sky ? !done && strstr(fault.message, "ring") : done && count == 0);
        finder_destroy(finder);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_isothermal_sphere_has_two_images_or_one),
        cmocka_unit_test(a_pair_just_inside_a_fold_is_found),
        cmocka_unit_test(images_beside_a_galaxy_smaller_than_a_pixel_are_found),
        cmocka_unit_test(smooth_clusters_obey_the_odd_number_theorem),
        cmocka_unit_test(a_nearly_critical_sheet_throws_images_far_out),
        cmocka_unit_test(a_source_at_the_cut_has_no_false_image),
        cmocka_unit_test(the_three_images_at_the_tip_of_a_cusp_are_found),
        cmocka_unit_test(a_ring_is_an_error_and_an_empty_field_is_none),
    };
    struct fault fault;
    engine = cpu_engine_new(2, NULL, &fault);
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    engine_destroy(engine);
    return failures;
}
