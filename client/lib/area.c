/* The source plane's area and the comoving volume above each magnification, over a chain. */
#include "client/lib/study.h"

#include "client/lenstool/footprint.h"
#include "client/lib/source_area.h"

enum {
    MOST_SIDE = 8192,
    MOST_THRESHOLDS = 256,
    IN_FLIGHT = 2,
    VOLUME_NODES = 5,
    PLANES = 1 + VOLUME_NODES
};
enum { ONCE, SUMMED, VOLUME_ONCE, VOLUME_SUMMED, FIGURES };

/* Of the tree, in pixels: the Jacobian comes from differences. */
#define TOLERANCE 1e-3

struct survey {
    struct study *study;
    lensd_area_options options;
    struct source_map map;
    size_t pixels;
    double *figures; /* thresholds x FIGURES x rows */
    lensd_area *areas;
    struct flight {
        float *gradient;
        lensd_halo *halos;
        lensd_call *call;
    } flights[IN_FLIGHT];
};

/* The source's own redshift, and then Gauss's points in ln(1 + z), with their Mpc^3 to an arcsec^2.
 */
static double plane_at(const struct survey *survey, int row, int plane, double *volume)
{
    static const double nodes[] = {0.046910077030668, 0.230765344947159, 0.5, 0.769234655052841,
                                   0.953089922969332};
    static const double weights[] = {0.118463442528095, 0.239314335249683, 0.284444444444444,
                                     0.239314335249683, 0.118463442528095};
    const double *range = survey->options.z_range;
    if (plane == 0)
        return survey->options.z;
    struct lens_cosmology c = lens_row_cosmology(study_model(survey->study, row)->resident,
                                                 study_parameters(survey->study, row));
    double span = log((1 + range[1]) / (1 + range[0])),
           z = (1 + range[0]) * exp(span * nodes[plane - 1]) - 1;
    double across = lens_kpc_per_arcsec(&c, z) * (1 + z) / 1000,
           along = LENS_LIGHT_KM_S / (1000 * lens_hubble_rate(&c, z));
    *volume = weights[plane - 1] * span * (1 + z) * across * across * along;
    return z;
}

static bool launch(struct survey *survey, int row)
{
    struct study *study = survey->study;
    struct flight *flight = &survey->flights[row % IN_FLIGHT];
    const struct lens_grid *g = &survey->map.grid;
    const lensd_model *model = study_model(study, row);
    lensd_map_options options = {
        sizeof options,
        g->nx,
        g->ny,
        {g->xmin, g->xmax, g->ymin, g->ymax},
        .method = LENSD_TREE,
        .tolerance =
            fmin(fmax(TOLERANCE * fmin(lens_grid_step_x(g), lens_grid_step_y(g)), 1e-4), 0.01),
        .as_float = true};
    if (!lensd_model_halos(model, study_parameters(study, row), flight->halos, study->error))
        flight->call = lensd_gradient(study->client, flight->halos, model->resident->halo_count,
                                      &options, flight->gradient, NULL, study->error);
    return flight->call;
}

static void deflect(struct survey *survey, int row, double z)
{
    const struct lens_grid *g = &survey->map.grid;
    const float *gradient = survey->flights[row % IN_FLIGHT].gradient;
    float k = (float)lens_row_efficiency_at(study_model(survey->study, row)->resident,
                                            study_parameters(survey->study, row), z);
    float step = (float)lens_grid_step_x(g);
    for (int line = 0; line < g->ny; line++) {
        size_t first = (size_t)line * g->nx;
        float y = (float)(line * lens_grid_step_y(g));
#pragma omp simd
        for (int i = 0; i < g->nx; i++) {
            survey->map.x[first + i] = (float)i * step - k * gradient[first + i];
            survey->map.y[first + i] = y - k * gradient[survey->pixels + first + i];
        }
    }
}

static int take_deflections(void *user, const lensd_band *band)
{
    const struct source_map *map = user;
    const double *values = band->values;
    for (int i = 0, count = band->rows * band->columns; i < count; i++) {
        int row = band->row + i / band->columns, column = band->column + i % band->columns;
        map->x[(size_t)row * map->grid.nx + column] =
            (float)(column * lens_grid_step_x(&map->grid) - values[i]);
        map->y[(size_t)row * map->grid.nx + column] =
            (float)(row * lens_grid_step_y(&map->grid) - values[count + i]);
    }
    return 0;
}

static bool trace(struct survey *survey, int row, double z)
{
    const struct lens_grid *g = &survey->map.grid;
    struct study one = study_of_row(survey->study, row);
    lensd_quantity_map map = {sizeof map,
                              LENSD_DEFLECTION,
                              z,
                              g->nx,
                              g->ny,
                              {g->xmin, g->xmax, g->ymin, g->ymax},
                              .on_band = take_deflections,
                              .user = &survey->map};
    one.step = 0;
    return study_map(&one, &map);
}

static bool measure_row(struct survey *survey, int row, bool by_gradient)
{
    size_t rows = (size_t)survey->study->rows;
    for (int plane = survey->options.z > 0 ? 0 : 1;
         plane < (survey->options.z_range[1] > 0 ? PLANES : 1); plane++) {
        double weight = 1, z = plane_at(survey, row, plane, &weight);
        if (by_gradient)
            deflect(survey, row, z);
        else if (!trace(survey, row, z))
            return false;
        source_map_differentiate(&survey->map);
        for (size_t i = 0; i < (size_t)survey->options.count; i++) {
            struct source_area area = source_area_above(
                &survey->map, survey->options.magnifications[i], row < survey->study->samples);
            double *figures =
                survey->figures + (i * FIGURES + (plane ? VOLUME_ONCE : ONCE)) * rows + row;
            figures[0] += weight * area.once;
            figures[rows] += weight * area.summed;
            survey->areas[i].unresolved = fmax(survey->areas[i].unresolved, area.unresolved);
            survey->areas[i].reaches_edge =
                fmax(survey->areas[i].reaches_edge, area.reaches_edge && !survey->options.mask);
        }
    }
    return true;
}

/* The daemon works on the next sample meanwhile. */
static bool measure_rows(struct survey *survey)
{
    struct study *study = survey->study;
    bool by_gradient = study->model->parts.planes == 1 && study->sampled->parts.planes == 1,
         ok = true;
    size_t halos =
        (size_t)lens_max(study->model->resident->halo_count, study->sampled->resident->halo_count);
    for (int i = 0; ok && by_gradient && i < lens_min(IN_FLIGHT, study->rows); i++) {
        survey->flights[i] = (struct flight){study_alloc(study, 2 * survey->pixels, sizeof(float)),
                                             study_alloc(study, halos, sizeof(lensd_halo))};
        ok = survey->flights[i].gradient && survey->flights[i].halos && launch(survey, i);
    }
    study->step = 1.0 / study->rows;
    for (int row = 0; ok && row < study->rows; row++) {
        struct flight *flight = &survey->flights[row % IN_FLIGHT];
        study->progress = row * study->step;
        ok = !by_gradient || study_wait(study, flight->call);
        flight->call = NULL;
        ok = ok && measure_row(survey, row, by_gradient) &&
             (!by_gradient || row + IN_FLIGHT >= study->rows || launch(survey, row + IN_FLIGHT));
    }
    for (int i = 0; i < IN_FLIGHT; i++) {
        lensd_end(survey->flights[i].call);
        free(survey->flights[i].gradient);
        free(survey->flights[i].halos);
    }
    return ok;
}

static bool check_options(struct study *study, const lensd_area_options *options)
{
    const double *range = options->z_range, front = study->model->parts.z_front;
    bool has_range = range[0] != 0 || range[1] != 0;
    if (!lens_within(options->count, 1, MOST_THRESHOLDS) || !options->magnifications)
        return study_fail(study, FAULT_INVALID, "an area needs 1 to %d magnifications",
                          MOST_THRESHOLDS);
    for (int i = 0; i < options->count; i++)
        if (!lens_within(options->magnifications[i], 1e-3, 1e6))
            return study_fail(study, FAULT_INVALID,
                              "a magnification is %g, but must be from 0.001 to 1e6",
                              options->magnifications[i]);
    if (!(front > 0) || (!(options->z == 0 && has_range) &&
                         !(options->z > front && options->z <= LENS_MAX_REDSHIFT)))
        return study_fail(study, FAULT_INVALID,
                          "a source at redshift %g is not behind the lens at %g", options->z,
                          front);
    if (has_range && !(range[0] >= front && range[1] > range[0] && range[1] <= LENS_MAX_REDSHIFT))
        return study_fail(study, FAULT_INVALID,
                          "the redshifts %g to %g must rise, from behind the lens at %g", range[0],
                          range[1], front);
    return (lens_within(options->nx, 3, MOST_SIDE) && lens_within(options->ny, 3, MOST_SIDE)) ||
           study_fail(study, FAULT_LIMIT, "an area's grid has 3 to %d points a side", MOST_SIDE);
}

/* With no field given, it is the mask's box, or the model's field. */
static bool lay_grid(struct survey *survey, uint8_t **mask)
{
    struct study *study = survey->study;
    const lensd_area_options *options = &survey->options;
    struct footprint footprint = {0};
    struct cluster_options reading = {.warn = options->warn, .user = options->user};
    bool ok =
        !options->mask || footprint_open(&footprint, options->mask, study->model->cluster.reference,
                                         &reading, &study->fault);
    bool given = options->field[0] != options->field[1] || options->field[2] != options->field[3];
    const double *field = given           ? options->field
                          : options->mask ? footprint.box
                                          : study->model->parts.field;
    struct lens_grid *g = &survey->map.grid;
    *g = (struct lens_grid){options->nx, options->ny, field[0], field[1], field[2], field[3]};
    ok = (ok && lens_grid_check(g, &study->fault)) || study_refuse(study);
    survey->pixels = (size_t)g->nx * g->ny;
    survey->map.mask = *mask = ok ? study_alloc(study, survey->pixels, 1) : NULL;
    for (int row = 0; *mask && row < g->ny; row++)
        for (int column = 0; column < g->nx; column++)
            (*mask)[(size_t)row * g->nx + column] =
                !options->mask ||
                footprint_holds(&footprint, g->xmin + (column + 0.5) * lens_grid_step_x(g),
                                g->ymin + (row + 0.5) * lens_grid_step_y(g));
    footprint_close(&footprint);
    return *mask;
}

int lensd_areas(lensd_client *client, const lensd_study *study, const lensd_area_options *options,
                lensd_area *areas, lensd_error *error)
{
    struct study own;
    struct survey survey = {&own, .areas = areas};
    uint8_t *mask = NULL;
    if (!study_begin(&own, client, study, error) ||
        !(import_options(&survey.options, sizeof survey.options, options, &own.fault) ||
          study_refuse(&own)))
        return error->code;
    survey.options.nx = survey.options.nx ? survey.options.nx : PROTO_DEFAULT_GRID;
    survey.options.ny = survey.options.ny ? survey.options.ny : PROTO_DEFAULT_GRID;
    if (!check_options(&own, &survey.options) || !lay_grid(&survey, &mask))
        return error->code;
    size_t count = (size_t)survey.options.count;
    float *floats = study_alloc(&own, 3 * survey.pixels, sizeof *floats);
    survey.map.seen = study_alloc(&own, SOURCE_SEEN, sizeof(uint64_t));
    survey.map.cells = study_alloc(&own, survey.pixels, 1);
    survey.figures = study_alloc(&own, count * FIGURES * own.rows, sizeof(double));
    bool ok = floats && survey.map.seen && survey.map.cells && survey.figures;
    if (ok) {
        survey.map.x = floats;
        survey.map.y = floats + survey.pixels;
        survey.map.determinant = floats + 2 * survey.pixels;
        memset(areas, 0, count * sizeof *areas);
        ok = measure_rows(&survey);
    }
    for (size_t i = 0; ok && i < count; i++) {
        lensd_interval *intervals[FIGURES] = {&areas[i].area, &areas[i].summed_area,
                                              &areas[i].volume, &areas[i].summed_volume};
        for (size_t figure = 0; figure < FIGURES; figure++)
            *intervals[figure] =
                study_interval(&own, survey.figures + (i * FIGURES + figure) * own.rows, false);
    }
    free(floats);
    free(mask);
    free(survey.map.seen);
    free(survey.map.cells);
    free(survey.figures);
    return ok ? LENSD_OK : error->code;
}
