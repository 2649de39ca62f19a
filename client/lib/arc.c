#include "client/lib/arc.h"

#include "client/lenstool/footprint.h"

enum { MOST_PIXELS = 1 << 24, LOT = 1 << 15 };

static bool find_window(struct arc *arc, const struct sky_image *image, const double *box,
                        struct fault *fault)
{
    double low[] = {INFINITY, INFINITY}, high[] = {-INFINITY, -INFINITY}, pixel[2];
    const double sides[] = {image->grid.nx, image->grid.ny};
    for (int corner = 0; box && corner < 4; corner++)
        for (int axis = 0;
             axis < 2 &&
             sky_image_locate(image, (double[]){box[corner % 2], box[2 + corner / 2]}, pixel);
             axis++) {
            low[axis] = fmin(low[axis], pixel[axis]);
            high[axis] = fmax(high[axis], pixel[axis]);
        }
    for (int axis = 0; axis < 2; axis++) {
        low[axis] = box ? fmax(floor(low[axis]) - 1, 0) : 0;
        high[axis] = (box ? fmin(ceil(high[axis]) + 2, sides[axis]) : sides[axis]) - low[axis];
    }
    if (!(high[0] > 0 && high[1] > 0))
        return fail(fault, FAULT_INVALID, "the region lies outside the image");
    if (high[0] * high[1] > MOST_PIXELS)
        return fail(fault, FAULT_LIMIT,
                    "%.0f x %.0f pixels are more than 4096 squared: give a region around the arc",
                    high[0], high[1]);
    arc->window = (struct lens_window){(int)low[1], (int)high[1], (int)low[0], (int)high[0]};
    return true;
}

static bool read_pixels(struct arc *arc, const struct sky_image *image,
                        const struct footprint *region, struct fault *fault)
{
    struct lens_window w = arc->window;
    size_t count = lens_window_pixels(w), kept = 0;
    arc->values = calloc(count, sizeof *arc->values);
    arc->places = calloc(((size_t)w.rows + 2) * (w.columns + 2), sizeof *arc->places);
    arc->sources = calloc(((size_t)w.rows + 1) * (w.columns + 1), sizeof *arc->sources);
    if (!arc->values || !arc->places || !arc->sources)
        return fail_memory(fault);
    if (!sky_image_place(image,
                         (struct lens_window){w.row - 1, w.rows + 2, w.column - 1, w.columns + 2},
                         arc->places[0]))
        return fail(fault, FAULT_INVALID, "some of the image's pixels are not on the sky");
    if (!sky_image_read(image, w, arc->values, fault))
        return false;
    for (size_t i = 0; i < count; i++) {
        if (!isfinite(arc->values[i]) ||
            (region && !footprint_holds(region, arc_place(arc, i)[0], arc_place(arc, i)[1])))
            arc->values[i] = NAN;
        kept += !isnan(arc->values[i]);
    }
    const double *middle = arc_place(arc, (size_t)w.rows / 2 * w.columns + w.columns / 2),
                 *up = middle + 2 * ((size_t)w.columns + 2);
    arc->pixel_area = fabs((middle[2] - middle[0]) * (up[1] - middle[1]) -
                           (middle[3] - middle[1]) * (up[0] - middle[0]));
    return kept > 0 || fail(fault, FAULT_INVALID, "the image has no value in the region");
}

static bool has_neighbour(const struct arc *arc, int row, int column)
{
    struct lens_window w = arc->window;
    for (int i = 0; i < 4; i++) {
        int r = row - i / 2, c = column - i % 2;
        if (r >= 0 && r < w.rows && c >= 0 && c < w.columns &&
            !isnan(arc->values[(size_t)r * w.columns + c]))
            return true;
    }
    return false;
}

/* A corner lies amid the four centres around it. */
static bool trace_corners(struct arc *arc, struct study *centre)
{
    size_t across = (size_t)arc->window.columns + 1, total = across * (arc->window.rows + 1);
    double(*xy)[2] = study_alloc(centre, LOT, sizeof *xy);
    size_t *owners = study_alloc(centre, LOT, sizeof *owners);
    bool ok = xy && owners;
    for (size_t next = 0; ok && next < total;) {
        int count = 0;
        centre->progress = 0.7 * (double)next / (double)total;
        for (; next < total && count < LOT; next++) {
            double(*below)[2] = arc->places + next / across * (across + 1) + next % across,
            (*over)[2] = below + across + 1;
            owners[count] = next;
            for (int axis = 0; axis < 2; axis++)
                xy[count][axis] =
                    (below[0][axis] + below[1][axis] + over[0][axis] + over[1][axis]) / 4;
            count += has_neighbour(arc, (int)(next / across), (int)(next % across));
        }
        ok = count == 0 || study_deflect(centre, arc->z, count, xy[0]);
        for (int i = 0; ok && i < count; i++)
            memcpy(arc->sources[owners[i]], xy[i], sizeof *arc->sources);
    }
    free(xy);
    free(owners);
    return ok;
}

bool arc_read(struct arc *arc, struct study *study, const lensd_image *image,
              const lensd_delens_options *options)
{
    struct footprint region = {0};
    struct cluster_options reading = {.warn = options->warn, .user = options->user};
    struct study centre = study_of_centre(study);
    *arc = (struct arc){options->z};
    bool ok = (!options->region ||
               footprint_open(&region, options->region, study->model->cluster.reference, &reading,
                              &study->fault)) &&
              find_window(arc, &image->sky, options->region ? region.box : NULL, &study->fault) &&
              read_pixels(arc, &image->sky, options->region ? &region : NULL, &study->fault);
    footprint_close(&region);
    return (ok || study_refuse(study)) && trace_corners(arc, &centre);
}

void arc_clear(struct arc *arc)
{
    free(arc->values);
    free(arc->places);
    free(arc->sources);
}
