/* Gradients and Jacobians against central differences of the whole chi-squared, and the tables
 * against the direct sum.
 */
#include "engine/suite.h"

#include <stdlib.h>

enum { MOST_PARAMETERS = 64 };
static const int methods[] = {LENS_CHI2_IMAGE, LENS_CHI2_SMOOTH, LENS_CHI2_TENSOR, LENS_CHI2_SOURCE,
                              LENS_CHI2_JOINT};

static void free_near(struct scene *scene, double *vector, int table, int row, int column)
{
    struct lens_model *model = &scene->cluster.model;
    double value = ((double *)lens_model_row(model, table, row))[column];
    vector[model->parameter_count] = value;
    scene_free_cell(scene, table, row, column);
    model->parameters[model->parameter_count - 1].a = value;
    model->parameters[model->parameter_count - 1].b = 0.15 * fabs(value) + 1e-3;
}

static void add_members(struct scene *scene, uint64_t *seed, int count, double reach)
{
    struct lens_model *model = &scene->cluster.model;
    must(
        lens_model_append(model, MODEL_GROUPS, &(struct lens_group){130, 6, 0.03, 3.5, 4.2, 19}, 1),
        NULL);
    for (int i = 0; i < count; i++) {
        struct lens_model_halo member = {.halo.profile = 81,
                                         .group = model->tables[MODEL_GROUPS].count - 1};
        member.halo.x = uniform(seed, -reach, reach);
        member.halo.y = uniform(seed, -reach, reach);
        member.halo.ellipticity = uniform(seed, 0, 0.7);
        member.halo.angle = uniform(seed, 0, 180);
        member.magnitude = uniform(seed, 18.5, 23);
        must(lens_model_append(model, MODEL_HALOS, &member, 1), NULL);
    }
}

/* Families of a scene's own images, moved a little. */
static void observe(struct scene *scene, uint64_t *seed, int families, double noise)
{
    for (int family = 0; family < families; family++) {
        struct found_image found[FINDER_MAX_IMAGES];
        double z = uniform(seed, 1.5, 4), images[4][2];
        scene_compile(scene);
        struct lens_source source = {uniform(seed, -2, 2), uniform(seed, -2, 2),
                                     lens_row_efficiency_at(scene->model, NULL, z)};
        int count = 0, all = find_images(engine, scene->halos, scene->count, source, 64, found);
        for (; count < lens_min(all, 4) && fabs(found[count].magnification) > 1; count++) {
            images[count][0] = found[count].x + uniform(seed, -noise, noise);
            images[count][1] = found[count].y + uniform(seed, -noise, noise);
        }
        scene_add_family(scene, z, (const double(*)[2])images, count, 0.4);
    }
}

/* Every profile, with every kind of parameter free. */
static struct scene everything(double *vector)
{
    static const struct lens_halo halos[] = {
        {81, 0.5, -0.3, 0.4, 25, 4, 300, 850, 0, 0}, {8, -3, 2, 0.3, 70, 2, 0, 250, 0, 0},
        {1, 35, 20, 0.2, 10, 0, 0, 200, 0, 0},       {12, -30, -25, 0.2, 50, 40, 0, 500, 0, 0},
        {14, 0, 0, 0, 100, 0, 0, 0, 0.05, 0.03},     {12, 30, -40, 0.1, 130, 1, 0, 0, 0, 0}};
    static const int columns[][9] = {
        {HALO_X, HALO_Y, HALO_ELLIPTICITY, HALO_ANGLE, HALO_CORE, HALO_CUT, HALO_V_DISP},
        {HALO_X, HALO_Y, HALO_ELLIPTICITY, HALO_ANGLE, HALO_CORE, HALO_V_DISP},
        {HALO_X, HALO_Y, HALO_ELLIPTICITY, HALO_ANGLE, HALO_V_DISP},
        {HALO_X, HALO_Y, HALO_ELLIPTICITY, HALO_ANGLE, HALO_CORE, HALO_V_DISP},
        {HALO_ANGLE, HALO_GAMMA, HALO_KAPPA},
        {HALO_CONCENTRATION, HALO_M200}};
    uint64_t seed = 7;
    struct scene scene = scene_of(halos, COUNT(halos));
    struct lens_model *model = &scene.cluster.model;
    struct lens_model_halo *by_mass = lens_model_row(model, MODEL_HALOS, 5);
    by_mass->concentration = 4;
    by_mass->m200 = 1e14;
    *(struct lens_cosmology *)lens_model_row(model, MODEL_COSMOLOGY, 0) =
        (struct lens_cosmology){70, 0.3, 0.65, -0.9, 0.2, 0};
    add_members(&scene, &seed, 20, 35);
    add_members(&scene, &seed, 5, 35);
    observe(&scene, &seed, 3, 0.4);
    for (int h = 0; h < COUNT(halos); h++)
        for (const int *column = columns[h]; *column; column++)
            free_near(&scene, vector, MODEL_HALOS, h, *column);
    for (int column = GROUP_SIGMA; column < GROUP_MAG0; column++)
        for (int group = column > GROUP_CUT; group < 2; group++)
            free_near(&scene, vector, MODEL_GROUPS, group, column);
    for (int column = COSMO_OMEGA_M; column < COSMO_FLAT; column++)
        free_near(&scene, vector, MODEL_COSMOLOGY, 0, column);
    free_near(&scene, vector, MODEL_FAMILIES, 1, 0);
    scene_compile(&scene);
    return scene;
}

/* The change in a parameter over which the lens changes by much, or that is much for itself. */
static double scale_of(const struct lens_resident *model, int parameter, double value)
{
    static const double of_halos[MODEL_HALO_COLUMNS] = {0, 1, 1, 1, 60, 0.05, 0.05, 10, 1, 1};
    static const double of_groups[GROUP_COLUMNS] = {10, 0.05, 0.05};
    int cell = 0, table = 0;
    while (model->drivers[cell] != parameter)
        cell++;
    while (model->first_cell[table + 1] <= cell)
        table++;
    int column = (cell - model->first_cell[table]) % lens_model_columns(table);
    if (table == MODEL_HALOS)
        return of_halos[column] + (column > HALO_ANGLE) * fabs(value);
    return fabs(value) + (table == MODEL_GROUPS
                              ? of_groups[column]
                              : table == MODEL_COSMOLOGY || table == MODEL_ERROR_SCALE);
}

void check_derivatives(const struct lens_resident *model, const struct cpu_tables *tables,
                       struct lens_chi2_options options, const double *vector)
{
    int count = model->parameter_count, residuals = model->residual_count;
    size_t size = (size_t)residuals * (count + 1);
    double *jacobian = must_alloc(3 * size, sizeof *jacobian), gradient[2 * MOST_PARAMETERS];
    double alone[2 * MOST_PARAMETERS], moved[MOST_PARAMETERS], squares = 0;
    struct lens_row_result row =
        compute_row(engine, model, tables, options, vector, NULL, gradient, jacobian);
    assert_true(compute_row(engine, model, tables, options, vector, NULL, alone, NULL).chi2 ==
                compute_row(engine, model, tables, options, vector, NULL, NULL, NULL).chi2);
    for (int r = 0; r < residuals; r++)
        squares += jacobian[r] * jacobian[r];
    assert_near(squares, row.chi2, 1e-5 * row.chi2);
    int stride = thinning > 1 ? 47 : 1;
    for (int p = options.method % stride; p < count; p += stride) {
        double step = 1e-5 * scale_of(model, p, vector[p]);
        struct lens_row_result sides[2];
        for (int side = 0; side < 2; side++) {
            memcpy(moved, vector, count * sizeof *moved);
            moved[p] += side ? step : -step;
            sides[side] = compute_row(engine, model, tables, options, moved, NULL, NULL,
                                      jacobian + (side + 1) * size);
        }
        /* A sum that cancels is held to the size of its terms. */
        double largest = 0, terms = 0, *slopes = jacobian + (size_t)(p + 1) * residuals;
        for (int r = 0; r < residuals; r++) {
            largest = fmax(largest, fabs(slopes[r]));
            terms = fmax(terms, fabs(2 * jacobian[r] * slopes[r]));
        }
        double chi2 = (sides[1].chi2 - sides[0].chi2) / (2 * step);
        double likelihood = (sides[1].log_likelihood - sides[0].log_likelihood) / (2 * step);
        assert_near(gradient[p], chi2, 1e-4 * fmax(fabs(chi2), terms));
        assert_near(alone[p], chi2, 1e-4 * fmax(fabs(chi2), terms));
        assert_near(alone[count + p], likelihood, 1e-4 * fmax(fabs(likelihood), terms));
        for (int r = 0; r < residuals; r++)
            assert_near(slopes[r], (jacobian[2 * size + r] - jacobian[size + r]) / (2 * step),
                        1e-4 * largest);
    }
    free(jacobian);
}

/* A device is too slow here to take differences by every parameter, and its CPU is not. */
static void check_against_host(const struct lens_resident *model, const struct cpu_tables *tables,
                               struct lens_chi2_options options, const double *vector)
{
    double gradients[2][2 * MOST_PARAMETERS];
    if (engine == &engine->host->base)
        return;
    compute_row(engine, model, tables, options, vector, NULL, gradients[0], NULL);
    compute_row(&engine->host->base, model, tables, options, vector, NULL, gradients[1], NULL);
    for (int i = 0; i < 2 * model->parameter_count; i++)
        assert_near(gradients[0][i], gradients[1][i], 1e-6 * (1 + fabs(gradients[1][i])));
}

TEST(gradients_match_differences_for_every_parameter_and_profile)
{
    double vector[MOST_PARAMETERS];
    struct scene scene = everything(vector);
    for (int m = 0; m < COUNT(methods) + 2 * (thinning == 1); m++) {
        scene.cluster.model.weighted = m >= COUNT(methods);
        scene_compile(&scene);
        struct cpu_tables *tables = build_tables(engine, scene.model);
        struct lens_chi2_options options = {.method = methods[m % COUNT(methods)]};
        assert_non_null(tables);
        if (thinning == 1)
            check_derivatives(scene.model, NULL, options, vector);
        check_derivatives(scene.model, tables, options, vector);
        check_against_host(scene.model, NULL, options, vector);
        check_against_host(scene.model, tables, options, vector);
        cpu_tables_destroy(tables);
    }
    scene_free(&scene);
}

/* The other profiles and recipes on three planes, under every constraint. */
static struct scene everything_else(double *vector, int forme)
{
    static const struct lens_model_halo halos[] = {
        {{112, 0.5, -0.3, 0.15, 25, 40, 0, 1500, 1.3}, .group = -1},
        {{13, -3, 2, 0.1, 70, 6, 0, 0, 1.7}, .m200 = 8, .group = RECIPE_AMOUNT},
        {{7, 35, 20}, .m200 = 2, .group = RECIPE_AMOUNT},
        {{9}, .m200 = 0.05, .group = RECIPE_AMOUNT},
        {{0, -30, 30, .v_disp = 300}, .group = -1},
        {{12, 30, -40, 0.1, 130, 20}, .concentration = 4, .group = RECIPE_CONCENTRATION_RADIUS},
        {{12, -40, -30, 0.1, 30, 15}, .m200 = 5e13, .group = RECIPE_RADIUS_MASS},
        {{12, 50, 5, 0.1, 30, 1}, .m200 = 3e13, .group = RECIPE_MASS}};
    static const int columns[][5] = {{HALO_X, HALO_CORE, HALO_V_DISP, HALO_GAMMA},
                                     {HALO_ELLIPTICITY, HALO_CORE, HALO_GAMMA, HALO_M200},
                                     {HALO_Y, HALO_M200},
                                     {HALO_M200},
                                     {HALO_X, HALO_V_DISP},
                                     {HALO_CORE, HALO_CONCENTRATION},
                                     {HALO_CORE, HALO_M200},
                                     {HALO_M200}};
    static const double planes[] = {0.3, 0.3, 0.2, 0.3, 0.6, 0.6, 0.3, 0.2};
    uint64_t seed = 3;
    struct scene scene = scene_of(NULL, 0);
    struct lens_model *model = &scene.cluster.model;
    must(lens_model_append(model, MODEL_HALOS, halos, COUNT(halos)), NULL);
    observe(&scene, &seed, 2, 0.2);
    scene_add_family(&scene, 2, (const double[][2]){{24, 9}}, 1, 3);
    for (int i = 0; i < model->tables[MODEL_IMAGES].count; i++)
        must(
            lens_model_append(model, MODEL_MEASUREMENTS,
                              &(struct lens_measurement){0.5, 0.3 + 0.01 * i, 20.0 * i, 1 + 0.1 * i,
                                                         1 + i % 2, 900, i % 4 ? 500 : 0},
                              1),
            NULL);
    must(lens_model_append(model, MODEL_LENS_REDSHIFTS, planes, COUNT(planes)) &&
             lens_model_append(model, MODEL_CRITICS,
                               (struct lens_critic[]){{20, 9, 25, 14, 2}, {3, 40, 90, 2, 3}}, 2) &&
             lens_model_append(model, MODEL_RULES,
                               &(struct lens_rules){forme, 0.3, 0.2, -40, 40, -40, 40}, 1),
         NULL);
    for (int h = 0; h < COUNT(halos); h++)
        for (const int *column = columns[h]; *column; column++)
            free_near(&scene, vector, MODEL_HALOS, h, *column);
    free_near(&scene, vector, MODEL_COSMOLOGY, 0, COSMO_H0);
    free_near(&scene, vector, MODEL_COSMOLOGY, 0, COSMO_OMEGA_M);
    free_near(&scene, vector, MODEL_FAMILIES, 1, 0);
    free_near(&scene, vector, MODEL_CRITICS, 0, CRITIC_Z);
    free_near(&scene, vector, MODEL_IMAGES, 1, IMAGE_SIGMA);
    must(lens_model_append(model, MODEL_ERROR_SCALE, &(double){0.2}, 1), NULL);
    free_near(&scene, vector, MODEL_ERROR_SCALE, 0, 0);
    scene_compile(&scene);
    return scene;
}

TEST(gradients_match_differences_across_planes_and_constraints)
{
    static const int cases[][2] = {
        {8, LENS_CHI2_JOINT},    {3, LENS_CHI2_SOURCE}, {-11, LENS_CHI2_SMOOTH},
        {3, LENS_CHI2_JOINT},    {2, LENS_CHI2_SMOOTH}, {-1, LENS_CHI2_IMAGE},
        {-11, LENS_CHI2_TENSOR}, {2, LENS_CHI2_SOURCE}, {4, LENS_CHI2_SOURCE},
        {8, LENS_CHI2_SOURCE},   {11, LENS_CHI2_SOURCE}};
    double vector[MOST_PARAMETERS];
    struct scene scene = everything_else(vector, 0);
    for (int i = 0; i < (thinning > 1 ? 2 : COUNT(cases)); i++) {
        *(double *)lens_model_row(&scene.cluster.model, MODEL_RULES, 0) = cases[i][0];
        scene_compile(&scene);
        check_derivatives(scene.model, NULL, (struct lens_chi2_options){.method = cases[i][1]},
                          vector);
    }
    scene_free(&scene);
}

/* Weak lensing, a magnification, dispersions, a blob and members that scatter. */
static struct scene further_data(double *vector)
{
    static const struct lens_halo halos[] = {{81, 0.5, -0.3, 0.4, 25, 4, 300, 850},
                                             {201, 6, 9, .core = 7, .kappa = -0.05}};
    static const struct lens_galaxy galaxies[] = {{40, 9, -0.3, 0.1, 0.01, 0.02, 1.2, 0, 1},
                                                  {-30, 25, 0.1, 0.2, 0, 0, 2, 0.9, 3},
                                                  {5, 7, 0.2, -0.4, 0, 0, 3, 1, 1},
                                                  {9, -50, 0.1, 0.1, 0, 0, 0.1, 0, 1}};
    uint64_t seed = 11;
    struct scene scene = scene_of(halos, COUNT(halos));
    struct lens_model *model = &scene.cluster.model;
    add_members(&scene, &seed, 20, 35);
    observe(&scene, &seed, 2, 0.9);
    must(lens_model_append(model, MODEL_GALAXIES, galaxies, COUNT(galaxies)) &&
             lens_model_append(model, MODEL_SHAPE_NOISE, &(double){0.3}, 1) &&
             lens_model_append(model, MODEL_MAGNIFICATIONS,
                               &(struct lens_candle){25, 20, 2, 2, 0.3}, 1) &&
             lens_model_append(model, MODEL_AMPLITUDES, &(struct lens_amplitude){4, 0.3}, 1) &&
             lens_model_append(model, MODEL_DISPERSIONS,
                               (struct lens_dispersion[]){
                                   {4, 90, 9, 0.8, 0}, {7, 90, 9, 1, 0.15}, {0, 500, 40, 3, 0}},
                               3),
         NULL);
    static const int cells[][3] = {{MODEL_HALOS, 0, HALO_CORE},
                                   {MODEL_HALOS, 0, HALO_X},
                                   {MODEL_HALOS, 1, HALO_KAPPA},
                                   {MODEL_HALOS, 1, HALO_CORE},
                                   {MODEL_GROUPS, 0, GROUP_SIGMA},
                                   {MODEL_GROUPS, 0, GROUP_CUT},
                                   {MODEL_GALAXIES, 1, GALAXY_Z},
                                   {MODEL_SHAPE_NOISE, 0, 0},
                                   {MODEL_AMPLITUDES, 0, AMPLITUDE_LOG_FACTOR}};
    for (int i = 0; i < COUNT(cells); i++)
        free_near(&scene, vector, cells[i][0], cells[i][1], cells[i][2]);
    scene_compile(&scene);
    return scene;
}

TEST(gradients_match_differences_for_further_data)
{
    double vector[MOST_PARAMETERS];
    struct scene scene = further_data(vector);
    struct cpu_tables *tables = build_tables(engine, scene.model);
    struct lens_chi2_options options = {.method = LENS_CHI2_TENSOR};
    assert_int_equal(tables->placed_count, 5);
    assert_near(compute_row(engine, scene.model, tables, options, vector, NULL, NULL, NULL).chi2,
                compute_row(engine, scene.model, NULL, options, vector, NULL, NULL, NULL).chi2,
                1e-4);
    int own = thinning;
    thinning = 1; /* every parameter here goes by a way of its own */
    check_derivatives(scene.model, tables, options, vector);
    thinning = own;
    check_derivatives(scene.model, NULL, (struct lens_chi2_options){.method = LENS_CHI2_JOINT},
                      vector);
    cpu_tables_destroy(tables);
    scene_free(&scene);
}

/* The Jacobian holds the weights of a family's source fixed, so only the gradient is exact. */
TEST(gradients_match_differences_under_heavy_tails)
{
    double vector[MOST_PARAMETERS], gradient[2 * MOST_PARAMETERS];
    struct scene scene = further_data(vector);
    must(lens_model_append(&scene.cluster.model, MODEL_TAILS, &(double){3}, 1) &&
             lens_model_append(&scene.cluster.model, MODEL_ERROR_SCALE, &(double){-0.5}, 1),
         NULL);
    free_near(&scene, vector, MODEL_ERROR_SCALE, 0, 0);
    scene_compile(&scene);
    int count = scene.model->parameter_count;
    for (int i = 0; i < 2 * COUNT(methods); i++) {
        struct lens_chi2_options options = {.method = methods[i / 2]};
        int p = i % 2 ? count - 1 : 1;
        double sides[2], stated = vector[p];
        compute_row(engine, scene.model, NULL, options, vector, NULL, gradient, NULL);
        for (int side = 0; side < 2; side++) {
            vector[p] = stated + (side ? 1e-5 : -1e-5);
            sides[side] = compute_row(engine, scene.model, NULL, options, vector, NULL, NULL, NULL)
                              .log_likelihood;
        }
        vector[p] = stated;
        assert_near(gradient[count + p], (sides[1] - sides[0]) / 2e-5,
                    1e-4 * (1 + fabs(gradient[count + p])));
    }
    scene_free(&scene);
}

TEST(lost_images_have_a_gradient_too)
{
    const struct lens_halo halo = {81, 0, 0, 0.5, 20, 2, 300, 900, 0, 0};
    struct scene scene = scene_of(&halo, 1);
    struct found_image found[FINDER_MAX_IMAGES];
    double images[4][2], vector[2];
    scene_compile(&scene);
    find_images(engine, &halo, 1,
                (struct lens_source){3, 3, lens_row_efficiency_at(scene.model, NULL, 2)}, 128,
                found);
    for (int i = 0; i < 4; i++) {
        images[i][0] = found[i].x;
        images[i][1] = found[i].y;
    }
    scene_add_family(&scene, 2, (const double(*)[2])images, 4, 0.5);
    free_near(&scene, vector, MODEL_HALOS, 0, HALO_V_DISP);
    free_near(&scene, vector, MODEL_HALOS, 0, HALO_ANGLE);
    scene_compile(&scene);
    vector[0] = 790;
    assert_true(compute_chi2(engine, scene.model, LENS_CHI2_IMAGE, vector, NULL, NULL).lost == 2);
    check_derivatives(scene.model, NULL, (struct lens_chi2_options){.method = LENS_CHI2_IMAGE},
                      vector);
    check_derivatives(scene.model, NULL, (struct lens_chi2_options){.method = LENS_CHI2_JOINT},
                      vector);
    check_derivatives(scene.model, NULL, (struct lens_chi2_options){.method = LENS_CHI2_SMOOTH},
                      vector);
    scene_free(&scene);
}

/* The tensor form is exact for a linear lens: a shear, whose best source is the mean. */
TEST(tensor_and_smooth_have_a_closed_form_behind_a_shear)
{
    struct scene scene =
        scene_of(&(struct lens_halo){.profile = 14, .gamma = 0.5, .kappa = 0.4}, 1);
    scene_add_family(&scene, 2, (const double[][2]){{1, 0.5}, {-1, -0.5}}, 2, 0.5);
    scene_compile(&scene);
    double k = lens_row_efficiency(scene.model, NULL, 0), along = 1 - 0.9 * k, across = 1 + 0.1 * k;
    for (int i = 0; i < 4; i++) {
        double s = i / 2 ? 0.03 : 0.4;
        struct lens_chi2_options options = {.method = i % 2 ? LENS_CHI2_SMOOTH : LENS_CHI2_TENSOR,
                                            .softening = i / 2 ? 0 : s};
        double expected = 8 * along * along / (along * along + s * s) +
                          2 * across * across / (across * across + s * s);
        assert_near(compute_row(engine, scene.model, NULL, options, &s, NULL, NULL, NULL).chi2,
                    expected, 1e-9);
    }
    scene_free(&scene);
}

/* Sweeps sparse and crowded clusters, narrow and wide priors, and rows outside those priors. */
TEST(tables_stay_within_their_bound)
{
    if (thinning > 1)
        skip();
    uint64_t seed = 9;
    double worst = 0;
    for (int trial = 0; trial < 8; trial++) {
        double vector[3];
        struct scene scene = scene_of(&(struct lens_halo){81, 0, 0, 0.4, 25, 5, 300, 950, 0, 0}, 1);
        add_members(&scene, &seed, trial % 2 ? 200 : 30, trial % 4 < 2 ? 60 : 35);
        add_members(&scene, &seed, 15, 50);
        observe(&scene, &seed, 4, trial < 4 ? 0.3 : 1.5);
        free_near(&scene, vector, MODEL_HALOS, 0, HALO_V_DISP);
        free_near(&scene, vector, MODEL_GROUPS, 0, GROUP_SIGMA);
        free_near(&scene, vector, MODEL_GROUPS, 0, GROUP_CUT);
        if (trial % 3 == 0)
            scene.cluster.model.parameters[2] =
                (struct lens_parameter){"cut", PRIOR_UNIFORM, 0, 40};
        scene_compile(&scene);
        struct cpu_tables *tables = build_tables(engine, scene.model);
        assert_true(tables && tables->levels == CPU_LEVELS && tables->layer_count == 2);
        for (int i = 0; i < 40; i++) {
            struct lens_image_result fast[16], direct[16];
            struct lens_chi2_options options = {.method = i % 2};
            double row[] = {uniform(&seed, 920, 980), uniform(&seed, 0, 250),
                            exp(uniform(&seed, -1.5, 3.8))};
            row[2] = i % 4 < 2 ? row[2] : uniform(&seed, 1.5, 10.5);
            compute_row(engine, scene.model, tables, options, row, fast, NULL, NULL);
            compute_row(engine, scene.model, NULL, options, row, direct, NULL, NULL);
            for (int j = 0; j < scene.model->image_count; j++) {
                double error = hypot(fast[j].x - direct[j].x, fast[j].y - direct[j].y);
                double gain = i % 2 ? 1 : fmax(fabs(direct[j].magnification), 1);
                assert_true(fast[j].flags == direct[j].flags);
                worst = fmax(worst, direct[j].flags == IMAGE_LOST ? 0 : error / gain);
            }
        }
        cpu_tables_destroy(tables);
        scene_free(&scene);
    }
    assert_between(worst, 1e-9, 1e-5);
}

TEST(tables_give_way_where_they_would_not_pay_or_fit)
{
    double vector[MOST_PARAMETERS];
    struct scene scene = everything(vector);
    struct cpu_tables *whole = cpu_tables_new(scene.model, SIZE_MAX);
    struct cpu_tables *part = cpu_tables_new(scene.model, whole->bytes - 1);
    assert_true(whole->levels == CPU_LEVELS && part->levels < CPU_LEVELS &&
                part->bytes < whole->bytes);
    assert_null(cpu_tables_new(scene.model, 1000));
    cpu_tables_destroy(whole);
    cpu_tables_destroy(part);
    scene_free_cell(&scene, MODEL_GROUPS, 0, GROUP_CORE);
    scene_compile(&scene);
    assert_null(cpu_tables_new(scene.model, SIZE_MAX));
    scene_free(&scene);
}

int test_derivatives(const char *name)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(gradients_match_differences_for_every_parameter_and_profile),
        cmocka_unit_test(gradients_match_differences_across_planes_and_constraints),
        cmocka_unit_test(gradients_match_differences_for_further_data),
        cmocka_unit_test(gradients_match_differences_under_heavy_tails),
        cmocka_unit_test(lost_images_have_a_gradient_too),
        cmocka_unit_test(tensor_and_smooth_have_a_closed_form_behind_a_shear),
        cmocka_unit_test(tables_stay_within_their_bound),
        cmocka_unit_test(tables_give_way_where_they_would_not_pay_or_fit),
    };
    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}
