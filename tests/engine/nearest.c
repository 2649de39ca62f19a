/* The nearest image and the least smooth cost, against brute force; and the continuity of smooth.
 */
#include "engine/suite.h"

#include <stdlib.h>

enum { GALAXIES = 3, HALOS = 1 + GALAXIES, MOST_IMAGES = 4 };
#define SIGMA 0.5

/* A cluster with galaxies beside the images of one source. Two of its values are free. */
struct small {
    struct scene scene;
    int count;
    double start[2];
};

static struct small small_cluster(uint64_t *seed)
{
    struct lens_halo halos[HALOS] = {{81, 0, 0, uniform(seed, 0.2, 0.6), uniform(seed, 0, 180),
                                      uniform(seed, 2, 8), 300, uniform(seed, 800, 1100), 0, 0}};
    struct found_image found[FINDER_MAX_IMAGES];
    struct lens_source source = {uniform(seed, -3, 3), uniform(seed, -3, 3), 0.8};
    struct small small = {.count = lens_min(find_images(engine, halos, 1, source, 64, found), 4),
                          .start = {halos[0].v_disp, halos[0].angle}};
    double images[MOST_IMAGES][2];
    for (int i = 0; i < small.count; i++) {
        images[i][0] = found[i].x + uniform(seed, -0.5, 0.5);
        images[i][1] = found[i].y + uniform(seed, -0.5, 0.5);
    }
    for (int h = 1; h < HALOS; h++) {
        halos[h] = (struct lens_halo){.profile = 81, .core = exp(uniform(seed, -4.5, -2))};
        halos[h].x = images[h % small.count][0] + uniform(seed, -2, 2);
        halos[h].y = images[h % small.count][1] + uniform(seed, -2, 2);
        halos[h].ellipticity = uniform(seed, 0, 0.5);
        halos[h].angle = uniform(seed, 0, 180);
        halos[h].cut = uniform(seed, 1, 10);
        halos[h].v_disp = uniform(seed, 40, 160);
    }
    small.scene = scene_of(halos, HALOS);
    scene_add_family(&small.scene, 2, (const double(*)[2])images, small.count, SIGMA);
    scene_free_cell(&small.scene, MODEL_HALOS, 0, HALO_V_DISP);
    scene_free_cell(&small.scene, MODEL_HALOS, 0, HALO_ANGLE);
    scene_compile(&small.scene);
    return small;
}

/* Sets the scene's halos, and returns the barycentre by the reference. */
static struct lens_source move_to(struct small *small, const double *vector)
{
    struct scene *scene = &small->scene;
    struct lens_source source = {0, 0, lens_row_efficiency(scene->model, NULL, 0)};
    scene->halos[0].v_disp = vector[0];
    scene->halos[0].angle = vector[1];
    for (int i = 0; i < small->count; i++) {
        const struct lens_image *image = &scene->model->images[i];
        double g[2];
        reference_gradient(scene->halos, HALOS, image->x, image->y, g);
        source.x += (image->x - source.efficiency * g[0]) / small->count;
        source.y += (image->y - source.efficiency * g[1]) / small->count;
    }
    return source;
}

static struct lens_row_result score(const struct small *small, const double *vector, int method,
                                    double softening, struct lens_image_result *images)
{
    return compute_row(engine, small->scene.model, NULL,
                       (struct lens_chi2_options){.method = method, .softening = softening}, vector,
                       images, NULL, NULL);
}

static double distance_to_nearest(const struct lens_image *image, const struct found_image *found,
                                  int count)
{
    double nearest = INFINITY;
    for (int i = 0; i < count; i++)
        nearest = fmin(nearest, hypot(found[i].x - image->x, found[i].y - image->y));
    return nearest;
}

/* The image finder maps the whole sky and shares nothing with the search but its last steps. Each
 * of its images is checked against the reference's lens equation. */
TEST(the_image_method_takes_the_nearest_of_all_images)
{
    uint64_t seed = 10;
    int lost = 0, flipped = 0;
    for (int line = 0; line < 100 / thinning + 4; line++) {
        struct small small = small_cluster(&seed);
        double towards[] = {uniform(&seed, -60, 60), uniform(&seed, -8, 8)};
        for (int step = 0; step < 8; step++) {
            double vector[] = {small.start[0] + towards[0] * step / 7,
                               small.start[1] + towards[1] * step / 7};
            struct lens_source source = move_to(&small, vector);
            struct found_image found[FINDER_MAX_IMAGES];
            struct lens_image_result images[MOST_IMAGES], observed[MOST_IMAGES];
            int count = find_images(engine, small.scene.halos, HALOS, source, 64, found);
            score(&small, vector, LENS_CHI2_IMAGE, 0, images);
            score(&small, vector, LENS_CHI2_SOURCE, 0, observed);
            for (int i = 0; i < small.count; i++) {
                const struct lens_image_result *image = &images[i];
                double nearest = distance_to_nearest(&small.scene.model->images[i], found, count);
                double offset = hypot(image->dx, image->dy);
                assert_near(reference_miss(small.scene.halos, HALOS, (double[]){image->x, image->y},
                                           source.efficiency, (double[]){source.x, source.y}),
                            image->miss, 1e-5);
                lost += image->flags == IMAGE_LOST;
                flipped += image->magnification * observed[i].magnification < 0;
                if (image->flags != IMAGE_LOST)
                    assert_near(offset, nearest, 1e-5);
                else
                    assert_at_least(nearest, fmin(hypot(offset, image->miss / 0.005),
                                                  hypot(offset, image->miss / 0.25) + 3));
            }
        }
        scene_free(&small.scene);
    }
    assert_true(thinning > 1 || (lost > 20 && flipped > 20));
}

/* No point of a fine lattice about an image, and no true image, may cost less than its minimum. */
TEST(smooth_takes_the_least_of_all_minima)
{
    enum { SIDE = 128 };
    static double xy[SIDE * SIDE][2], g[SIDE * SIDE][2];
    uint64_t seed = 11;
    struct fault fault;
    for (int trial = 0; trial < 300 / thinning; trial++) {
        struct small small = small_cluster(&seed);
        double vector[] = {small.start[0] + uniform(&seed, -40, 40), small.start[1]};
        double softening = trial % 2 ? 0.03 : 0.2;
        struct lens_source source = move_to(&small, vector);
        struct found_image found[FINDER_MAX_IMAGES];
        struct lens_image_result images[MOST_IMAGES];
        int count = find_images(engine, small.scene.halos, HALOS, source, 64, found);
        struct lens_plan *plan = lens_plan_for_points(&(struct lens_map){
            .precision = LENS_DOUBLE, .halos = small.scene.halos, .halo_count = HALOS});
        score(&small, vector, LENS_CHI2_SMOOTH, softening, images);
        for (int i = 0; i < small.count; i++) {
            const struct lens_image *seen = &small.scene.model->images[i];
            double reach = SIGMA * sqrt(images[i].chi2), least = reach * reach;
            double miss =
                reference_miss(small.scene.halos, HALOS, (double[]){images[i].x, images[i].y},
                               source.efficiency, (double[]){source.x, source.y});
            assert_near(pow(images[i].dx, 2) + pow(images[i].dy, 2) + pow(miss / softening, 2),
                        least, 1e-4 * least + 1e-6);
            assert_at_least(distance_to_nearest(seen, found, count), reach - 1e-6);
            for (int p = 0, row = 0; p < SIDE * SIDE; p++, row = p / SIDE) {
                xy[p][0] = seen->x + reach * (2.0 * (p % SIDE) / (SIDE - 1) - 1);
                xy[p][1] = seen->y + reach * (2.0 * row / (SIDE - 1) - 1);
            }
            struct engine *cpu = &engine->host->base;
            must(cpu->ops->points(cpu, plan, &(struct engine_points){xy[0], SIDE * SIDE, g[0]},
                                  &fault),
                 &fault);
            for (int p = 0; p < SIDE * SIDE; p++) {
                double rx = xy[p][0] - source.efficiency * g[p][0] - source.x;
                double ry = xy[p][1] - source.efficiency * g[p][1] - source.y;
                double dx = xy[p][0] - seen->x, dy = xy[p][1] - seen->y;
                assert_at_least(dx * dx + dy * dy + (rx * rx + ry * ry) / (softening * softening),
                                least - 1e-6);
            }
        }
        lens_plan_destroy(plan);
        scene_free(&small.scene);
    }
}

/* Halves a step towards its larger change: a jump survives that, and a slope does not. */
static double jump_within(const struct small *small, double low, double high, int method)
{
    double ends[] = {low, high}, values[2];
    for (int side = 0; side < 2; side++)
        values[side] = score(small, (double[]){ends[side], small->start[1]}, method, 0, NULL).chi2;
    for (int halving = 0; halving < 26; halving++) {
        double middle = (ends[0] + ends[1]) / 2;
        double value = score(small, (double[]){middle, small->start[1]}, method, 0, NULL).chi2;
        int side = fabs(value - values[0]) > fabs(value - values[1]);
        ends[side] = middle;
        values[side] = value;
    }
    return fabs(values[0] - values[1]);
}

/* The lines are long enough for folds to take images, and for critical lines to sweep observed
 * positions. The image method does jump on them, so the test can see a jump. */
TEST(smooth_is_continuous_at_folds_critical_lines_and_galaxies)
{
    uint64_t seed = 12;
    int folds = 0, sweeps = 0, jumps = 0;
    for (int line = 0; line < 60 / thinning; line++) {
        struct small small = small_cluster(&seed);
        small.scene.cluster.model.weighted = line % 2;
        scene_compile(&small.scene);
        struct lens_image_result before[MOST_IMAGES] = {{0}}, now[MOST_IMAGES];
        for (int step = 0; step < 24 / (thinning > 1 ? 6 : 1); step++) {
            double vector[] = {small.start[0] - 120 + 10 * step, small.start[1]};
            assert_at_most(jump_within(&small, vector[0], vector[0] + 10, LENS_CHI2_SMOOTH), 1e-3);
            jumps += jump_within(&small, vector[0], vector[0] + 10, LENS_CHI2_IMAGE) > 1;
            folds += score(&small, vector, LENS_CHI2_IMAGE, 0, NULL).lost > 0;
            score(&small, vector, LENS_CHI2_SOURCE, 0, now);
            for (int i = 0; i < small.count; i++)
                sweeps += before[i].magnification * now[i].magnification < 0;
            memcpy(before, now, sizeof now);
        }
        scene_free(&small.scene);
    }
    assert_true(thinning > 1 || (folds > 10 && sweeps > 10 && jumps > 0));
}

TEST(smooth_tends_to_the_image_method)
{
    uint64_t seed = 13;
    for (int trial = 0; trial < 100 / thinning + 2; trial++) {
        struct small small = small_cluster(&seed);
        struct lens_row_result exact = score(&small, small.start, LENS_CHI2_IMAGE, 0, NULL);
        double before = 0;
        for (int power = 1; power <= 6 && exact.lost == 0; power++) {
            double value = score(&small, small.start, LENS_CHI2_SMOOTH, pow(10, -power), NULL).chi2;
            assert_between(value, before - 1e-5, exact.chi2 + 1e-5);
            before = value;
        }
        assert_true(exact.lost > 0 || exact.chi2 - before < 1e-5 * (exact.chi2 + 1));
        scene_free(&small.scene);
    }
}

int test_nearest(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_image_method_takes_the_nearest_of_all_images),
        cmocka_unit_test(smooth_takes_the_least_of_all_minima),
        cmocka_unit_test(smooth_is_continuous_at_folds_critical_lines_and_galaxies),
        cmocka_unit_test(smooth_tends_to_the_image_method),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
