/* Chi-squared: closed forms, and the faults that other lensing codes have had. */
#include "engine/suite.h"

#include <stdlib.h>

#define SIS_RADIUS(v_disp) (4 * 648000 * pow((v_disp) / 299792.458, 2))

static double chi2_at(const struct scene *scene, int method, double parameter)
{
    struct lens_map grid = grid_of(101, 30, LENS_MIXED);
    return compute_chi2(engine, scene->model, method, &parameter, &grid, NULL).chi2;
}

/* One halo, whose v_disp is free, and one family at z = 2. */
static struct scene lone_lens(struct lens_halo halo, const double (*images)[2], int count)
{
    struct scene scene = scene_of(&halo, 1);
    scene_add_family(&scene, 2, images, count, 0.5);
    scene_free_cell(&scene, MODEL_HALOS, 0, HALO_V_DISP);
    scene_compile(&scene);
    return scene;
}

/* A singular isothermal sphere moves an image radially by as much as its source. */
TEST(an_isothermal_pair_has_a_closed_form)
{
    struct scene scene = lone_lens((struct lens_halo){.profile = 1, .v_disp = 800},
                                   (const double[][2]){{20, 0}, {-9, 0}}, 2);
    double v_disp = 800, radius = SIS_RADIUS(v_disp) * lens_row_efficiency(scene.model, NULL, 0);
    double gap = (20 - radius) - (-9 + radius), mu[] = {20 / (20 - radius), 9 / fabs(9 - radius)};
    struct lens_image_result images[2];
    struct lens_row_result row =
        compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, &v_disp, NULL, images);
    assert_near(row.chi2, 2 * pow(gap / 2 / 0.5, 2), 1e-6);
    assert_near(row.rms, fabs(gap) / 2, 1e-7);
    assert_near(row.log_likelihood, -(row.chi2 + 2 * log(4 * M_PI * M_PI * pow(0.5, 4))) / 2, 1e-9);
    assert_near(images[0].x, 20 - gap / 2, 1e-7);
    assert_near(images[1].magnification, images[1].x / (images[1].x + radius), 1e-6);

    double mean_det = (1 / mu[0] + 1 / mu[1]) / 2;
    assert_near(chi2_at(&scene, LENS_CHI2_SOURCE, v_disp), 2 * pow(gap / 2 / 0.5, 2) / mean_det,
                1e-8);
    scene.cluster.model.weighted = true;
    scene_compile(&scene);
    assert_near(chi2_at(&scene, LENS_CHI2_IMAGE, v_disp),
                pow(gap / 0.5 / (mu[0] + mu[1]), 2) * (mu[0] * mu[0] + mu[1] * mu[1]), 1e-6);
    scene_free(&scene);
}

/* The barycentre by the reference, with equal weights. */
static void reference_source(const struct scene *scene, int family, double k, double source[2])
{
    int first = scene->model->family_begin[family],
        count = scene->model->family_begin[family + 1] - first;
    source[0] = source[1] = 0;
    for (const struct lens_image *image = scene->model->images + first;
         image < scene->model->images + first + count; image++) {
        double g[2];
        reference_gradient(scene->halos, scene->count, image->x, image->y, g);
        source[0] += (image->x - k * g[0]) / count;
        source[1] += (image->y - k * g[1]) / count;
    }
}

TEST(predictions_solve_the_lens_equation)
{
    struct scene scene = scene_read(EXAMPLES "cluster/input.par", EXAMPLES "cluster/truth.par");
    struct lens_image_result *images = must_alloc(scene.model->image_count, sizeof *images);
    scene.cluster.model.weighted = false;
    scene_compile(&scene);
    assert_true(compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, NULL, NULL, images).lost == 0);
    for (int i = 0; i < scene.model->image_count; i++) {
        int family = (int)scene.model->images[i].family;
        double k = lens_row_efficiency(scene.model, NULL, family), source[2];
        reference_source(&scene, family, k, source);
        double miss = reference_miss(scene.halos, scene.count, (double[]){images[i].x, images[i].y},
                                     k, source);
        assert_at_most(miss * fmax(2 * fabs(images[i].magnification), 1), 1e-6);
    }
    free(images);
    scene_free(&scene);
}

/* An elliptical lens, and the four bright images of a source just inside a fold. */
static const struct lens_halo elliptical = {81, 0, 0, 0.5, 20, 2, 300, 900, 0, 0};

static struct scene quad(void)
{
    struct scene empty = lone_lens(elliptical, (const double[][2]){{0, 0}}, 1);
    struct found_image found[FINDER_MAX_IMAGES];
    struct lens_source source = {3, 3, lens_row_efficiency(empty.model, NULL, 0)};
    assert_int_equal(find_images(engine, &elliptical, 1, source, 128, found), 5);
    scene_free(&empty);
    double images[4][2];
    for (int i = 0; i < 4; i++) {
        images[i][0] = found[i].x + 0.1 * sin(3.0 * i);
        images[i][1] = found[i].y + 0.1 * cos(5.0 * i);
    }
    return lone_lens(elliptical, (const double(*)[2])images, 4);
}

TEST(the_grid_converges_on_the_image_method)
{
    struct scene scene = quad();
    struct lens_image_result traced[4], mixed[4], twice[4];
    double v_disp = 900, before = INFINITY;
    compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, &v_disp, NULL, traced);
    for (int size = 40; size <= 640; size *= 4) {
        struct lens_map grid = grid_of(size, 5, LENS_MIXED); /* too small: it must be widened */
        grid.band_rows = 37;
        compute_chi2(engine, scene.model, LENS_CHI2_GRID, &v_disp, &grid, mixed);
        grid.precision = LENS_DOUBLE;
        compute_chi2(engine, scene.model, LENS_CHI2_GRID, &v_disp, &grid, twice);
        double largest = 0;
        for (int i = 0; i < 4; i++) {
            assert_at_most(hypot(mixed[i].x - twice[i].x, mixed[i].y - twice[i].y), 1e-4);
            largest = fmax(largest, hypot(twice[i].x - traced[i].x, twice[i].y - traced[i].y));
        }
        assert_between(largest, 1e-7, before / 4);
        before = largest;
    }
    assert_at_most(before, 2e-3);
    scene_free(&scene);
}

/* With no lens, a source on a vertex, an edge or a diagonal has exactly one triangle. */
TEST(a_shared_edge_counts_once)
{
    static struct lens_hit hits[ENGINE_MAX_HITS];
    const struct lens_source sources[] = {{0, 0, 1},     {0.5, 0, 1}, {-3, 0.25, 1},
                                          {1.5, 1.5, 1}, {-4, -4, 1}, {2.25, -4, 1}};
    const struct lens_halo none = {.profile = 14};
    struct lens_plan *plan = lens_plan_new(&(struct lens_map){
        .grid = {41, 41, -20, 20, -20, 20}, .band_rows = 4, .halos = &none, .halo_count = 1});
    int counts[COUNT(sources)] = {0};
    struct fault fault;
    for (struct engine_search search = {lens_plan_band(plan, 0, 0), sources, COUNT(sources), hits,
                                        0};
         search.window.rows > 0; search.window = lens_plan_next(plan, search.window)) {
        must(engine->ops->search(engine, plan, &search, &fault), &fault);
        for (const struct lens_hit *hit = hits; hit < hits + search.hit_count; hit++) {
            counts[hit->source]++;
            assert_near(hit->x, sources[hit->source].x, 1e-12);
            assert_near(hit->y, sources[hit->source].y, 1e-12);
        }
    }
    for (int i = 0; i < COUNT(sources); i++)
        assert_int_equal(counts[i], 1);
    lens_plan_destroy(plan);
}

TEST(a_weakening_lens_never_scores_better)
{
    struct scene scene = quad();
    double v_disp = 800;
    assert_at_least(compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, &v_disp, NULL, NULL).lost,
                    2);
    for (int method = 0; method < LENS_CHI2_METHODS; method++) {
        double fitting = chi2_at(&scene, method, 900);
        for (int weaker = 0; weaker < 880; weaker += 110)
            assert_at_least(chi2_at(&scene, method, weaker), 10 * fitting + 100);
    }
    scene_free(&scene);
}

/* The pair at the fold is lost part way along this path. Chi-squared is steep there, so each step
 * is halved towards its larger change: a jump would survive that, and a slope does not. */
TEST(chi2_is_continuous_as_images_are_lost)
{
    struct scene scene = quad();
    for (int step = 0; step<13; step += thinning> 1 ? 4 : 1) {
        double ends[] = {900 - 10.0 * step, 890 - 10.0 * step};
        double values[] = {chi2_at(&scene, LENS_CHI2_IMAGE, ends[0]),
                           chi2_at(&scene, LENS_CHI2_IMAGE, ends[1])};
        assert_at_least(values[1], values[0]);
        for (int halving = 0; halving < 30; halving++) {
            double middle = (ends[0] + ends[1]) / 2,
                   value = chi2_at(&scene, LENS_CHI2_IMAGE, middle);
            int side = fabs(value - values[0]) > fabs(value - values[1]);
            ends[side] = middle;
            values[side] = value;
        }
        assert_near(values[0], values[1], 0.01);
    }
    assert_at_least(
        compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, &(double){770}, NULL, NULL).lost, 2);
    scene_free(&scene);
}

TEST(a_lost_image_is_charged_at_the_least_miss)
{
    struct scene scene = quad();
    struct lens_image_result images[4];
    struct lens_row_result row;
    struct fault fault;
    double v_disp = 790, k = lens_row_efficiency(scene.model, NULL, 0), source[2];
    struct engine_batch batch = {scene.model, {.details = true}, &v_disp, 1,
                                 &row,        .images = images};
    must(engine->ops->chi2(engine, &batch, &fault), &fault);
    assert_at_least(row.lost, 2);
    scene.halos[0].v_disp = v_disp;
    reference_source(&scene, 0, k, source);
    for (const struct lens_image_result *image = images; image < images + 4; image++) {
        assert_near(reference_miss(scene.halos, 1, (double[]){image->x, image->y}, k, source),
                    image->miss, 1e-6);
        assert_near(image->chi2,
                    (pow(image->dx, 2) + pow(image->dy, 2) + pow(image->miss, 2)) / 0.25, 1e-9);
        for (int turn = 0; turn < 16; turn++)
            assert_at_least(reference_miss(scene.halos, 1,
                                           (double[]){image->x + 1e-3 * cos(0.4 * turn),
                                                      image->y + 1e-3 * sin(0.4 * turn)},
                                           k, source),
                            image->miss);
    }
    batch.options.forbid_lost = true;
    must(engine->ops->chi2(engine, &batch, &fault), &fault);
    assert_true(row.chi2 == INFINITY && row.log_likelihood == -INFINITY &&
                row.status == ROW_LOST_IMAGE);
    scene_free(&scene);
}

TEST(two_images_on_one_prediction_are_reported)
{
    struct scene scene = lone_lens(elliptical, (const double[][2]){{40, 3}, {41, 5}}, 2);
    struct lens_map grid = grid_of(101, 50, LENS_MIXED);
    struct lens_image_result images[2];
    double v_disp = 900;
    for (int method = LENS_CHI2_IMAGE; method <= LENS_CHI2_GRID; method += LENS_CHI2_GRID) {
        assert_true(compute_chi2(engine, scene.model, method, &v_disp, &grid, images).shared == 2);
        assert_true(images[0].flags == IMAGE_SHARED && images[1].flags == IMAGE_SHARED);
    }
    scene_free(&scene);
}

/* The triangle on an isothermal centre contains the source, and is nearer than the true image. */
TEST(the_grid_takes_no_false_image_from_a_singular_centre)
{
    struct scene scene =
        lone_lens((struct lens_halo){.profile = 1, .x = 0.07, .y = 0.11, .v_disp = 800},
                  (const double[][2]){{16, 0.1}, {-2, 0.1}}, 2);
    double exact = chi2_at(&scene, LENS_CHI2_IMAGE, 800);
    assert_at_least(exact, 100);
    assert_near(chi2_at(&scene, LENS_CHI2_GRID, 800), exact, 0.02 * exact);
    scene_free(&scene);
}

/* A critical sheet sends the whole sky to one point, so no triangle has an area. */
TEST(finding_no_image_is_an_answer)
{
    struct scene scene =
        lone_lens((struct lens_halo){.profile = 14}, (const double[][2]){{3, 1}, {-2, 5}}, 2);
    ((struct lens_model_halo *)lens_model_row(&scene.cluster.model, MODEL_HALOS, 0))->halo.kappa =
        1 / lens_row_efficiency(scene.model, NULL, 0);
    scene_compile(&scene);
    for (int method = 0; method < LENS_CHI2_METHODS; method++)
        assert_at_least(chi2_at(&scene, method, 0), 0);
    scene_free(&scene);
}

TEST(an_unphysical_row_spoils_no_other)
{
    struct scene scene = quad();
    scene_free_cell(&scene, MODEL_FAMILIES, 0, 0);
    scene_compile(&scene);
    const double rows[][2] = {{900, 2}, {-1, 2},         {900, 0.2}, {NAN, 2},
                              {880, 3}, {900, INFINITY}, {900, 2}};
    const double statuses[] = {
        ROW_OK, ROW_BAD_HALO, ROW_BAD_REDSHIFT, ROW_BAD_PARAMETER, ROW_OK, ROW_BAD_PARAMETER,
        ROW_OK};
    struct lens_row_result results[COUNT(rows)];
    struct lens_image_result images[COUNT(rows)][4];
    struct fault fault;
    for (int method = 0; method < LENS_CHI2_METHODS; method += 1 + (method == LENS_CHI2_SOURCE)) {
        struct engine_batch batch = {scene.model, {method, .details = true}, rows[0], COUNT(rows),
                                     results,     .images = images[0]};
        must(engine->ops->chi2(engine, &batch, &fault), &fault);
        for (int row = 0; row < COUNT(rows); row++) {
            assert_true(results[row].status == statuses[row]);
            assert_true(isinf(results[row].chi2) == (statuses[row] != ROW_OK) &&
                        isfinite(images[row][3].x));
            assert_true(compute_chi2(engine, scene.model, method, rows[row], NULL, NULL).chi2 ==
                        results[row].chi2);
        }
    }
    struct lens_map grid = grid_of(32, 30, LENS_MIXED);
    assert_true(
        compute_chi2(engine, scene.model, LENS_CHI2_GRID, rows[1], &grid, images[0]).status ==
        ROW_BAD_HALO);
    scene_free(&scene);
}

TEST(wild_models_give_no_nan)
{
    uint64_t seed = 21;
    for (int trial = 0; trial < 60; trial++) {
        struct lens_halo halos[4];
        double places[3][2];
        struct lens_image_result images[3];
        for (int i = 0; i < 4; i++)
            halos[i] = random_halo(&seed, 5, 0.999);
        for (int i = 0; i < 3; i++) { /* the first is exactly on a centre */
            places[i][0] = halos[i].x + i * uniform(&seed, -3, 3);
            places[i][1] = halos[i].y;
        }
        struct scene scene = scene_of(halos, 4);
        scene_add_family(&scene, 3, (const double(*)[2])places, 3, 0.3);
        scene_compile(&scene);
        assert_between(compute_chi2(engine, scene.model,
                                    trial % 2 + (trial % 4 / 2) * LENS_CHI2_SMOOTH, NULL, NULL,
                                    images)
                           .chi2,
                       0, 1e30);
        for (const struct lens_image_result *image = images; image < images + 3; image++)
            assert_true(
                isfinite(image->x + image->y + image->magnification + image->miss + image->sigma));
        scene_free(&scene);
    }
}

int test_chi2(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_isothermal_pair_has_a_closed_form),
        cmocka_unit_test(predictions_solve_the_lens_equation),
        cmocka_unit_test(the_grid_converges_on_the_image_method),
        cmocka_unit_test(a_shared_edge_counts_once),
        cmocka_unit_test(a_weakening_lens_never_scores_better),
        cmocka_unit_test(chi2_is_continuous_as_images_are_lost),
        cmocka_unit_test(a_lost_image_is_charged_at_the_least_miss),
        cmocka_unit_test(two_images_on_one_prediction_are_reported),
        cmocka_unit_test(the_grid_takes_no_false_image_from_a_singular_centre),
        cmocka_unit_test(finding_no_image_is_an_answer),
        cmocka_unit_test(an_unphysical_row_spoils_no_other),
        cmocka_unit_test(wild_models_give_no_nan),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
