/* Maps of a quantity, for one model or as percentiles over a chain.
 *
 * One plane on the model's own grid takes the tree. Anything else takes a ray for each pixel.
 */
#include "client/lib/study.h"

#include "client/lib/pixel_mass.h"

/* Of the tree, in arcsec: as good as the direct sum for one model, and far inside any interval. */
#define EXACT_TOLERANCE 1e-9
#define SAMPLE_TOLERANCE 1e-5
enum { STACK_BYTES = 192 << 20, BAND_PIXELS = 1 << 18, IN_FLIGHT = 3 };

struct mapping {
    struct study *study;
    lensd_quantity_map map;
    struct lens_grid grid;
    int planes;
    struct lens_window window;
    float *stack;  /* rows of the study x planes x pixels of the window; NULL with no samples */
    double *out;   /* up to BAND_PIXELS, for the caller */
    double *kappa; /* of a band, for masses */
    struct pixel_places places;
    bool refused;
};

/* One row's request for the gradient. */
struct flight {
    struct mapping *mapping;
    int row;
    double efficiency;
    lensd_halo *halos;
    lensd_call *call;
};

/* The ray holds its deflection in place of its source. */
LENS_HOT double value_of(int kind, int plane, const lensd_ray *ray)
{
    switch (kind) {
    case LENSD_KAPPA:
    case LENSD_MASS:
        return ray_kappa(ray);
    case LENSD_GAMMA:
        return ray_gamma(ray);
    case LENSD_MAGNIFICATION:
        return lens_magnification(ray_determinant(ray));
    case LENSD_DEFLECTION:
        return plane ? ray->y : ray->x;
    case LENSD_POTENTIAL:
        return ray->potential;
    case LENSD_TIME:
        return ray->days;
    case STUDY_DETERMINANT:
        return ray_determinant(ray);
    default:
        return 1 - ray_kappa(ray) - ray_gamma(ray);
    }
}

/* Pixel `first + i` of the window goes to the stack, or else pixel i of `count` to the caller. */
LENS_HOT void keep(const struct mapping *mapping, int row, size_t first, size_t i, size_t count,
                   const lensd_ray *ray)
{
    for (int plane = 0; plane < mapping->planes; plane++) {
        double value = value_of(mapping->map.kind, plane, ray);
        if (mapping->kappa)
            mapping->kappa[i] = value;
        else if (mapping->stack)
            mapping->stack[((size_t)row * mapping->planes + plane) *
                               lens_window_pixels(mapping->window) +
                           first + i] = (float)value;
        else
            mapping->out[plane * count + i] = value;
    }
}

/* Makes masses of the convergence that was kept for part of the window, from pixel `first` on. */
static bool weigh(struct mapping *mapping, int row, struct lens_window part, size_t first)
{
    struct study *study = mapping->study;
    const lensd_model *model = study_model(study, row);
    const double *parameters = study_parameters(study, row);
    if (!pixel_mass_integrate(model->resident, parameters, &mapping->places, part,
                              row < study->samples, mapping->kappa))
        return study_fail(study, FAULT_MEMORY, "out of memory");
    double density = lens_critical_density(lensd_model_kpc_per_arcsec(model, parameters));
    for (size_t i = 0; i < lens_window_pixels(part); i++)
        if (mapping->stack)
            mapping->stack[row * lens_window_pixels(mapping->window) + first + i] =
                (float)(density * mapping->kappa[i]);
        else
            mapping->out[i] = density * mapping->kappa[i];
    return true;
}

static bool deliver(struct mapping *mapping, struct lens_window part)
{
    lensd_band band = {part.row, part.rows, part.column, part.columns, mapping->out, NULL};
    mapping->refused = mapping->map.on_band(mapping->map.user, &band);
    return !mapping->refused ||
           study_fail(mapping->study, FAULT_CANCELLED, "the map was cancelled by its receiver");
}

static int take_gradient(void *user, const lensd_band *band)
{
    const struct flight *flight = user;
    struct mapping *mapping = flight->mapping;
    size_t pixels = (size_t)band->rows * band->columns,
           first = (size_t)band->row * mapping->window.columns + band->column;
    if (pixels > BAND_PIXELS)
        return 1;
    for (size_t i = 0; i < pixels; i++) {
        double f[FIELD_PSI];
        for (int plane = 0; plane < FIELD_PSI; plane++)
            f[plane] = flight->efficiency *
                       (mapping->stack ? ((const float *)band->values)[plane * pixels + i]
                                       : ((const double *)band->values)[plane * pixels + i]);
        lensd_ray ray = {f[FIELD_GX],      f[FIELD_GY],      1 - f[FIELD_KAPPA] - f[FIELD_GAMMA1],
                         -f[FIELD_GAMMA2], -f[FIELD_GAMMA2], 1 - f[FIELD_KAPPA] + f[FIELD_GAMMA1]};
        keep(mapping, flight->row, first, i, pixels, &ray);
    }
    struct lens_window part = {mapping->window.row + band->row, band->rows,
                               mapping->window.column + band->column, band->columns};
    if (mapping->kappa && !weigh(mapping, flight->row, part, first))
        return 1;
    return !mapping->stack && !deliver(mapping, (struct lens_window){band->row, band->rows,
                                                                     band->column, band->columns});
}

static double axis_end(double min, double max, int count, int i)
{
    return i == count - 1 ? max : lens_axis_point(min, max, count, i);
}

static bool launch(struct flight *flight, int row)
{
    struct mapping *mapping = flight->mapping;
    struct study *study = mapping->study;
    const struct lens_grid *g = &mapping->grid;
    const lensd_model *model = study_model(study, row);
    const double *parameters = study_parameters(study, row);
    struct lens_window w = mapping->window;
    flight->row = row;
    flight->efficiency = 1;
    if ((mapping->map.z != 0 && lensd_model_efficiency(model, parameters, mapping->map.z,
                                                       &flight->efficiency, study->error)) ||
        lensd_model_halos(model, parameters, flight->halos, study->error))
        return false;
    lensd_map_options options = {sizeof options,
                                 w.columns,
                                 w.rows,
                                 {lens_axis_point(g->xmin, g->xmax, g->nx, w.column),
                                  axis_end(g->xmin, g->xmax, g->nx, w.column + w.columns - 1),
                                  lens_axis_point(g->ymin, g->ymax, g->ny, w.row),
                                  axis_end(g->ymin, g->ymax, g->ny, w.row + w.rows - 1)},
                                 .method = mapping->map.direct ? LENSD_DIRECT : LENSD_TREE,
                                 .tolerance = mapping->stack ? SAMPLE_TOLERANCE : EXACT_TOLERANCE,
                                 .derivatives = true,
                                 .as_float = mapping->stack != NULL,
                                 .on_band = take_gradient,
                                 .user = flight};
    flight->call = lensd_gradient(study->client, flight->halos, model->resident->halo_count,
                                  &options, NULL, NULL, study->error);
    return flight->call;
}

static bool fill_by_gradients(struct mapping *mapping)
{
    struct study *study = mapping->study;
    size_t halos =
        (size_t)lens_max(study->model->resident->halo_count, study->sampled->resident->halo_count);
    struct flight flights[IN_FLIGHT] = {{0}};
    bool ok = true;
    study->step /= study->rows;
    for (int i = 0; i < lens_min(IN_FLIGHT, study->rows); i++) {
        flights[i] =
            (struct flight){mapping, .halos = study_alloc(study, halos, sizeof(lensd_halo))};
        ok = ok && flights[i].halos && launch(&flights[i], i);
    }
    for (int row = 0; ok && row < study->rows; row++) {
        struct flight *flight = &flights[row % IN_FLIGHT];
        ok = study_wait(study, flight->call);
        flight->call = NULL;
        ok = ok && (row + IN_FLIGHT >= study->rows || launch(flight, row + IN_FLIGHT));
        study->progress += study->step;
    }
    for (int i = 0; i < IN_FLIGHT; i++) {
        lensd_end(flights[i].call);
        free(flights[i].halos);
    }
    return ok;
}

static bool place_pixels(struct mapping *mapping, struct lens_sight *sights)
{
    const struct lens_grid *g = &mapping->grid;
    struct lens_window w = mapping->window;
    int margin = mapping->kappa != NULL; /* a pixel's shape shows in its neighbours */
    struct lens_window wide =
        lens_window_overlap((struct lens_window){w.row - margin, w.rows + 2 * margin,
                                                 w.column - margin, w.columns + 2 * margin},
                            (struct lens_window){0, g->ny, 0, g->nx});
    mapping->places.padded = wide;
    if (mapping->map.place &&
        mapping->map.place(mapping->map.user,
                           &(lensd_band){wide.row, wide.rows, wide.column, wide.columns},
                           (double *)mapping->places.xy))
        return study_fail(mapping->study, FAULT_CANCELLED, "the map's pixels could not be placed");
    for (int row = w.row; row < w.row + w.rows; row++)
        for (int column = w.column; column < w.column + w.columns; column++) {
            size_t at = 2 * ((size_t)(row - wide.row) * wide.columns + column - wide.column);
            *sights++ = mapping->map.place
                            ? (struct lens_sight){mapping->places.xy[at],
                                                  mapping->places.xy[at + 1], mapping->map.z}
                            : (struct lens_sight){lens_axis_point(g->xmin, g->xmax, g->nx, column),
                                                  lens_axis_point(g->ymin, g->ymax, g->ny, row),
                                                  mapping->map.z};
        }
    return true;
}

static bool fill_by_rays(struct mapping *mapping, struct lens_sight *sights, lensd_ray *rays)
{
    struct study *study = mapping->study;
    size_t pixels = lens_window_pixels(mapping->window);
    bool timed = mapping->map.kind == LENSD_POTENTIAL || mapping->map.kind == LENSD_TIME;
    if (!place_pixels(mapping, sights) ||
        !study_trace(study, sights, (int)pixels, timed ? LENSD_TIMED : 0, rays))
        return false;
    for (int row = 0; row < study->rows; row++) {
        for (size_t i = 0; i < pixels; i++) {
            lensd_ray ray = rays[row * pixels + i];
            ray.x = sights[i].x - ray.x;
            ray.y = sights[i].y - ray.y;
            keep(mapping, row, 0, i, pixels, &ray);
        }
        if (mapping->kappa && !weigh(mapping, row, mapping->window, 0))
            return false;
    }
    return mapping->stack || deliver(mapping, mapping->window);
}

/* A row of pixels at a time. Sixteen are gathered at once, since they share their cache lines. */
static bool deliver_percentiles(struct mapping *mapping, double *values)
{
    enum { GATHERED = 16 };
    const struct study *study = mapping->study;
    struct lens_window w = mapping->window;
    size_t pixels = lens_window_pixels(w), rows = (size_t)study->rows,
           step = (size_t)mapping->planes * w.columns;
    for (int line = 0; line < w.rows; line++) {
        for (int at = 0; at < mapping->planes * w.columns;) {
            int count = lens_min(GATHERED, w.columns - at % w.columns);
            const float *from = mapping->stack + at / w.columns * pixels +
                                (size_t)line * w.columns + at % w.columns;
            for (size_t row = 0; row < rows; row++, from += mapping->planes * pixels)
                for (int i = 0; i < count; i++)
                    values[i * rows + row] = from[i];
            for (int i = 0; i < count; i++, at++) {
                lensd_interval interval = study_interval(study, values + i * rows,
                                                         mapping->map.kind == LENSD_MAGNIFICATION);
                mapping->out[at] = interval.value;
                mapping->out[step + at] = interval.low;
                mapping->out[2 * step + at] = interval.high;
            }
        }
        if (!deliver(mapping, (struct lens_window){w.row + line, 1, w.column, w.columns}))
            return false;
    }
    return true;
}

/* Whole rows in strips of equal height, or where one row is too much, parts of it. */
static struct lens_window first_window(const struct lens_grid *grid, double most)
{
    if (most < grid->nx)
        return (struct lens_window){0, 1, 0, (int)fmax(most, 1)};
    int strips = lens_divide_up(grid->ny, (int)fmin(most / grid->nx, grid->ny));
    return (struct lens_window){0, lens_divide_up(grid->ny, strips), 0, grid->nx};
}

static bool run(struct mapping *mapping, bool by_rays)
{
    struct study *study = mapping->study;
    const struct lens_grid *grid = &mapping->grid;
    size_t rows = (size_t)study->rows;
    double most = by_rays          ? study_lot(study)
                  : study->samples ? STACK_BYTES / (4.0 * (double)rows * mapping->planes)
                                   : INFINITY;
    struct lens_window first = first_window(grid, most);
    size_t pixels = lens_window_pixels(first);
    mapping->stack =
        study->samples ? study_alloc(study, rows * mapping->planes * pixels, sizeof(float)) : NULL;
    mapping->out = study_alloc(study, 2 * (size_t)BAND_PIXELS, sizeof(double));
    struct lens_sight *sights = study_alloc(study, by_rays ? pixels : 0, sizeof *sights);
    lensd_ray *rays = study_alloc(study, by_rays ? rows * pixels : 0, sizeof *rays);
    double *values = study_alloc(study, 16 * rows, sizeof *values), start = study->progress,
           whole = study->step;
    bool of_mass = mapping->map.kind == LENSD_MASS;
    double *xy = study_alloc(
        study, mapping->map.place ? 2 * ((size_t)first.rows + 2) * (first.columns + 2) : 0,
        sizeof *xy);
    mapping->kappa = of_mass ? study_alloc(study, BAND_PIXELS, sizeof(double)) : NULL;
    mapping->places = (struct pixel_places){grid, mapping->map.place ? xy : NULL,
                                            .area = mapping->map.pixel_area};
    bool ok = xy && (mapping->kappa || !of_mass) && (mapping->stack || !study->samples) &&
              mapping->out && sights && rays && values;
    for (struct lens_window w = first; ok && w.row < grid->ny;) {
        mapping->window = lens_window_overlap(w, (struct lens_window){0, grid->ny, 0, grid->nx});
        study->step = whole * (double)lens_window_pixels(mapping->window) / grid->nx / grid->ny;
        study->progress = start + whole * (w.row + (double)w.column / grid->nx) / grid->ny;
        ok = (by_rays ? fill_by_rays(mapping, sights, rays) : fill_by_gradients(mapping)) &&
             (!mapping->stack || deliver_percentiles(mapping, values));
        w.column = w.column + w.columns < grid->nx ? w.column + w.columns : 0;
        w.row += w.column == 0 ? w.rows : 0;
    }
    study->progress = start;
    study->step = whole;
    free(mapping->stack);
    free(mapping->out);
    free(mapping->kappa);
    free(xy);
    free(sights);
    free(rays);
    free(values);
    return ok;
}

bool study_map(struct study *study, const lensd_quantity_map *map)
{
    const double *field = map->place ? (const double[]){-1, 1, -1, 1} : map->field;
    const lensd_model_parts *parts = &study->model->parts;
    struct mapping mapping = {study,
                              *map,
                              {map->nx, map->ny, field[0], field[1], field[2], field[3]},
                              map->kind == LENSD_DEFLECTION ? 2 : 1};
    if (map->kind == LENSD_MASS)
        mapping.map.z = 0;
    if (!lens_grid_check(&mapping.grid, &study->fault))
        return study_refuse(study);
    if (!(parts->z_lens > 0) && (map->z != 0 || map->kind > LENSD_DEFLECTION))
        return study_fail(study, FAULT_INVALID, "the model gives no z_lens");
    if (mapping.map.z == 0 ? map->kind == LENSD_TIME : !(map->z > parts->z_front))
        return study_fail(study, FAULT_INVALID,
                          "a source at redshift %g is not behind the lens at %g", map->z,
                          parts->z_front);
    if (map->z == 0 && map->kind != LENSD_MASS && parts->planes > 1)
        return study_fail(study, FAULT_UNSUPPORTED,
                          "the model has %d lens planes, so each source redshift has its own map",
                          parts->planes);
    bool by_rays = map->place || map->kind == LENSD_POTENTIAL || map->kind == LENSD_TIME ||
                   parts->planes > 1 || study->sampled->parts.planes > 1;
    if (run(&mapping, by_rays))
        return true;
    /* A daemon of version 1 has no tree for second derivatives, and says so before the first band.
     */
    mapping.map.direct = true;
    return study->error->code == LENSD_UNSUPPORTED && !by_rays && !map->direct &&
           run(&mapping, false);
}

int lensd_map(lensd_client *client, const lensd_study *study, const lensd_quantity_map *map,
              lensd_error *error)
{
    struct study own;
    lensd_quantity_map known;
    bool ok = study_begin(&own, client, study, error) &&
              (import_options(&known, sizeof known, map, &own.fault) || study_refuse(&own));
    if (ok && (!known.on_band || !lens_is_index(known.kind, LENSD_TIME + 1)))
        ok = study_fail(&own, FAULT_INVALID, "a map needs on_band, and a known kind");
    return ok && study_map(&own, &known) ? LENSD_OK : error->code;
}
