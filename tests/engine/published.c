/* Chi-squared of the published models, against what LENSTOOL recorded. */
#include "engine/suite.h"

#include <stdlib.h>

TEST(published_models_give_their_recorded_chi2)
{
    static const struct {
        const char *input, *best;
        double chi2, rms;
    } models[] = {{"abell2744/A2744_SLspec.par", "abell2744/best.par", 150.08, 0.671},
                  {"abell-s1063/SMACS2248_HFF_NE.par", "abell-s1063/best.par", 66.69, 0.482},
                  {"smacs0723/input.par", "smacs0723/best.par", 30.91, 0.318}};
    if (!published(""))
        skip();
    for (int i = 0; i < COUNT(models); i++) {
        struct scene scene = scene_read(published(models[i].input), published(models[i].best));
        struct lens_row_result row =
            compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, NULL, NULL, NULL);
        assert_near(row.chi2, models[i].chi2, 0.01 * models[i].chi2);
        assert_near(row.rms, models[i].rms, 1e-3);
        scene_free(&scene);
    }
}

/* LENSTOOL 6.8 gives 189.37 over the 81 images that it finds. For 64.1 it keeps the parity, at a
 * charge of 22.66, though an image of the other parity is nearer. */
TEST(abell_2744_loses_the_pair_that_lenstool_loses)
{
    if (!published(""))
        skip();
    struct scene scene =
        scene_read(published("abell2744/A2744_SLspec.par"), published("abell2744/best.par"));
    struct lens_image_result images[83];
    scene.cluster.model.weighted = false;
    scene_compile(&scene);
    assert_true(compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, NULL, NULL, images).lost == 2);
    double found = 0;
    for (int i = 0; i < 83; i++)
        if (images[i].flags == IMAGE_LOST)
            assert_string_equal(scene.cluster.labels[i].family, "33");
        else if (strcmp(scene.cluster.labels[i].id, "64.1") == 0)
            assert_true(images[i].magnification < 0 && images[i].chi2 < 22);
        else
            found += images[i].chi2;
    assert_near(found + 22.66, 189.37, 1.89);
    scene_free(&scene);
}

TEST(a_published_chain_replays)
{
    if (!published(""))
        skip();
    struct scene scene = scene_read(published("abell-s1063/SMACS2248_HFF_NE.par"), NULL);
    struct samples chain;
    struct fault fault;
    must(bayes_read(&scene.cluster, published("abell-s1063/bayes.dat"), &chain, &fault), &fault);
    int tried = 0, agreeing = 0;
    for (int row = 0; row < chain.rows; row += thinning, tried++) {
        const double *vector = chain.parameters + (size_t)row * scene.model->parameter_count;
        agreeing +=
            fabs(compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, vector, NULL, NULL).chi2 /
                     chain.chi2[row] -
                 1) <= 0.01;
    }
    assert_int_equal(chain.rows, 1010);
    assert_at_least(agreeing, 0.95 * tried);
    free(chain.parameters);
    free(chain.chi2);
    scene_free(&scene);
}

/* Rows whose images lie beside galaxies, where a walk alone passes the nearest. */
TEST(the_chain_of_abell_2744_is_rarely_above_its_record)
{
    if (!published(""))
        skip();
    struct scene scene = scene_read(published("abell2744/as-run.par"), NULL);
    struct cpu_tables *tables = build_tables(engine, scene.model);
    struct samples chain;
    struct fault fault;
    must(bayes_read(&scene.cluster, published("abell2744/bayes.dat"), &chain, &fault), &fault);
    int tried = 0, above = 0, stride = thinning > 1 ? 4 * thinning : 1;
    for (int row = 0; row < chain.rows; row += stride, tried++)
        above += compute_row(engine, scene.model, tables, (struct lens_chi2_options){0},
                             chain.parameters + (size_t)row * scene.model->parameter_count, NULL,
                             NULL, NULL)
                     .chi2 > 1.1 * chain.chi2[row];
    assert_at_most(above, 0.005 * tried);
    /* In these rows, floats in a descent would lead to another minimum. */
    static const int delicate[] = {340, 680, 880, 1640};
    for (int i = 0; engine != &engine->host->base && i < COUNT(delicate); i++) {
        const double *vector =
            chain.parameters + (size_t)delicate[i] * scene.model->parameter_count;
        struct lens_chi2_options joint = {LENS_CHI2_JOINT};
        assert_near(
            compute_row(engine, scene.model, tables, joint, vector, NULL, NULL, NULL).chi2,
            compute_row(&engine->host->base, scene.model, tables, joint, vector, NULL, NULL, NULL)
                .chi2,
            1e-3);
    }
    free(chain.parameters);
    free(chain.chi2);
    cpu_tables_destroy(tables);
    scene_free(&scene);
}

TEST(the_grid_converges_on_a_published_model)
{
    if (!published("") || thinning > 1)
        skip();
    struct scene scene =
        scene_read(published("smacs0723/input.par"), published("smacs0723/best.par"));
    struct lens_map grid = grid_of(500, 20, LENS_MIXED);
    double exact = compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, NULL, NULL, NULL).chi2;
    assert_near(compute_chi2(engine, scene.model, LENS_CHI2_GRID, NULL, &grid, NULL).chi2, exact,
                0.01 * exact);
    grid = (struct lens_map){
        .grid = grid_of(2000, 20, 0).grid, .summation = LENS_TREE, .tolerance = 1e-5};
    assert_near(compute_chi2(engine, scene.model, LENS_CHI2_GRID, NULL, &grid, NULL).chi2, exact,
                0.001 * exact);
    scene_free(&scene);
}

int test_published(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(published_models_give_their_recorded_chi2),
        cmocka_unit_test(abell_2744_loses_the_pair_that_lenstool_loses),
        cmocka_unit_test(a_published_chain_replays),
        cmocka_unit_test(the_chain_of_abell_2744_is_rarely_above_its_record),
        cmocka_unit_test(the_grid_converges_on_a_published_model),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
