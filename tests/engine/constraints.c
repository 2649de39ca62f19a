/* The formes and the other constraints, against LENSTOOL's values and closed forms. */
#include "engine/suite.h"

#include "base/text.h"
#include "support/process.h"

#include <stdio.h>

#define FORMES LENSD_SOURCE_DIR "/tests/data/formes/"

TEST(formes_and_critic_give_lenstools_values)
{
    struct text expected, model;
    struct fault fault;
    int checked = 0;
    must(text_open(&expected, FORMES "expected.txt", 1 << 20, &fault) &&
             text_open(&model, FORMES "model.par", 1 << 20, &fault),
         &fault);
    for (char *line; (line = text_next_line(&expected));) {
        char par[4096];
        double chi2 = NAN, log_likelihood = NAN;
        const char *change = strsep(&line, "|");
        if (*change == '#')
            continue;
        assert_true(text_is_number(text_next_word(&line), &chi2) && text_next_word(&line) &&
                    text_is_number(text_next_word(&line), &log_likelihood));
        const char *rest = strstr(model.data, "potentiel");
        snprintf(par, sizeof par,
                 "runmode\nreference 3 150 2\nend\nimage\nmultfile 1 " FORMES
                 "images.cat\n%s\nsigposArcsec 0.3\n%s\nend\n%s",
                 *change == 'c' ? "forme 0" : "", change, rest);
        struct scene scene = scene_read(scratch_file("forme.par", par), NULL);
        struct lens_row_result row = compute_chi2(
            engine, scene.model, scene.cluster.forme < 0 ? LENS_CHI2_IMAGE : LENS_CHI2_SOURCE, NULL,
            NULL, NULL);
        assert_near(row.chi2, chi2, 2e-4 * chi2);
        assert_near(row.log_likelihood, log_likelihood, 2e-4 * chi2);
        scene_free(&scene);
        checked++;
    }
    text_close(&expected);
    text_close(&model);
    assert_int_equal(checked, 9);
}

/* An isothermal sphere at the origin, and its Einstein radius for a source at z = 2. */
static struct scene sphere(double *radius)
{
    struct scene scene = scene_of(&(struct lens_halo){.profile = 0, .v_disp = 800}, 1);
    scene_compile(&scene);
    *radius = 4 * 648000 * pow(800 / 299792.458, 2) * lens_row_efficiency_at(scene.model, NULL, 2);
    return scene;
}

/* The delay is D (1 + z) (outer^2 - inner^2) / 2 f c, and D is 918.772 Mpc by astropy. */
TEST(the_delay_behind_a_sphere)
{
    double radius;
    struct scene scene = sphere(&radius);
    double outer = radius + 3, inner = radius - 3, f = lens_row_efficiency_at(scene.model, NULL, 2);
    double days = 0.0280005 * 918.772 * 1.3 * (outer * outer - inner * inner) / (2 * f);
    scene_add_family(&scene, 2, (const double[][2]){{outer, 0}, {-inner, 0}}, 2, 0.5);
    const struct lens_measurement measured[] = {{1, 1, 0, 0, 1, 0, 0},
                                                {1, 1, 0, 0, 1, 0.9 * days, 0.05 * days}};
    must(lens_model_append(&scene.cluster.model, MODEL_MEASUREMENTS, measured, 2), NULL);
    scene_free_cell(&scene, MODEL_COSMOLOGY, 0, COSMO_H0);
    scene_compile(&scene);
    for (int method = 0; method < LENS_CHI2_METHODS; method += method == LENS_CHI2_SOURCE ? 2 : 1) {
        assert_near(compute_chi2(engine, scene.model, method, (double[]){70}, NULL, NULL).chi2, 4,
                    1e-3);
        assert_near(
            compute_chi2(engine, scene.model, method, (double[]){70 / 0.9}, NULL, NULL).chi2, 0,
            1e-6);
    }
    scene_free(&scene);
}

/* Its other image lies two Einstein radii away, if it has one and that is in the field. */
TEST(a_lone_image_is_charged_for_its_others)
{
    for (int i = 0; i < 3; i++) {
        double radius;
        struct scene scene = sphere(&radius);
        scene_add_family(&scene, 2,
                         (const double[][2]){{0.6 * radius * (i == 1 ? 2.2 : 1.4),
                                              0.8 * radius * (i == 1 ? 2.2 : 1.4)}},
                         1, 0.5);
        must(lens_model_append(&scene.cluster.model, MODEL_RULES,
                               &(struct lens_rules){-1, 0.1, 0.2, i == 2 ? 0 : -40, 40, -40, 40},
                               1),
             NULL);
        scene_compile(&scene);
        for (int method = LENS_CHI2_IMAGE; method <= LENS_CHI2_SOURCE; method++)
            assert_near(compute_chi2(engine, scene.model, method, NULL, NULL, NULL).chi2,
                        i ? 0 : 16 * radius * radius, 1e-4);
        scene_free(&scene);
    }
}

/* Behind a sheet, A is a multiple of the unit matrix: sources and shapes are the images', scaled.
 */
TEST(weights_shapes_and_error_ellipses_behind_a_sheet)
{
    struct scene scene = scene_of(&(struct lens_halo){.profile = 9, .kappa = 0.5}, 1);
    scene_add_family(&scene, 2, (const double[][2]){{1, 0}, {-1, 0}}, 2, 0.5);
    const struct lens_measurement measured[] = {{2, 1, 0, 0, 1}, {4, 1, 90, 0, 3}};
    must(lens_model_append(&scene.cluster.model, MODEL_MEASUREMENTS, measured, 2) &&
             lens_model_append(&scene.cluster.model, MODEL_RULES, &(struct lens_rules){0, 0.1, 0.2},
                               1),
         NULL);
    scene_compile(&scene);
    double det = pow(1 - 0.5 * lens_row_efficiency(scene.model, NULL, 0), 2);
    double shapes = 2 * pow(3.0 / 4 + 15.0 / 8, 2) / 0.6, areas = 2 * pow(2 * det / 0.2, 2);
    const double expected[][2] = {
        {0, 8}, {1, 8 + shapes}, {3, 8 + shapes + areas}, {8, 4 * (0.5 / 2 + 1.5 * 4)}};
    for (int i = 0; i < COUNT(expected); i++) {
        *(double *)lens_model_row(&scene.cluster.model, MODEL_RULES, 0) = expected[i][0];
        scene_compile(&scene);
        assert_near(compute_chi2(engine, scene.model, LENS_CHI2_SOURCE, NULL, NULL, NULL).chi2,
                    expected[i][1], 1e-8);
    }
    scene_free(&scene);
}

int test_constraints(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(formes_and_critic_give_lenstools_values),
        cmocka_unit_test(the_delay_behind_a_sphere),
        cmocka_unit_test(a_lone_image_is_charged_for_its_others),
        cmocka_unit_test(weights_shapes_and_error_ellipses_behind_a_sheet),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
