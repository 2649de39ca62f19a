/* Fills a model's tables, a slice of work at a time. */
#include "cpu/tables/tables.h"

#include <stdlib.h>
#include <string.h>

enum {
    SIDE = CPU_PATCH_SIDE,
    NODES = SIDE * SIDE,
    CHECKS = (SIDE + 1) * (SIDE + 1), /* where the error of interpolation peaks */
    ROOM = 96,                        /* for either, and for a vector at the last */
    LOT = 64,
};

/* The error is measured at the checks, and allowed this much more between them. */
#define SAFETY 1.5

/* Adds `scale` times some of a layer's halos to points, but for those whose `scores` are negative.
 */
static void add_halos(const struct cpu_tables *tables, const struct cpu_kernels *kernels,
                      const struct cpu_layer *layer, struct cpu_run halos, const double *scores,
                      double at, const struct cpu_spots *spots, int order)
{
    double values[TABLE_ROWS * LOT];
    double shrink = layer->terms > 1 ? pow(layer->low / layer->high, 1 - at / layer->pieces) : 1;
    struct cpu_run lot = {values, LOT, layer->run->kind, 0, 0, halos.scale};
    for (int slot = halos.begin; slot < halos.end; slot++) {
        if (!scores || scores[slot - layer->run->begin] >= 0) {
            struct lens_halo halo = tables->halos[slot];
            halo.cut *= shrink;
            lens_table_store((struct lens_table){values, LOT}, lot.end++, &halo);
        }
        if (lot.end == LOT || slot + 1 == halos.end) {
            kernels->fields->at_points(&lot, spots, order);
            lot.end = 0;
        }
    }
}

static struct cpu_run whole_run(const struct cpu_layer *layer)
{
    return (struct cpu_run){.begin = layer->run->begin, .end = layer->run->end, .scale = 1};
}

static double node_angle(int node, int count)
{
    return LENS_PI * (node + 0.5) / count;
}

/* In pieces along the range of the cut. */
static double cut_node(const struct cpu_layer *layer, int piece, int node)
{
    return piece + (1 + cos(node_angle(node, layer->terms))) / 2;
}

/* What the value at a node gives to a Chebyshev term. */
static double node_weight(int node, int term, int count)
{
    return (term ? 2.0 : 1.0) / count * cos(term * node_angle(node, count));
}

static bool add_point_node(struct cpu_tables *tables, const struct cpu_kernels *kernels,
                           const struct cpu_layer *layer, int piece, int node)
{
    const struct lens_resident *model = tables->model;
    size_t stride = tables->stride, term_size = FIELD_PSI * stride;
    double *x = calloc((2 + FIELD_PSI) * stride, sizeof *x), *y = x + stride;
    if (!x)
        return false;
    for (int i = 0; i < model->image_count; i++) {
        x[i] = model->images[i].x;
        y[i] = model->images[i].y;
    }
    struct cpu_spots spots = {x, y, model->image_count, y + stride, stride};
    add_halos(tables, kernels, layer, whole_run(layer), NULL, cut_node(layer, piece, node), &spots,
              2);
    for (int term = 0; term < layer->terms; term++)
        kernels->fields->combine(layer->points + (piece * layer->terms + term) * term_size,
                                 spots.out, 0, &(double){node_weight(node, term, layer->terms)}, 1,
                                 (int)term_size);
    free(x);
    return true;
}

/* The far field of one layer around one image, while its near halos are being chosen. */
struct survey {
    struct cpu_tables *tables;
    const struct cpu_kernels *kernels;
    struct cpu_layer *layer;
    int image;
    double node_x[ROOM], node_y[ROOM], check_x[ROOM], check_y[ROOM];
    double nodes[CPU_MOST_PIECES][CPU_CUT_TERMS][2][ROOM];
    double checks[CPU_MOST_PIECES + 1][2][ROOM]; /* at the ends of the pieces */
    double monomials[SIDE][SIDE];                /* of each node's Lagrange polynomial */
    double scores[];                             /* by halo; negative once it is near */
};

static void place_nodes(struct survey *survey, double reach)
{
    const struct lens_image *image = &survey->tables->model->images[survey->image];
    for (int j = 0; j <= SIDE; j++)
        for (int i = 0; i <= SIDE; i++) {
            survey->check_x[j * (SIDE + 1) + i] = image->x + reach * cos(LENS_PI * i / SIDE);
            survey->check_y[j * (SIDE + 1) + i] = image->y + reach * cos(LENS_PI * j / SIDE);
            if (i == SIDE || j == SIDE)
                continue;
            survey->node_x[j * SIDE + i] = image->x + reach * cos(node_angle(i, SIDE));
            survey->node_y[j * SIDE + i] = image->y + reach * cos(node_angle(j, SIDE));
        }
    for (int i = 0; i < SIDE; i++) {
        double *terms = survey->monomials[i], own = cos(node_angle(i, SIDE));
        terms[0] = 1;
        for (int j = 0; j < SIDE; j++) {
            double root = cos(node_angle(j, SIDE));
            for (int power = SIDE - 1; power >= 0 && j != i; power--)
                terms[power] =
                    ((power ? terms[power - 1] : 0) - root * terms[power]) / (own - root);
        }
    }
}

static void sample(struct survey *survey, struct cpu_run halos, const double *scores)
{
    const struct cpu_layer *layer = survey->layer;
    for (int piece = 0; piece < layer->pieces + (layer->terms > 1); piece++) {
        add_halos(survey->tables, survey->kernels, layer, halos, scores, piece,
                  &(struct cpu_spots){survey->check_x, survey->check_y, CHECKS,
                                      survey->checks[piece][0], ROOM},
                  1);
        for (int node = 0; node < layer->terms && piece < layer->pieces; node++)
            add_halos(survey->tables, survey->kernels, layer, halos, scores,
                      cut_node(layer, piece, node),
                      &(struct cpu_spots){survey->node_x, survey->node_y, NODES,
                                          survey->nodes[piece][node][0], ROOM},
                      1);
    }
}

/* Fits one component of one Chebyshev term. Returns a bound on its size over the patch. */
static double fit_term(const struct survey *survey, int piece, int term, int axis,
                       struct cpu_patch_term *to)
{
    double values[NODES] = {0}, halfway[SIDE][SIDE] = {{0}}, size = 0;
    for (int node = 0; node < survey->layer->terms; node++)
        survey->kernels->fields->combine(values, survey->nodes[piece][node][axis], 0,
                                         &(double){node_weight(node, term, survey->layer->terms)},
                                         1, NODES);
    for (int j = 0; j < SIDE; j++)
        survey->kernels->fields->combine(halfway[j], survey->monomials[0], SIDE, values + j * SIDE,
                                         SIDE, SIDE);
    for (int power = 0; power < SIDE; power++)
        for (int i = 0; i < SIDE; i++) {
            double total = 0;
            for (int j = 0; j < SIDE; j++)
                total += survey->monomials[j][power] * halfway[j][i];
            if (power + i == 0)
                to->constants[axis] = total;
            to->terms[axis][power][i] = power + i == 0 ? 0 : (float)total;
            size += fabs(total);
        }
    return size;
}

/* Fits a piece, and returns its largest error at either of its ends. */
static double fit_piece(const struct survey *survey, int piece, double reach)
{
    const struct cpu_layer *layer = survey->layer;
    const struct lens_image *image = &survey->tables->model->images[survey->image];
    size_t index = (size_t)survey->image * layer->pieces + piece;
    const struct cpu_patch_term *terms[CPU_CUT_TERMS];
    double dropped = 0, error = 0;
    int kept = layer->terms;
    for (int term = layer->terms - 1; term >= 0; term--) {
        struct cpu_patch_term *to = &layer->patches[index * layer->terms + term];
        terms[term] = to;
        dropped +=
            hypot(fit_term(survey, piece, term, 0, to), fit_term(survey, piece, term, 1, to));
        kept = dropped < layer->allowed / 16 && term > 0 ? term : kept;
    }
    layer->kept[index] = (uint8_t)kept;
    for (int end = 0; end <= (layer->terms > 1); end++) {
        struct cpu_patch patch = {.x = image->x, .y = image->y, .inverse_reach = 1 / reach};
        double weights[CPU_CUT_TERMS], field[FIELD_ROWS];
        for (int term = 0; term < kept; term++)
            weights[term] = end == 0 && term % 2 ? -1 : 1;
        survey->kernels->fields->blend(&patch, terms, weights, kept);
        for (int i = 0; i < CHECKS; i++) {
            survey->kernels->fields->at_point(NULL, 0, &patch, survey->check_x[i],
                                              survey->check_y[i], field);
            error = fmax(error, lens_norm(field[FIELD_GX] - survey->checks[piece + end][0][i],
                                          field[FIELD_GY] - survey->checks[piece + end][1][i]));
        }
    }
    return error;
}

static bool fits(const struct survey *survey, double reach)
{
    for (int piece = survey->layer->pieces - 1; piece >= 0; piece--)
        if (!(SAFETY * fit_piece(survey, piece, reach) <= survey->layer->allowed))
            return false;
    return true;
}

/* A guess at each halo's error, which only orders them. */
static void score_halos(struct survey *survey, double reach)
{
    const struct cpu_layer *layer = survey->layer;
    const struct lens_resident *model = survey->tables->model;
    const struct lens_image *image = &model->images[survey->image];
    size_t stride = (size_t)lens_stride_for(model->halo_count);
    for (int slot = layer->run->begin; slot < layer->run->end; slot++) {
        const float *outline = survey->tables->outlines + slot;
        double dx = outline[OUTLINE_X * stride] - image->x;
        double dy = outline[OUTLINE_Y * stride] - image->y,
               extent = outline[OUTLINE_EXTENT * stride];
        double distance = sqrt(dx * dx + dy * dy + outline[OUTLINE_CORE2 * stride] / 4);
        survey->scores[slot - layer->run->begin] = outline[OUTLINE_AMPLITUDE * stride] * extent /
                                                   (extent + distance) *
                                                   pow(reach / (2 * distance), SIDE);
    }
}

/* Makes the worst far halo near, if its score is above `least`. Returns its slot, or -1. */
static int take_worst(struct survey *survey, double least)
{
    struct cpu_tables *tables = survey->tables;
    const struct cpu_layer *layer = survey->layer;
    int worst = 0, count = tables->near_count - layer->near_begin[survey->image];
    for (int i = 1; i < layer->run->end - layer->run->begin; i++)
        worst = survey->scores[i] > survey->scores[worst] ? i : worst;
    if (count == CPU_MOST_NEAR || !(survey->scores[worst] > least))
        return -1;
    survey->scores[worst] = -1;
    int slot = layer->run->begin + worst;
    tables->near[tables->near_count++] = (struct cpu_near){slot, survey->image, -1};
    return slot;
}

/* Links the near halos, and sums up how much the far ones bend. */
static void finish_patch(struct cpu_tables *tables, const struct cpu_kernels *kernels,
                         struct cpu_layer *layer, int image, const double *scores)
{
    const struct lens_image *seen = &tables->model->images[image];
    layer->near_begin[image + 1] = tables->near_count;
    for (int entry = layer->near_begin[image]; entry < tables->near_count; entry++) {
        int slot = tables->near[entry].slot, *first = &tables->entry_of_slot[slot];
        tables->near[entry].earlier = *first - 1;
        *first = *first ? *first : entry + 1;
        lens_outline_store(tables->near_outlines, tables->near_stride, entry, &tables->halos[slot]);
    }
    struct cpu_outlines far = {
        tables->outlines, lens_stride_for(tables->model->halo_count), layer->run->begin, 0, 1, 1};
    for (far.end = far.begin; far.end <= layer->run->end; far.end++)
        if (far.end == layer->run->end || scores[far.end - layer->run->begin] < 0) {
            layer->far_nonlinearity[image] +=
                (float)kernels->nonlinearity
                    ->bound(&far, 1, seen->x, seen->y, tables->reaches[image])
                    .tilt;
            far.begin = far.end + 1;
        }
}

static bool add_patch(struct cpu_tables *tables, const struct cpu_kernels *kernels,
                      struct cpu_layer *layer, int image)
{
    int halos = layer->run->end - layer->run->begin;
    struct survey *survey = calloc(1, sizeof *survey + halos * sizeof(double));
    if (!survey)
        return false;
    survey->tables = tables;
    survey->kernels = kernels;
    survey->layer = layer;
    survey->image = image;
    double reach = tables->reaches[image];
    layer->near_begin[image] = tables->near_count;
    if (reach > 0) {
        place_nodes(survey, reach);
        score_halos(survey, reach);
        while (take_worst(survey, 4 * layer->allowed) >= 0)
            continue;
        sample(survey, whole_run(layer), survey->scores);
    }
    while (tables->reaches[image] > 0 && !fits(survey, reach)) {
        int slot = take_worst(survey, 0);
        if (slot >= 0) {
            sample(survey, (struct cpu_run){.begin = slot, .end = slot + 1, .scale = -1}, NULL);
        } else {
            tables->reaches[image] = 0;
            tables->near_count = layer->near_begin[image];
        }
    }
    finish_patch(tables, kernels, layer, image, survey->scores);
    free(survey);
    return true;
}

/* Predictions lie within a few sigma of what is observed. */
static void begin(struct cpu_tables *tables)
{
    const struct lens_resident *model = tables->model;
    for (int i = 0; tables->has_patches && i < model->image_count; i++)
        tables->reaches[i] = fmin(fmax(5 * model->images[i].sigma, 1.5), 2.5);
    for (const struct cpu_layer *layer = tables->layers;
         layer < tables->layers + tables->layer_count; layer++)
        for (int slot = layer->run->begin; slot < layer->run->end; slot++) {
            struct lens_halo halo = cpu_layer_halo(model, layer, slot, layer->pieces);
            tables->halos[slot] = halo;
            lens_outline_store(tables->outlines, lens_stride_for(model->halo_count), slot, &halo);
        }
}

static int point_nodes(const struct cpu_tables *tables, int layers)
{
    int count = 0;
    for (int i = 0; i < layers; i++)
        count += tables->layers[i].pieces * tables->layers[i].terms;
    return count;
}

bool cpu_tables_ready(const struct cpu_tables *tables, int method)
{
    return !tables || (tables->points_done == point_nodes(tables, tables->layer_count) &&
                       (!lens_in_image_plane(method) || !tables->has_patches ||
                        tables->patches_done == tables->layer_count * tables->model->image_count));
}

bool cpu_tables_build(struct cpu_tables *tables, const struct cpu_kernels *kernels, int method)
{
    int images = tables->model->image_count;
    if (tables->points_done == 0)
        begin(tables);
    for (double work = 0; work < LENS_SLICE_PAIRS / 4 && !cpu_tables_ready(tables, method);) {
        bool points = tables->points_done < point_nodes(tables, tables->layer_count);
        int index = points ? 0 : tables->patches_done / images;
        while (points && point_nodes(tables, index + 1) <= tables->points_done)
            index++;
        struct cpu_layer *layer = &tables->layers[index];
        int node = tables->points_done - point_nodes(tables, index);
        if (!(points
                  ? add_point_node(tables, kernels, layer, node / layer->terms, node % layer->terms)
                  : add_patch(tables, kernels, layer, tables->patches_done % images)))
            return false;
        *(points ? &tables->points_done : &tables->patches_done) += 1;
        work += (layer->run->end - layer->run->begin + 20.0) * lens_kind_cost(layer->run->kind) *
                (points ? 2.0 * images + 50 : 150.0 * layer->pieces * layer->terms);
    }
    return true;
}
