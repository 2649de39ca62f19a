#include "cpu/tables/patch.h"

#include "cpu/tables/polynomial.h"
#include "cpu/tables/sampling.h"

#include <stdlib.h>
#include <string.h>

/* The error is measured at the stencil's points, and allowed this much more between them. */
#define SAFETY 1.3
/* Shares of a layer's error: for the terms that are dropped, and for the interpolation in light. */
#define DROPPED_SHARE 0.08
#define PARTS_SHARE 0.25

struct candidate {
    double score, coarse_score; /* guesses at its error under either stencil */
    int member;
};

/* One layer around one image. The members are in the order of their scores: first the near ones. */
struct survey {
    struct cpu_tables *tables;
    const struct cpu_kernels *kernels;
    struct cpu_layer *layer;
    int index;
    double x, y, reach;
    struct candidate *candidates;
    int count, near;
    struct sample sample;
    /* Of the gradient by either stencil, and of the potential at the centre. */
    double (*values[2])[STENCIL_VALUES]; /* cut nodes x parts */
    double *potentials;
};

static int compare_candidates(const void *a, const void *b)
{
    const struct candidate *first = a, *second = b;
    if (first->score != second->score)
        return first->score > second->score ? -1 : 1;
    return first->member - second->member;
}

static void rank_members(struct survey *survey)
{
    const struct cpu_tables *tables = survey->tables;
    size_t stride = tables->outline_stride;
    for (int i = 0; i < survey->count; i++) {
        const float *outline = tables->outlines + survey->layer->all.first * tables->lanes + i;
        double dx = outline[OUTLINE_X * stride] - survey->x,
               dy = outline[OUTLINE_Y * stride] - survey->y;
        double distance = sqrt(dx * dx + dy * dy + outline[OUTLINE_CORE2 * stride] / 4);
        double extent = outline[OUTLINE_EXTENT * stride], ratio = survey->reach / distance;
        double size = outline[OUTLINE_AMPLITUDE * stride] * extent / (extent + distance);
        double fourth = ratio * ratio * ratio * ratio;
        survey->candidates[i] = (struct candidate){size * fourth * fourth, size * fourth, i};
    }
    qsort(survey->candidates, survey->count, sizeof *survey->candidates, compare_candidates);
}

/* Adds `sign` times the candidates from `first` to `end` to the samples of a stencil. */
static void add_samples(struct survey *survey, bool coarse, int first, int end, double sign)
{
    const struct cpu_layer *layer = survey->layer;
    const struct stencil *stencil = stencil_of(coarse);
    double fields[CPU_MOST_PARTS][FIELD_ROWS];
    survey->sample.count = 0;
    for (int i = first; i < end; i++)
        sample_add(&survey->sample, survey->candidates[i].member);
    for (int node = 0; first < end && node < layer->pieces * layer->terms; node++) {
        double log_cut = layer_cut_node(layer, node / layer->terms, node % layer->terms);
        double(*values)[STENCIL_VALUES] = survey->values[coarse] + (size_t)node * layer->parts;
        for (int p = 0; p < stencil->count; p++) {
            sample_field(&survey->sample, log_cut, survey->x + survey->reach * stencil->x[p],
                         survey->y + survey->reach * stencil->y[p], 1, fields);
            for (int part = 0; part < layer->parts; part++) {
                values[part][2 * p] += sign * fields[part][FIELD_GX];
                values[part][2 * p + 1] += sign * fields[part][FIELD_GY];
            }
        }
        if (survey->tables->rows < FIELD_ROWS)
            continue;
        sample_field(&survey->sample, log_cut, survey->x, survey->y, 3, fields);
        for (int part = 0; part < layer->parts; part++)
            survey->potentials[node * layer->parts + part] += sign * fields[part][FIELD_PSI];
    }
}

/* The largest, at the top of each piece and at either end of the slope of the strengths. */
static double error_of(const struct survey *survey, bool coarse)
{
    const struct cpu_layer *layer = survey->layer;
    double worst = 0;
    for (int side = layer->most_strength_slope > 0 ? -1 : 1; side <= 1; side += 2) {
        double weights[CPU_MOST_PARTS];
        for (int part = 0; part < layer->parts; part++)
            weights[part] = exp(side * layer->most_strength_slope * layer->lights[part]);
        for (int piece = 0; piece < layer->pieces; piece++) {
            double samples[STENCIL_VALUES] = {0};
            survey->kernels->fields->combine(
                samples, survey->values[coarse][(size_t)piece * layer->terms * layer->parts],
                STENCIL_VALUES, weights, layer->parts, STENCIL_VALUES);
            worst = fmax(worst, stencil_error(stencil_of(coarse), survey->kernels, samples));
        }
    }
    return SAFETY * worst;
}

/* Samples the far members, and makes more of them near until the rest fit. False if they never do.
 */
static bool choose_near(struct survey *survey)
{
    const struct cpu_layer *layer = survey->layer;
    int lanes = survey->tables->lanes, distant = survey->count;
    int most = lens_min(CPU_MOST_NEAR, survey->tables->room - survey->tables->block_count * lanes) /
               lanes * lanes;
    double allowed = layer->allowed * (1 - DROPPED_SHARE - (layer->parts > 1) * PARTS_SHARE);
    while (survey->near < survey->count && survey->candidates[survey->near].score > 30 * allowed)
        survey->near = lens_min(survey->near + lanes, survey->count);
    if (survey->near > most)
        return false;
    for (double guess = 0; distant > survey->near; distant--) {
        guess += survey->candidates[distant - 1].coarse_score;
        if (guess > allowed / 2)
            break;
    }
    add_samples(survey, true, distant, survey->count, 1);
    if (error_of(survey, true) > allowed / 2) {
        add_samples(survey, true, distant, survey->count, -1);
        distant = survey->count;
    }
    allowed -= error_of(survey, true);
    add_samples(survey, false, survey->near, distant, 1);
    while (!(error_of(survey, false) <= allowed)) {
        int end = lens_min(survey->near + lanes, distant);
        if (end > most || end == survey->near)
            return false;
        add_samples(survey, false, survey->near, end, -1);
        survey->near = end;
    }
    return true;
}

/* Returns a bound on the term's gradient over the patch. */
static double fit_term(const struct survey *survey, size_t first, const double *weights,
                       struct cpu_patch_term *term)
{
    const struct cpu_layer *layer = survey->layer;
    double slots[CPU_PATCH_SLOTS] = {0}, size = 0, potential = 0;
    for (int coarse = 0; coarse < 2; coarse++) {
        const struct stencil *stencil = stencil_of(coarse);
        double samples[STENCIL_VALUES] = {0}, largest = 0;
        survey->kernels->fields->combine(samples, survey->values[coarse][first],
                                         (size_t)layer->parts * STENCIL_VALUES, weights,
                                         layer->terms, 2 * stencil->count);
        stencil_fit(stencil, survey->kernels, samples, slots);
        for (int i = 0; i < 2 * stencil->count; i++)
            largest = fabs(samples[i]) > largest ? fabs(samples[i]) : largest;
        size += 1.5 * largest;
    }
    for (int node = 0; node < layer->terms; node++)
        potential += weights[node] * survey->potentials[first + (size_t)node * layer->parts];
    for (int i = 0; i < CPU_PATCH_SLOTS; i++)
        if (i < CPU_PATCH_LEADING)
            term->leading[i] = i ? slots[i] * survey->reach : potential;
        else
            term->rest[i - CPU_PATCH_LEADING] = (float)(slots[i] * survey->reach);
    return size + fabs(potential) / 100; /* the potential matters over some 100 arcsec */
}

static void fit_terms(const struct survey *survey)
{
    const struct cpu_layer *layer = survey->layer;
    double weights[CPU_CUT_TERMS][CPU_CUT_TERMS];
    chebyshev_weights(layer->terms, weights);
    for (int i = 0; i < layer->parts * layer->pieces; i++) {
        int part = i / layer->pieces, piece = i % layer->pieces, kept = layer->terms;
        size_t at = cpu_patch_index(layer, survey->index, part, piece);
        double dropped = 0, allowed = DROPPED_SHARE * layer->allowed / layer->parts /
                                      exp(layer->most_strength_slope * fabs(layer->lights[part]));
        for (int term = layer->terms - 1; term >= 0; term--) {
            dropped += fit_term(survey, (size_t)piece * layer->terms * layer->parts + part,
                                weights[term], &layer->terms_of_patches[at * layer->terms + term]);
            kept = dropped < allowed ? term : kept;
        }
        layer->kept[at] = (uint8_t)kept;
    }
}

/* Stores the near members, and sums up how much the far ones bend. */
static void store_members(const struct survey *survey)
{
    struct cpu_tables *tables = survey->tables;
    const struct cpu_layer *layer = survey->layer;
    struct cpu_layer_patch *patch = &layer->patches[survey->index];
    int lanes = tables->lanes, first = tables->block_count * lanes;
    size_t stride = tables->outline_stride;
    patch->near = (struct cpu_blocks){tables->block_count, lens_divide_up(survey->near, lanes)};
    tables->block_count += patch->near.count;
    for (int i = 0; i < survey->count; i++) {
        int from = layer->all.first * lanes + survey->candidates[i].member;
        struct cpu_outlines far = {tables->outlines, stride, from, from + 1, {1, 1, 0, 0}};
        if (i >= survey->near) {
            patch->far_nonlinearity += (float)survey->kernels->nonlinearity
                                           ->bound(&far, 1, survey->x, survey->y, survey->reach)
                                           .tilt;
            continue;
        }
        member_copy(lanes, tables->members, first + i, tables->members, from);
        for (int lane = 0; lane < (i % lanes ? 1 : lanes); lane++)
            tables->slots[first + i + lane] =
                lane ? -1 : layer->run->begin + survey->candidates[i].member;
        for (int lane = 0; lane < (i % lanes ? 1 : lanes); lane++)
            for (int row = 0; row <= OUTLINE_ROWS; row++)
                tables->outlines[row * stride + first + i + lane] =
                    row == OUTLINE_AMPLITUDE && lane ? 0 : tables->outlines[row * stride + from];
    }
}

static bool add_layer(struct cpu_tables *tables, const struct cpu_kernels *kernels,
                      struct cpu_layer *layer, int index)
{
    const struct lens_image *image = &tables->model->images[index % tables->model->image_count];
    size_t nodes = (size_t)layer->pieces * layer->terms * layer->parts;
    int count = layer->run->end - layer->run->begin;
    struct survey survey = {
        tables,
        kernels,
        layer,
        index,
        image->x,
        image->y,
        tables->reaches[index],
        .candidates = calloc(count, sizeof *survey.candidates),
        .count = count,
        .values = {calloc(nodes, sizeof **survey.values), calloc(nodes, sizeof **survey.values)},
        .potentials = calloc(nodes, sizeof(double))};
    bool ok = sample_init(&survey.sample, tables, kernels, layer) && survey.candidates &&
              survey.values[0] && survey.values[1] && survey.potentials;
    if (ok)
        rank_members(&survey);
    if (ok && choose_near(&survey)) {
        fit_terms(&survey);
        store_members(&survey);
    } else if (ok) {
        tables->reaches[index] = 0;
    }
    sample_clear(&survey.sample);
    free(survey.candidates);
    free(survey.values[0]);
    free(survey.values[1]);
    free(survey.potentials);
    return ok;
}

/* Most predictions lie within a few sigma of what is observed. The larger patch takes the rest, and
 * those of a fit whose errors are understated. */
bool cpu_patch_build(struct cpu_tables *tables, const struct cpu_kernels *kernels, int index)
{
    int images = tables->model->image_count, before = tables->block_count;
    double reach = fmin(fmax(3.5 * tables->model->images[index % images].sigma, 1.2), 4);
    tables->reaches[index] = index < images ? reach : 3 * reach;
    bool ok = true;
    for (int i = 0; ok && i < tables->layer_count && tables->reaches[index] > 0; i++) {
        tables->layers[i].patches[index].far_nonlinearity = 0;
        ok = add_layer(tables, kernels, &tables->layers[i], index);
    }
    if (!ok || tables->reaches[index] == 0)
        tables->block_count = before;
    return ok;
}
