/* Magnifications of a catalogue, and masses in apertures. */
#include "client/lib/study.h"

#include "lens/halos/single.h"

/* Points on a circle. They miss about exp(-RING d / radius) of a halo that lies d from it, so those
 * within NEAR_RIM of the radius are integrated by themselves. */
enum { RING = 720 };
#define NEAR_RIM 0.02
#define RING_PHASE 0.5

int lensd_magnify(lensd_client *client, const lensd_study *study, const double *points, int count,
                  lensd_magnified *results, lensd_error *error)
{
    struct study own;
    if (!study_begin(&own, client, study, error))
        return error->code;
    const struct lens_sight *sights = (const struct lens_sight *)points;
    int lot = lens_min(study_lot(&own), lens_max(count, 1));
    size_t rows = (size_t)own.rows;
    lensd_ray *rays = study_alloc(&own, rows * lot, sizeof *rays);
    double *values = study_alloc(&own, 3 * rows, sizeof *values);
    bool ok = rays && values &&
              (proto_sights_check(sights, lens_max(count, 0), &own.fault) || study_refuse(&own));
    for (int first = 0; ok && first < count; first += lot) {
        int part = lens_min(lot, count - first);
        own.progress = (double)first / count;
        own.step = (double)part / count;
        ok = study_trace(&own, sights + first, part, 0, rays);
        for (int i = 0; ok && i < part; i++) {
            for (size_t row = 0; row < rows; row++) {
                const lensd_ray *ray = &rays[row * part + i];
                values[row] = lens_magnification(ray_determinant(ray));
                values[rows + row] = ray_kappa(ray);
                values[2 * rows + row] = ray_gamma(ray);
            }
            results[first + i] = (lensd_magnified){study_interval(&own, values, true),
                                                   study_interval(&own, values + rows, false),
                                                   study_interval(&own, values + 2 * rows, false)};
        }
    }
    free(rays);
    free(values);
    return ok ? LENSD_OK : error->code;
}

struct aperture {
    double x, y, radius;
    bool in_kpc;
    struct lens_sight *sights;
    lensd_ray *rays;
    double *kpc, *masses; /* by row */
};

/* What the points miss of the halos near the rim, in arcsec^2. */
static double missed(const struct lens_resident *model, const double *parameters, double x,
                     double y, double radius)
{
    double sum = 0;
    for (int h = 0; h < model->halo_count; h++) {
        struct lens_halo halo = lens_row_halo(model, parameters, h);
        if (fabs(hypot(x - halo.x, y - halo.y) - radius) > NEAR_RIM * radius ||
            model->planes[model->plane_of_halo[h]].z != model->z_lens)
            continue;
        struct lens_single single = lens_single_of(&halo);
        sum += lens_single_disc(&single, x - halo.x, y - halo.y, radius);
        for (int i = 0; i < RING; i++) {
            double angle = 2 * LENS_PI * (i + RING_PHASE) / RING, c = cos(angle), s = sin(angle);
            struct lens_field field =
                lens_single_field(&single, x + radius * c - halo.x, y + radius * s - halo.y);
            sum -= LENS_PI / RING * radius * (field.gx * c + field.gy * s);
        }
    }
    return sum;
}

/* By Gauss's theorem, the convergence within a circle is half the flux of the gradient through it.
 */
static bool weigh(struct study *study, const struct aperture *aperture)
{
    int lot = lens_min(study_lot(study), RING);
    memset(aperture->masses, 0, study->rows * sizeof(double));
    for (int first = 0; first < RING; first += lot) {
        int part = lens_min(lot, RING - first);
        for (int i = 0; i < part; i++) {
            double angle = 2 * LENS_PI * (first + i + RING_PHASE) / RING, c = cos(angle),
                   s = sin(angle);
            for (int row = 0; row < study->rows; row++) {
                double radius = aperture->radius / (aperture->in_kpc ? aperture->kpc[row] : 1);
                aperture->sights[(size_t)row * part + i] =
                    (struct lens_sight){aperture->x + radius * c, aperture->y + radius * s, 0};
            }
        }
        if (!study_trace(study, aperture->sights, part, LENSD_OWN_POINTS, aperture->rays))
            return false;
        for (size_t i = 0; i < (size_t)study->rows * part; i++) {
            const struct lens_sight *at = &aperture->sights[i];
            double outward = (at->x - aperture->rays[i].x) * (at->x - aperture->x) +
                             (at->y - aperture->rays[i].y) * (at->y - aperture->y);
            aperture->masses[i / part] +=
                LENS_PI / RING * outward * lens_critical_density(aperture->kpc[i / part]);
        }
    }
    for (int row = 0; row < study->rows; row++)
        aperture->masses[row] +=
            lens_critical_density(aperture->kpc[row]) *
            missed(study_model(study, row)->resident, study_parameters(study, row), aperture->x,
                   aperture->y, aperture->radius / (aperture->in_kpc ? aperture->kpc[row] : 1));
    return true;
}

int lensd_mass(lensd_client *client, const lensd_study *study, double x, double y,
               const double *radii, int count, int in_kpc, lensd_interval *masses,
               lensd_error *error)
{
    struct study own;
    if (!study_begin(&own, client, study, error))
        return error->code;
    size_t rays = (size_t)own.rows * lens_min(study_lot(&own), RING);
    struct aperture aperture = {x,
                                y,
                                0,
                                in_kpc,
                                study_alloc(&own, rays, sizeof *aperture.sights),
                                study_alloc(&own, rays, sizeof *aperture.rays),
                                study_alloc(&own, own.rows, sizeof(double)),
                                study_alloc(&own, own.rows, sizeof(double))};
    bool ok = aperture.sights && aperture.rays && aperture.kpc && aperture.masses;
    for (int row = 0; ok && row < own.rows; row++)
        aperture.kpc[row] =
            lensd_model_kpc_per_arcsec(study_model(&own, row), study_parameters(&own, row));
    for (int i = 0; ok && i < count; i++) {
        aperture.radius = radii[i];
        own.progress = (double)i / count;
        own.step = 1.0 / count;
        ok = (lens_within(radii[i], 1e-6, 1e5) ||
              study_fail(&own, FAULT_INVALID, "a radius is %g, but must be from 1e-6 to 1e5",
                         radii[i])) &&
             weigh(&own, &aperture);
        if (ok)
            masses[i] = study_interval(&own, aperture.masses, false);
    }
    free(aperture.sights);
    free(aperture.rays);
    free(aperture.kpc);
    free(aperture.masses);
    return ok ? LENSD_OK : error->code;
}
