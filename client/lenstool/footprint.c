#include "client/lenstool/footprint.h"

#include "client/lenstool/catalogue/table.h"
#include "client/lenstool/ds9.h"

struct shape {
    int kind, first, count; /* of its vertices */
    bool excluded;
    double a, b, cosine, sine;
};

static bool add_shape(void *user, const struct ds9_region *region, struct fault *fault)
{
    struct footprint *footprint = user;
    if (region->shape == DS9_POINT)
        return fail(fault, FAULT_INVALID,
                    "a point has no area: draw a circle, an ellipse, a box or a polygon");
    struct shape *shape = par_list_add(&footprint->shapes, sizeof *shape);
    if (!shape)
        return fail_memory(fault);
    *shape = (struct shape){region->shape,
                            footprint->vertices.count,
                            region->count,
                            region->excluded,
                            region->a,
                            region->b,
                            cos(region->angle * LENS_DEGREE),
                            sin(region->angle * LENS_DEGREE)};
    double reach[] = {fabs(shape->a * shape->cosine) + fabs(shape->b * shape->sine),
                      fabs(shape->a * shape->sine) + fabs(shape->b * shape->cosine)};
    for (int i = 0; i < region->count; i++) {
        double *xy = par_list_add(&footprint->vertices, 2 * sizeof *xy);
        if (!xy)
            return fail_memory(fault);
        sky_to_offset(footprint->reference, region->points[i], &xy[0], &xy[1]);
        if (!(hypot(xy[0], xy[1]) < 1e4))
            return fail(fault, FAULT_INVALID, "this region is far from the model's reference");
        for (size_t axis = 0; axis < 2 && !region->excluded; axis++) {
            footprint->box[2 * axis] = fmin(footprint->box[2 * axis], xy[axis] - reach[axis]);
            footprint->box[2 * axis + 1] =
                fmax(footprint->box[2 * axis + 1], xy[axis] + reach[axis]);
        }
    }
    return true;
}

bool footprint_open(struct footprint *footprint, const char *path, struct sky_point reference,
                    const struct cluster_options *options, struct fault *fault)
{
    *footprint = (struct footprint){reference, .box = {INFINITY, -INFINITY, INFINITY, -INFINITY}};
    if (is_fits_file(path)) {
        bool ok = sky_image_open(&footprint->image, path, reference, options, fault);
        memcpy(footprint->box, &footprint->image.grid.xmin, sizeof footprint->box);
        return ok;
    }
    struct text text;
    bool ok =
        text_open(&text, path, CLUSTER_MAX_FILE, fault) &&
        (reference.known || fail(fault, FAULT_INVALID,
                                 "the model has no reference, so %s has no place in it", path)) &&
        ds9_read(&text, options, add_shape, footprint, fault);
    text_close(&text);
    return ok && (footprint->box[0] < footprint->box[1] ||
                  fail(fault, FAULT_INVALID, "%s has no region with an area", path));
}

void footprint_close(struct footprint *footprint)
{
    sky_image_close(&footprint->image);
    free(footprint->shapes.items);
    free(footprint->vertices.items);
}

static bool shape_holds(const struct shape *shape, const double (*v)[2], double x, double y)
{
    double along = ((x - v[0][0]) * shape->cosine + (y - v[0][1]) * shape->sine) / shape->a;
    double across = ((y - v[0][1]) * shape->cosine - (x - v[0][0]) * shape->sine) / shape->b;
    if (shape->kind != DS9_POLYGON)
        return shape->kind == DS9_BOX ? fmax(fabs(along), fabs(across)) <= 1
                                      : along * along + across * across <= 1;
    int crossings = 0;
    for (int i = 0; i < shape->count; i++) {
        const double *from = v[i], *to = v[(i + 1) % shape->count];
        crossings += (from[1] > y) != (to[1] > y) &&
                     (x - from[0]) < (y - from[1]) * (to[0] - from[0]) / (to[1] - from[1]);
    }
    return crossings % 2;
}

static bool pixel_is_set(const struct sky_image *image, double x, double y)
{
    double pixel[2], value = 0;
    struct fault unused;
    return sky_image_locate(image, (double[]){x, y}, pixel) &&
           lens_is_index(round(pixel[0]), image->grid.nx) &&
           lens_is_index(round(pixel[1]), image->grid.ny) &&
           sky_image_read(image,
                          (struct lens_window){(int)round(pixel[1]), 1, (int)round(pixel[0]), 1},
                          &value, &unused) &&
           fabs(value) > 0;
}

bool footprint_holds(const struct footprint *footprint, double x, double y)
{
    if (footprint->image.wcs)
        return pixel_is_set(&footprint->image, x, y);
    const struct shape *shapes = footprint->shapes.items;
    const double(*vertices)[2] = footprint->vertices.items;
    bool held = false;
    for (int i = 0; i < footprint->shapes.count; i++)
        if ((shapes[i].excluded || !held) &&
            shape_holds(&shapes[i], vertices + shapes[i].first, x, y)) {
            if (shapes[i].excluded)
                return false;
            held = true;
        }
    return held;
}
