/* Takes an arc to the source plane, and sends that source back through the lens.
 *
 * Each pixel is dropped onto the source's pixels by its exact overlaps. Where several images of one
 * place overlap, they are averaged by their areas on the sky, which is by their inverse variances.
 */
#include "client/lib/arc.h"

#include "client/lib/drizzle.h"

enum { USUAL_SIDE = 2048, MOST_SIDE = 8192, RELENSED_SIDE = 4096, PROBES = 320, SEARCH_SIZE = 256 };
/* A pixel that is magnified less is at a galaxy's centre, and is left out. */
#define FAINTEST 0.02

struct delensing {
    struct study *study;
    struct arc arc;
    lensd_delensed *result;
    double *weights; /* of the source's pixels */
    double *shrunk;  /* of the arc's: their area in the source plane, over that on the sky */
    double step, value, weight, shared;
};

static void triangle_of(const struct delensing *d, size_t pixel, int half, struct drop triangle[3])
{
    const double *field = d->result->source.field;
    for (int i = 0; i < 3; i++) {
        const double *at = arc_source(&d->arc, pixel, (2 * half + i) % 4);
        triangle[i] =
            (struct drop){(at[0] - field[0]) / d->step + 0.5, (at[1] - field[2]) / d->step + 0.5};
    }
}

static double half_area(const struct arc *arc, size_t pixel, int half)
{
    const double *a = arc_source(arc, pixel, 2 * half), *b = arc_source(arc, pixel, 2 * half + 1),
                 *c = arc_source(arc, pixel, (2 * half + 2) % 4);
    return fabs((b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])) / 2;
}

/* The pixel is by default the mean of the image's, as they are in the source plane. */
static bool lay_source(struct delensing *d, double step)
{
    struct arc *arc = &d->arc;
    double box[4] = {INFINITY, -INFINITY, INFINITY, -INFINITY}, logs = 0, count = 0;
    for (size_t i = 0; i < lens_window_pixels(arc->window); i++) {
        d->shrunk[i] = isnan(arc->values[i])
                           ? NAN
                           : (half_area(arc, i, 0) + half_area(arc, i, 1)) / arc->pixel_area;
        d->result->left_out += d->shrunk[i] > 1 / FAINTEST;
        if (!(d->shrunk[i] <= 1 / FAINTEST)) {
            arc->values[i] = NAN;
            continue;
        }
        logs += log(d->shrunk[i] + 1e-4);
        count++;
        for (int end = 0; end < 16; end++) {
            double at = arc_source(arc, i, end / 4)[end % 4 / 2], *kept = &box[end % 4];
            *kept = (end % 2 ? at > *kept : at < *kept) ? at : *kept;
        }
    }
    if (count == 0)
        return study_fail(d->study, FAULT_INVALID,
                          "every pixel of the region is at the centre of a halo");
    double width = box[1] - box[0], height = box[3] - box[2];
    d->step = step > 0 ? step
                       : fmax(sqrt(arc->pixel_area * exp(logs / count)),
                              fmax(width, height) / (USUAL_SIDE - 4));
    if (!(fmax(width, height) / d->step < MOST_SIDE))
        return study_fail(d->study, FAULT_LIMIT, "pixels of %g arcsec would be more than %d a side",
                          d->step, MOST_SIDE);
    lensd_picture *source = &d->result->source;
    *source = (lensd_picture){(int)(width / d->step) + 4,
                              (int)(height / d->step) + 4,
                              {box[0] - d->step, 0, box[2] - d->step}};
    source->field[1] = source->field[0] + (source->nx - 1) * d->step;
    source->field[3] = source->field[2] + (source->ny - 1) * d->step;
    size_t pixels = (size_t)source->nx * source->ny;
    source->values = study_alloc(d->study, pixels, sizeof(double));
    d->result->coverage = study_alloc(d->study, pixels, sizeof(double));
    d->weights = study_alloc(d->study, pixels, sizeof(double));
    return source->values && d->result->coverage && d->weights;
}

static void deposit(void *user, size_t pixel, double area)
{
    const struct delensing *d = user;
    d->result->coverage[pixel] += area;
    d->weights[pixel] += area * d->weight;
    d->result->source.values[pixel] += area * d->weight * d->value;
}

static void count_overlaps(void *user, size_t pixel, double area)
{
    struct delensing *d = user;
    d->shared += area * fmax(d->result->coverage[pixel], 1);
    d->weight += area;
}

static void drop_pixels(struct delensing *d)
{
    lensd_picture *source = &d->result->source;
    struct drop triangle[3];
    for (size_t i = 0; i < lens_window_pixels(d->arc.window); i++)
        for (int half = 0; half < 2 && !isnan(d->arc.values[i]); half++) {
            d->value = d->arc.values[i];
            d->weight = 1 / (d->shrunk[i] + 1e-4);
            triangle_of(d, i, half, triangle);
            drizzle(triangle, source->nx, source->ny, deposit, d);
        }
    /* A pixel on the rim keeps only the light of the part that is covered. */
    for (size_t i = 0; i < (size_t)source->nx * source->ny; i++)
        source->values[i] =
            d->weights[i] > 0 ? source->values[i] / d->weights[i] * fmin(d->result->coverage[i], 1)
                              : 0;
}

/* How many images of its source the arc holds. */
static double multiplicity(struct delensing *d, size_t pixel)
{
    struct drop triangle[3];
    d->shared = d->weight = 0;
    triangle_of(d, pixel, 0, triangle);
    drizzle(triangle, d->result->source.nx, d->result->source.ny, count_overlaps, d);
    return d->weight > 0 ? d->shared / d->weight : 1;
}

/* Pixels at equal steps of the source's light, or with `by_light` unset, of its area. Their weights
 * times |det A| add up to that. Returns their number. */
static int choose_probes(struct delensing *d, bool by_light, struct lens_sight *sights,
                         double *weights)
{
    size_t pixels = lens_window_pixels(d->arc.window);
    double total = 0, passed = 0;
    int count = 0;
    for (int pass = 0; pass < 2; pass++)
        for (size_t i = 0; i < pixels; i++) {
            double value = d->arc.values[i], floor = d->shrunk[i] + 0.01,
                   size = isnan(value) ? 0 : (by_light ? fmax(value, 0) : 1) * floor;
            *(pass ? &passed : &total) += size;
            for (; pass && count < PROBES && passed > total * (count + 0.5) / PROBES; count++) {
                sights[count] = (struct lens_sight){arc_place(&d->arc, i)[0],
                                                    arc_place(&d->arc, i)[1], d->arc.z};
                weights[count] = 1 / (floor * multiplicity(d, i));
            }
        }
    return count;
}

/* Each row scales the central model's magnification by what it makes of the probes. Also finds the
 * centre of the source, and the probe that comes from nearest to it. */
static bool magnify(struct delensing *d, double central, bool by_light, struct lens_sight *nearest)
{
    struct study *study = d->study, centre = study_of_centre(study);
    struct lens_sight sights[PROBES];
    double weights[PROBES], own = 0, least = INFINITY, *middle = d->result->centre;
    int count = choose_probes(d, by_light, sights, weights),
        lot = lens_min(study_lot(study), count);
    lensd_ray *rays = study_alloc(study, (size_t)study->rows * lot + count, sizeof *rays);
    double *sums = study_alloc(study, study->rows, sizeof *sums);
    bool ok = rays && sums && study_trace(&centre, sights, count, 0, rays);
    for (int i = 0; ok && i < count; i++) {
        own += weights[i] * fabs(ray_determinant(&rays[i]));
        middle[0] += rays[i].x / count;
        middle[1] += rays[i].y / count;
    }
    for (int i = 0; ok && i < count; i++)
        if (hypot(rays[i].x - middle[0], rays[i].y - middle[1]) < least) {
            least = hypot(rays[i].x - middle[0], rays[i].y - middle[1]);
            *nearest = sights[i];
        }
    for (int first = 0; ok && first < count; first += lot) {
        size_t part = (size_t)lens_min(lot, count - first);
        study->progress = 0.7 + 0.3 * first / count;
        ok = study_trace(study, sights + first, (int)part, 0, rays);
        for (size_t i = 0; ok && i < part * study->rows; i++)
            sums[i / part] += weights[first + i % part] * fabs(ray_determinant(&rays[i]));
    }
    for (int row = 0; ok && row < study->rows; row++)
        sums[row] = central * own / sums[row];
    if (ok)
        d->result->magnification = study_interval(study, sums, false);
    free(rays);
    free(sums);
    return ok;
}

static bool measure(struct delensing *d, struct lens_sight *nearest)
{
    lensd_delensed *result = d->result;
    double area = 0, source_area = 0;
    result->pixel_ratio = d->step * d->step / d->arc.pixel_area;
    for (size_t i = 0; i < lens_window_pixels(d->arc.window); i++) {
        area += !isnan(d->arc.values[i]);
        result->image_flux += isnan(d->arc.values[i]) ? 0 : d->arc.values[i];
    }
    for (size_t i = 0; i < (size_t)result->source.nx * result->source.ny; i++) {
        source_area += fmin(result->coverage[i], 1) * result->pixel_ratio;
        result->source_flux += result->source.values[i] * result->pixel_ratio;
    }
    result->area_magnification = area / source_area;
    result->by_light = result->image_flux > 0 && result->source_flux > 0;
    return magnify(
        d, result->by_light ? result->image_flux / result->source_flux : result->area_magnification,
        result->by_light, nearest);
}

static double brightness_at(const struct delensing *d, double x, double y)
{
    const lensd_picture *source = &d->result->source;
    double column = (x - source->field[0]) / d->step, row = (y - source->field[2]) / d->step;
    if (!(column >= 0 && column < source->nx - 1 && row >= 0 && row < source->ny - 1))
        return 0;
    const double *below = source->values + (size_t)row * source->nx + (size_t)column,
                 *over = below + source->nx;
    double u = column - floor(column), v = row - floor(row);
    return (1 - v) * (below[0] + u * (below[1] - below[0])) +
           v * (over[0] + u * (over[1] - over[0]));
}

static int take_deflections(void *user, const lensd_band *band)
{
    const struct delensing *d = user;
    const lensd_picture *to = &d->result->relensed;
    const double *values = band->values;
    for (int i = 0, count = band->rows * band->columns; i < count; i++) {
        int row = band->row + i / band->columns, column = band->column + i % band->columns;
        to->values[(size_t)row * to->nx + column] = brightness_at(
            d, lens_axis_point(to->field[0], to->field[1], to->nx, column) - values[i],
            lens_axis_point(to->field[2], to->field[3], to->ny, row) - values[count + i]);
    }
    return 0;
}

/* On pixels as large as the image's, around the arc and all its counter-images. */
static bool relens(struct delensing *d, struct study *centre)
{
    lensd_delensed *result = d->result;
    struct lens_window w = d->arc.window;
    double step = sqrt(d->arc.pixel_area), margin = 5 + 0.75 * step * hypot(w.rows, w.columns);
    const double *middle = arc_place(&d->arc, (size_t)w.rows / 2 * w.columns + w.columns / 2);
    double box[4] = {middle[0], middle[0], middle[1], middle[1]};
    for (int i = 0; i < 4 * result->image_count; i++) {
        double at = i % 4 < 2 ? result->images[i / 4].x.value : result->images[i / 4].y.value;
        box[i % 4] = (i % 2 ? fmax : fmin)(box[i % 4], at);
    }
    double width = box[1] - box[0] + 2 * margin, height = box[3] - box[2] + 2 * margin;
    step = fmax(step, fmax(width, height) / (RELENSED_SIDE - 1));
    lensd_picture *to = &result->relensed;
    *to = (lensd_picture){
        (int)(width / step) + 1, (int)(height / step) + 1, {box[0] - margin, 0, box[2] - margin}};
    to->field[1] = to->field[0] + (to->nx - 1) * step;
    to->field[3] = to->field[2] + (to->ny - 1) * step;
    to->values = study_alloc(centre, (size_t)to->nx * to->ny, sizeof(double));
    lensd_quantity_map map = {sizeof map, LENSD_DEFLECTION, d->arc.z,
                              to->nx,     to->ny,           .on_band = take_deflections,
                              .user = d};
    memcpy(map.field, to->field, sizeof map.field);
    return to->values && study_map(centre, &map);
}

static bool delens(struct delensing *d, const lensd_image *image,
                   const lensd_delens_options *options)
{
    struct study *study = d->study, centre = study_of_centre(study);
    struct lens_sight nearest = {0};
    if (!(study->model->parts.z_front > 0 && options->z > study->model->parts.z_front))
        return study_fail(study, FAULT_INVALID,
                          "a source at redshift %g is not behind the lens at %g", options->z,
                          study->model->parts.z_front);
    if (!arc_read(&d->arc, study, image, options))
        return false;
    d->shrunk = study_alloc(study, lens_window_pixels(d->arc.window), sizeof(double));
    d->result->images = study_alloc(study, LENSD_MAX_FOUND, sizeof(lensd_counterpart));
    if (!d->shrunk || !d->result->images || !lay_source(d, options->pixel))
        return false;
    drop_pixels(d);
    sky_image_unit(&image->sky, d->result->unit);
    centre.step = options->relens;
    return measure(d, &nearest) &&
           study_predict(&centre, &nearest, 1, SEARCH_SIZE, d->result->images,
                         &d->result->image_count) &&
           (!options->relens || relens(d, &centre));
}

lensd_delensed *lensd_delens(lensd_client *client, const lensd_study *study,
                             const lensd_image *image, const lensd_delens_options *options,
                             lensd_error *error)
{
    struct study own;
    lensd_delens_options known;
    if (!study_begin(&own, client, study, error) ||
        !(import_options(&known, sizeof known, options, &own.fault) || study_refuse(&own)))
        return NULL;
    own.step = 0;
    struct delensing d = {&own, .result = study_alloc(&own, 1, sizeof(lensd_delensed))};
    bool ok = d.result && delens(&d, image, &known);
    arc_clear(&d.arc);
    free(d.weights);
    free(d.shrunk);
    if (!ok)
        lensd_delensed_destroy(d.result);
    return ok ? d.result : NULL;
}

void lensd_delensed_destroy(lensd_delensed *delensed)
{
    if (!delensed)
        return;
    free(delensed->source.values);
    free(delensed->coverage);
    free(delensed->relensed.values);
    free(delensed->images);
    free(delensed);
}
