/* Geometric redshifts of candidate families.
 *
 * At each redshift a family has the chi-squared of its best source, to first order about its
 * observed images. Each sample of a chain gives a distribution under a prior that is uniform in
 * 1 / z, which D_LS / D_OS nearly follows, and the samples count equally.
 */
#include "client/lib/study.h"

#include <stdio.h>

enum { STEPS = 128, TRACK_STEPS = 40, SEARCH_SIZE = 256, MOST_CANDIDATES = 4096 };
#define FURTHEST 20.0
#define SOFTENING 0.03 /* of a Jacobian near a critical line, as in the tensor method */
#define WITHIN 30.0    /* of the least chi-squared, beyond which nothing is left */

struct family {
    struct study *study;
    int count;
    struct lens_sight sights[LENS_MAX_FAMILY];
    const double *sigmas; /* by row */
    /* With one plane, rows x `stride` rays at an efficiency of 1; and else NULL. */
    const lensd_ray *plain;
    size_t stride;
    double near, far; /* the ends of the scan, in 1 / z */
    double *chi2;     /* rows x STEPS */
};

static double inverse_at(const struct family *family, double step)
{
    return family->near + (family->far - family->near) * step / (STEPS - 1);
}

static double best_source_chi2(const lensd_ray *rays, int count, double sigma)
{
    double xx = 0, xy = 0, yy = 0, x = 0, y = 0, squares = 0;
    for (const lensd_ray *r = rays; r < rays + count; r++) {
        double a = r->a11 * r->a11 + r->a12 * r->a12 + SOFTENING * SOFTENING,
               b = r->a11 * r->a21 + r->a12 * r->a22;
        double c = r->a21 * r->a21 + r->a22 * r->a22 + SOFTENING * SOFTENING,
               scale = 1 / (a * c - b * b);
        double dx = r->x - rays->x, dy = r->y - rays->y, u = scale * (c * dx - b * dy),
               v = scale * (a * dy - b * dx);
        xx += scale * c;
        xy -= scale * b;
        yy += scale * a;
        x += u;
        y += v;
        squares += u * dx + v * dy;
    }
    return fmax(squares - (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy), 0) /
           (sigma * sigma);
}

static void scan_one_plane(const struct family *family)
{
    const struct study *study = family->study;
    double efficiencies[STEPS];
    for (int row = 0; row < study->rows; row++) {
        const struct lens_resident *model = study_model(study, row)->resident;
        for (int step = 0; step < STEPS; step++) {
            lensd_ray rays[LENS_MAX_FAMILY];
            if (row == 0 || row == study->samples || model->free_cosmology)
                efficiencies[step] = lens_row_efficiency_at(model, study_parameters(study, row),
                                                            1 / inverse_at(family, step));
            for (int i = 0; i < family->count; i++) {
                const lensd_ray *r = &family->plain[row * family->stride + i];
                const struct lens_sight *at = &family->sights[i];
                double k = efficiencies[step];
                rays[i] = (lensd_ray){at->x + k * (r->x - at->x),
                                      at->y + k * (r->y - at->y),
                                      1 + k * (r->a11 - 1),
                                      k * r->a12,
                                      k * r->a21,
                                      1 + k * (r->a22 - 1)};
            }
            family->chi2[(size_t)row * STEPS + step] =
                best_source_chi2(rays, family->count, family->sigmas[row]);
        }
    }
}

static bool scan(struct family *family)
{
    struct study *study = family->study;
    if (family->plain) {
        scan_one_plane(family);
        return true;
    }
    lensd_ray *rays = study_alloc(study, (size_t)study->rows * family->count, sizeof *rays);
    bool ok = rays;
    for (int step = 0; ok && step < STEPS; step++) {
        for (int i = 0; i < family->count; i++)
            family->sights[i].z = 1 / inverse_at(family, step);
        ok = study_trace(study, family->sights, family->count, 0, rays);
        for (size_t row = 0; ok && row < (size_t)study->rows; row++)
            family->chi2[row * STEPS + step] =
                best_source_chi2(rays + row * family->count, family->count, family->sigmas[row]);
    }
    free(rays);
    return ok;
}

/* Returns the least of a row's values, and where it lies, by a parabola. */
static double least_of(const double *chi2, double *place)
{
    int best = 0;
    for (int step = 1; step < STEPS; step++)
        best = chi2[step] < chi2[best] ? step : best;
    *place = best;
    double bend =
        best > 0 && best < STEPS - 1 ? chi2[best - 1] - 2 * chi2[best] + chi2[best + 1] : 0;
    if (!(bend > 0))
        return chi2[best];
    double slope = (chi2[best + 1] - chi2[best - 1]) / 2;
    *place -= slope / bend;
    return fmax(chi2[best] - slope * slope / bend / 2, 0);
}

/* A family that fits worse than its errors allow has them widened until it does. */
static double widening(const struct family *family, double least)
{
    return fmax(1, least / (2 * family->count - 3));
}

/* To the part of the scan in which any row has weight. */
static void narrow(struct family *family)
{
    int first = STEPS - 1, last = 0;
    for (size_t row = 0; row < (size_t)family->study->rows; row++) {
        const double *chi2 = family->chi2 + row * STEPS;
        double place, least = least_of(chi2, &place);
        for (int step = 0; step < STEPS; step++)
            if (chi2[step] < least + WITHIN * widening(family, least) || fabs(step - place) < 1) {
                first = lens_min(first, step);
                last = lens_max(last, step);
            }
    }
    double near = inverse_at(family, lens_max(first - 1, 0));
    family->far = last + 1 >= STEPS - 1 ? family->far : inverse_at(family, last + 1);
    family->near = near;
}

static void mix_rows(const struct family *family, double density[STEPS])
{
    const struct study *study = family->study;
    for (size_t row = 0; row < (size_t)(study->samples ? study->samples : 1); row++) {
        const double *chi2 = family->chi2 + row * STEPS;
        double weights[STEPS], total = 0, place, least = least_of(chi2, &place),
                               wider = widening(family, least);
        for (int step = 0; step < STEPS; step++)
            total += weights[step] = exp(-(chi2[step] - chi2[(int)round(place)]) / (2 * wider));
        for (int step = 0; step < STEPS; step++)
            density[step] += weights[step] / total;
    }
}

static void summarise(const struct family *family, double *values, lensd_redshift *found)
{
    const struct study *study = family->study;
    double density[STEPS] = {0}, sums[STEPS] = {0}, peak = 0, place = 0;
    mix_rows(family, density);
    for (int step = 0; step < STEPS; step++) {
        sums[step] = step ? sums[step - 1] + (density[step - 1] + density[step]) / 2 : 0;
        peak = fmax(peak, density[step]);
    }
    for (int percent = 1, step = 1; percent < 100; percent++) {
        double wanted = sums[STEPS - 1] * percent / 100;
        while (step < STEPS - 1 && sums[step] < wanted)
            step++;
        found->percentiles[percent - 1] =
            1 / inverse_at(family, step - (sums[step] - wanted) / (sums[step] - sums[step - 1]));
    }
    for (int row = 0; row < study->rows; row++)
        values[row] = least_of(family->chi2 + (size_t)row * STEPS, &place);
    found->chi2 = study_interval(study, values, false).value;
    found->z = (lensd_interval){study->rows > study->samples ? 1 / inverse_at(family, place)
                                                             : found->percentiles[49],
                                found->percentiles[15], found->percentiles[83]};
    double edge = family->far * FURTHEST < 1 + 1e-9 ? density[STEPS - 1] / peak : 0;
    found->lower_limit = edge > exp(-2) ? found->percentiles[4] : 0;
    found->z.high = found->lower_limit > 0 ? INFINITY : found->z.high;
}

static bool add_counterparts(struct family *family, double z, struct par_list *all,
                             lensd_redshift *found)
{
    static _Thread_local lensd_counterpart images[LENSD_MAX_FOUND];
    struct study centre = study_of_centre(family->study);
    int count;
    for (int i = 0; i < family->count; i++)
        family->sights[i].z = z;
    if (!study_predict(&centre, family->sights, family->count, SEARCH_SIZE, images, &count))
        return false;
    for (int i = 0; i < count; i++) {
        lensd_counterpart *kept = images[i].observed < 0 ? par_list_add(all, sizeof *kept) : NULL;
        if (images[i].observed < 0 && !kept)
            return study_fail(family->study, FAULT_MEMORY, "out of memory");
        if (kept)
            *kept = images[i];
        found->counterpart_count += kept != NULL;
    }
    return true;
}

static bool measure(struct family *family, double *values, struct par_list *counterparts,
                    lensd_redshift *found)
{
    family->near = 1 / (1.02 * family->study->model->parts.z_front);
    family->far = 1 / FURTHEST;
    if (family->count == 1) {
        bool ok = true;
        for (int step = 1; ok && step <= TRACK_STEPS; step++)
            ok = add_counterparts(
                family, 1 / inverse_at(family, (STEPS - 1.0) * sqrt((double)step / TRACK_STEPS)),
                counterparts, found);
        return ok;
    }
    if (!scan(family))
        return false;
    narrow(family);
    if (!scan(family))
        return false;
    summarise(family, values, found);
    return add_counterparts(family, found->z.value, counterparts, found);
}

/* Of the model's own images: their mean, with any factor that was fitted. */
static double usual_sigma(const struct lens_resident *model, const double *parameters)
{
    int scale = model->first_cell[MODEL_ERROR_SCALE];
    double sum = 0;
    for (int i = 0; i < model->image_count; i++)
        sum += lens_cell(model, parameters, lens_sigma_cell(model, i));
    return (model->image_count ? sum / model->image_count : LENSD_CANDIDATE_SIGMA) *
           (scale < model->first_cell[MODEL_ERROR_SCALE + 1]
                ? exp(lens_cell(model, parameters, scale))
                : 1);
}

/* Lists each family's images together, in the order of their first. Returns how many families. */
static int group(const lensd_object *images, int count, struct lens_sight *sights,
                 lensd_redshift *families)
{
    int made = 0, placed = 0;
    for (int first = 0; first < count; first++) {
        bool fresh = true;
        for (int i = 0; fresh && i < first; i++)
            fresh = !cluster_same_family(images[i].id, images[first].id);
        for (int i = first; fresh && i < count; i++)
            if (cluster_same_family(images[i].id, images[first].id)) {
                sights[placed++] = (struct lens_sight){images[i].x, images[i].y, 0};
                families[made].image_count++;
            }
        if (fresh && families[made].image_count == 1)
            snprintf(families[made++].id, sizeof families->id, "%s", images[first].id);
        else if (fresh)
            cluster_family_name(images[first].id, families[made++].id);
    }
    return made;
}

static bool measure_all(struct study *study, const struct lens_sight *sights, int count,
                        double sigma, lensd_redshift *families, int family_count,
                        struct par_list *counterparts)
{
    size_t rows = (size_t)study->rows;
    bool one_plane = study->model->parts.planes == 1 && study->sampled->parts.planes == 1 &&
                     rows * count < 1 << 22;
    lensd_ray *plain = study_alloc(study, one_plane ? rows * count : 0, sizeof *plain);
    double *memory = study_alloc(study, rows * (STEPS + 2), sizeof *memory);
    bool ok = plain && memory && (!one_plane || study_trace(study, sights, count, 0, plain));
    for (int row = 0; ok && row < study->rows; row++) {
        const lensd_model *model = study_model(study, row)->resident->image_count
                                       ? study_model(study, row)
                                       : study->sampled;
        memory[row] = sigma > 0 ? sigma
                                : usual_sigma(model->resident, model == study_model(study, row)
                                                                   ? study_parameters(study, row)
                                                                   : NULL);
    }
    for (int f = 0, first = 0; ok && f < family_count; first += families[f++].image_count) {
        struct family family = {study,
                                families[f].image_count,
                                .sigmas = memory,
                                .plain = one_plane ? plain + first : NULL,
                                (size_t)count,
                                .chi2 = memory + 2 * rows};
        if (family.count > LENS_MAX_FAMILY) {
            ok = study_fail(study, FAULT_LIMIT, "family %s has more than %d images", families[f].id,
                            LENS_MAX_FAMILY);
            break;
        }
        memcpy(family.sights, sights + first, family.count * sizeof *sights);
        study->progress = (double)f / family_count;
        families[f].first_counterpart = counterparts->count;
        ok = measure(&family, memory + rows, counterparts, &families[f]);
    }
    free(plain);
    free(memory);
    return ok;
}

int lensd_redshifts(lensd_client *client, const lensd_study *study, const lensd_object *images,
                    int count, double sigma, lensd_redshift **families, int *family_count,
                    lensd_counterpart **counterparts, lensd_error *error)
{
    struct study own;
    struct par_list found = {0};
    *families = NULL;
    *counterparts = NULL;
    *family_count = 0;
    if (!study_begin(&own, client, study, error))
        return error->code;
    own.step = 0;
    bool ok = lens_within(count, 1, MOST_CANDIDATES) ||
              study_fail(&own, FAULT_LIMIT, "there are %d images, but must be 1 to %d", count,
                         MOST_CANDIDATES);
    struct lens_sight *sights = ok ? study_alloc(&own, count, sizeof *sights) : NULL;
    lensd_redshift *all = sights ? study_alloc(&own, count, sizeof *all) : NULL;
    int made = all ? group(images, count, sights, all) : 0;
    ok = all &&
         (lens_within(own.model->parts.z_front, 1e-6, FURTHEST / 2) ||
          study_fail(&own, FAULT_INVALID, "the model gives no z_lens, or one too high")) &&
         measure_all(&own, sights, count, sigma, all, made, &found);
    free(sights);
    if (!ok) {
        free(all);
        free(found.items);
        return error->code;
    }
    *families = all;
    *family_count = made;
    *counterparts = found.items;
    return LENSD_OK;
}
