/* The sampler and the descent, on posteriors whose answers are known. */
#include "lens/fit/task.h"
#include "support/check.h"
#include "support/scene.h"

#include <stdlib.h>
#include <string.h>

enum { DIMS = 2, WIDTH = DIMS + DRAW_FACTS, FEATURES = 2 };

/* ln L at (x, y), and its gradient. */
typedef double likelihood(const double *at, double *gradient);

struct description {
    struct fit_axis axes[DIMS];
    double centre[DIMS], matrix[DIMS][DIMS];
    struct fit_tails tails[DIMS];
    struct fit_feature features[FEATURES];
    double shifted, weights[FEATURES][FEATURES];
};

/* Flat priors, and a shift that does nothing. */
static const struct description plain = {
    .axes = {{FIT_PERIODIC, 0, 1, {0, 0}}, {FIT_PERIODIC, 0, 1, {0, 0}}},
    .matrix = {{1, 0}, {0, 1}},
    .tails = {{0, 1, 0, 0}, {0, 1, 0, 0}},
    .features = {{0, 0, 0, 1, 1, 0, 1}, {0, 0.5, 0, 0, 0, 2, 0}},
    .shifted = 1};

static struct fault fault;

static bool bind(struct fit_task *task, const struct description *description, const double *input)
{
    task->coordinates = (struct fit_coordinates){DIMS, FEATURES, 1};
    task->residuals = DIMS;
    return fit_task_bind(task, input, task->mover->sizes(task).input, 1,
                         (const double *)description,
                         fit_coordinates_size(&task->coordinates, task->mover->shaped), &fault);
}

/* For the descent, ln L is that of the residuals x + y - 1 and 2 y - 3. */
static void run(struct fit_task task, const struct description *description, likelihood *target,
                const double *input, double *output)
{
    must(bind(&task, description, input), &fault);
    struct fit_chain *chain = must_alloc(1, task.mover->sizes(&task).state);
    for (task.mover->begin(&task, chain, input, output); chain->wanted;) {
        const double *at = chain->wanted;
        double gradient[DIMS], value = target(at, gradient), scratch[DIMS * DIMS];
        double jacobian[] = {at[0] + at[1] - 1, 2 * at[1] - 3, 1, 0, 1, 2};
        task.mover->feed(&task, chain,
                         &(struct fit_answer){-2 * value, value, gradient, jacobian, scratch});
    }
    free(chain);
}

struct moments {
    double x, y, xx, xy, yy;
    double below; /* the share with x under a mark */
    double diverging;
};

static struct moments sample(const struct description *description, likelihood *target, double step,
                             double length, int retries, double mark)
{
    enum { CHAINS = 20, TOTAL = CHAINS * FIT_MAX_DRAWS };
    struct fit_task task = {&fit_sampler, .draws = FIT_MAX_DRAWS, .retries = retries,
                            .length = length};
    struct moments sums = {0};
    double(*draws)[WIDTH] = must_alloc(FIT_MAX_DRAWS, sizeof *draws);
    for (int chain = 0; chain < CHAINS; chain++) {
        run(task, description, target, (double[]){0.1, 0.1, step, chain}, draws[0]);
        for (int i = 0; i < FIT_MAX_DRAWS; i++) {
            double x = draws[i][0], y = draws[i][1];
            sums.x += x / TOTAL;
            sums.y += y / TOTAL;
            sums.xx += x * x / TOTAL;
            sums.xy += x * y / TOTAL;
            sums.yy += y * y / TOTAL;
            sums.below += (x < mark) / (double)TOTAL;
            sums.diverging += draws[i][DIMS + DRAW_DIVERGING] / TOTAL;
        }
    }
    free(draws);
    return sums;
}

/* x is a unit Gaussian, and y is 0.9 x with an error of 0.3. */
static double correlated(const double *at, double *gradient)
{
    double off = (at[1] - 0.9 * at[0]) / 0.3;
    gradient[0] = -at[0] + 3 * off;
    gradient[1] = -off / 0.3;
    return -(at[0] * at[0] + off * off) / 2;
}

TEST(a_correlated_gaussian_has_its_moments)
{
    struct moments got = sample(&plain, correlated, 0.3, 3, 2, -1);
    assert_near(got.x, 0, 0.01);
    assert_near(got.xx, 1, 0.02);
    assert_near(got.xy, 0.9, 0.02);
    assert_near(got.yy, 0.9, 0.02);
    assert_near(got.below, 0.158655, 0.004);
}

/* y is x^2 with an error of 0.3. */
static double banana(const double *at, double *gradient)
{
    double off = (at[1] - at[0] * at[0]) / 0.3;
    gradient[0] = -at[0] + 2 * at[0] * off / 0.3;
    gradient[1] = -off / 0.3;
    return -(at[0] * at[0] + off * off) / 2;
}

TEST(a_banana_has_its_moments_under_any_map)
{
    struct description bent = plain;
    bent.weights[1][1] = 1;
    bent.weights[0][1] = bent.weights[1][0] = 0.05;
    bent.matrix[1][1] = 0.4;
    bent.matrix[1][0] = 0.1;
    bent.centre[1] = 0.2;
    bent.tails[0] = (struct fit_tails){0.3, 1.2, 0.1, 0.3};
    bent.tails[1] = (struct fit_tails){0.1, 0.5, 0, 0.1};
    for (int i = 0; i < 2; i++) {
        struct moments got = sample(i ? &bent : &plain, banana, i ? 0.4 : 0.12, 4, 2, -2);
        assert_near(got.xx, 1, 0.03);
        assert_near(got.y, 1, 0.03);
        assert_near(got.yy, 3.09, 0.25);
        assert_near(got.below, 0.02275, 0.003);
    }
}

/* x has a width of 2, and y a width of exp(x / 2). */
static double funnel(const double *at, double *gradient)
{
    double square = at[1] * at[1] * exp(-at[0]);
    gradient[0] = -at[0] / 4 + (square - 1) / 2;
    gradient[1] = -at[1] * exp(-at[0]);
    return -(at[0] * at[0] / 4 + square + at[0]) / 2;
}

TEST(shorter_steps_reach_the_neck_of_a_funnel)
{
    struct moments cured = sample(&plain, funnel, 0.6, 6, 2, -4);
    struct moments uncured = sample(&plain, funnel, 0.6, 6, 0, -4);
    assert_near(cured.below, 0.02275, 0.004);
    assert_near(cured.xx, 4, 0.15);
    check(cured.diverging < uncured.diverging / 10 && uncured.below < 0.02275 - 0.004,
          "%g and %g diverge; %g and %g are in the neck", cured.diverging, uncured.diverging,
          cured.below, uncured.below);
}

/* In x, a quarter at -2 and three quarters at 2. */
static double two_modes(const double *at, double *gradient)
{
    double left = exp(-pow(at[0] + 2, 2) / 2), right = 3 * exp(-pow(at[0] - 2, 2) / 2);
    gradient[0] = -at[0] + 2 * (right - left) / (left + right);
    gradient[1] = -at[1];
    return log(left + right) - at[1] * at[1] / 2;
}

TEST(two_modes_hold_their_shares)
{
    assert_near(sample(&plain, two_modes, 0.7, 5, 2, 0).below, 0.25 + 0.02275 / 2, 0.01);
}

static double nothing(const double *at, double *gradient)
{
    gradient[0] = gradient[1] = 0 * at[0];
    return 0;
}

TEST(without_data_the_draws_are_the_priors)
{
    struct description priors = plain;
    priors.axes[0] = (struct fit_axis){FIT_BOUNDED, 1, 2, {0, 0}};
    priors.axes[1] = (struct fit_axis){FIT_GAUSSIAN, 0, 3, {0, FIT_NO_WALL}};
    struct moments got = sample(&priors, nothing, 0.5, 3, 2, 1.2);
    assert_near(got.x, 2, 0.01);
    assert_near(got.below, 0.1, 0.004);
    assert_near(got.y, 3 * sqrt(2 / M_PI), 0.02);
    assert_near(got.yy, 9, 0.15);
}

static double unphysical(const double *at, double *gradient)
{
    return nothing(at, gradient) - INFINITY;
}

TEST(an_unphysical_start_stays_and_says_so)
{
    double draws[3][WIDTH], end[2 * DIMS + 2];
    run((struct fit_task){&fit_sampler, .draws = 3, .length = 1}, &plain, unphysical,
        (double[]){4, 5, 0.1, 0}, draws[0]);
    assert_true(draws[2][1] == 5 && draws[2][DIMS + DRAW_DIVERGING] == 1 &&
                draws[2][DIMS + DRAW_CHI2] == INFINITY);
    run((struct fit_task){&fit_descender, .steps = 9}, &plain, unphysical, (double[]){4, 5, 0},
        end);
    assert_true(end[1] == 5 && end[2] == 0 && end[4] == -INFINITY && end[5] == 1);
}

static double linear(const double *at, double *gradient)
{
    double first = at[0] + at[1] - 1, second = 2 * at[1] - 3;
    gradient[0] = -first;
    gradient[1] = -first - 2 * second;
    return -(first * first + second * second) / 2;
}

/* Under unit Gaussian priors the precision is (2, 1; 1, 6), and the mean is (-1, 13) / 11. */
TEST(descents_find_the_mean_and_perturbed_ones_the_spread)
{
    enum { TOTAL = 4000 };
    struct description priors = plain;
    struct fit_task task = {&fit_descender, .steps = 50, .tolerance = 1e-14, .curvature = true};
    double end[2 * DIMS + 2 + DIMS * DIMS], xx = 0, xy = 0;
    for (int i = 0; i < DIMS; i++)
        priors.axes[i] = (struct fit_axis){FIT_GAUSSIAN, 0, 1, {-FIT_NO_WALL, FIT_NO_WALL}};
    run(task, &priors, linear, (double[]){5, -4, 0}, end);
    assert_near(end[0], -1.0 / 11, 1e-7);
    assert_near(end[1], 13.0 / 11, 1e-7);
    assert_true(end[6] == 2 && end[7] == 1 && end[8] == 1 && end[9] == 6);
    for (int seed = 1; seed <= TOTAL; seed++) {
        run(task, &priors, linear, (double[]){0, 0, seed}, end);
        xx += pow(end[0] + 1.0 / 11, 2) / TOTAL;
        xy += (end[0] + 1.0 / 11) * (end[1] - 13.0 / 11) / TOTAL;
    }
    assert_near(xx, 6.0 / 11, 0.04);
    assert_near(xy, -1.0 / 11, 0.02);
}

TEST(wrong_coordinates_and_chains_are_refused_by_name)
{
    static const char *const words[] = {
        "coordinates[6]", "axes[1]",   "shifted[0]", "reads a shifted",
        "reads no",       "symmetric", "step",       "seed"};
    for (int i = 0; i < COUNT(words); i++) {
        struct description wrong = plain;
        struct fit_task task = {&fit_sampler, .draws = 1, .length = 1};
        double input[] = {0, 0, 0.1, 1};
        double *cells[] = {&wrong.axes[1].origin,
                           &wrong.axes[1].kind,
                           &wrong.shifted,
                           &wrong.features[1].column,
                           &wrong.features[0].column,
                           &wrong.weights[0][1],
                           &input[2],
                           &input[3]};
        *cells[i] = (double[]){NAN, 3, 2, 1, 0.5, 1, 0, 0.5}[i];
        assert_false(bind(&task, &wrong, input));
        check(strstr(fault.message, words[i]), "%s", fault.message);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_correlated_gaussian_has_its_moments),
        cmocka_unit_test(a_banana_has_its_moments_under_any_map),
        cmocka_unit_test(shorter_steps_reach_the_neck_of_a_funnel),
        cmocka_unit_test(two_modes_hold_their_shares),
        cmocka_unit_test(without_data_the_draws_are_the_priors),
        cmocka_unit_test(an_unphysical_start_stays_and_says_so),
        cmocka_unit_test(descents_find_the_mean_and_perturbed_ones_the_spread),
        cmocka_unit_test(wrong_coordinates_and_chains_are_refused_by_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
