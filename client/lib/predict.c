/* The other images of an observed one. They are found in the central model, and then followed into
 * each sample by Newton's method.
 */
#include "client/lib/study.h"

enum { SEARCH_SIZE = 512, MOST_STEPS = 14 };
#define LONGEST_STEP 1.0 /* arcsec */
#define SETTLED 1e-6     /* the miss, arcsec */

struct prediction {
    struct study *study;
    const struct lens_sight *point; /* the first of `seen`, or NULL for a family of the model */
    int family, seen, search_size, count;
    struct lens_sight *sources; /* by row */
    lensd_found found[LENSD_MAX_FOUND];
    lensd_counterpart *images;
};

/* The same family in the samples' model, which may have one that the best has left out. */
static int family_in(const struct prediction *p, const lensd_model *model)
{
    const lensd_model *own = p->study->model;
    const char *id = own->cluster.labels[own->resident->family_begin[p->family]].id;
    return model == own ? p->family : cluster_find_family(&model->cluster, id);
}

static bool find_sources(struct study *study, const struct prediction *p,
                         struct lens_sight *sources)
{
    const struct lens_resident *model = p->study->model->resident;
    int first = p->point ? 0 : model->family_begin[p->family];
    int count = p->point ? p->seen : model->family_begin[p->family + 1] - first;
    int sampled = p->point ? 0 : family_in(p, study->sampled);
    struct lens_sight *sights = study_alloc(study, (size_t)study->rows * count, sizeof *sights);
    lensd_ray *rays = study_alloc(study, (size_t)study->rows * count, sizeof *rays);
    bool ok =
        sights && rays &&
        (sampled >= 0 || study_fail(study, FAULT_INVALID, "the samples' model lacks a family"));
    for (int i = 0; ok && i < study->rows * count; i++) {
        int row = i / count, family = row < study->samples ? sampled : p->family;
        sights[i] =
            p->point ? p->point[i % count]
                     : (struct lens_sight){model->images[first + i % count].x,
                                           model->images[first + i % count].y,
                                           lens_row_redshift(study_model(study, row)->resident,
                                                             study_parameters(study, row), family)};
    }
    ok = ok && study_trace(study, sights, count, LENSD_OWN_POINTS, rays);
    for (int row = 0; ok && row < study->rows; row++) {
        double x = 0, y = 0, total = 0;
        for (const lensd_ray *ray = rays + (size_t)row * count;
             ray < rays + (size_t)(row + 1) * count; ray++) {
            double weight =
                model->weighted || p->point ? fabs(lens_magnification(ray_determinant(ray))) : 1;
            x += weight * ray->x;
            y += weight * ray->y;
            total += weight;
        }
        sources[row] = (struct lens_sight){x / total, y / total, sights[(size_t)row * count].z};
    }
    free(sights);
    free(rays);
    return ok;
}

/* Pairs are made from the closest on. */
static void match_observed(const struct prediction *p)
{
    const struct lens_resident *model = p->study->model->resident;
    int first = p->point ? 0 : model->family_begin[p->family];
    int count = p->point ? p->seen : model->family_begin[p->family + 1] - first;
    bool taken[LENS_MAX_FAMILY] = {false};
    for (int round = 0; round < lens_min(count, p->count); round++) {
        double least = INFINITY;
        int best = 0;
        for (int i = 0; i < count * p->count; i++) {
            const double *seen =
                p->point ? &p->point[i % count].x : &model->images[first + i % count].x;
            double distance =
                lens_norm(p->found[i / count].x - seen[0], p->found[i / count].y - seen[1]);
            if (!taken[i % count] && p->images[i / count].observed < 0 && distance < least) {
                least = distance;
                best = i;
            }
        }
        /* Further off than this, an observed image has simply no counterpart in the model. */
        if (p->point ? count > 1 && least > 5
                     : least > fmax(5, 10 * model->images[first + best % count].sigma))
            return;
        taken[best % count] = true;
        p->images[best / count].observed = first + best % count;
    }
}

/* Each takes the nearest prediction that no image has taken, however far off. */
static void match_candidates(const struct prediction *p)
{
    const struct lens_resident *model = p->study->model->resident;
    for (int c = 0; !p->point && c < model->candidate_count; c++) {
        const struct lens_candidate *seen = lens_candidate_at(model, c);
        double least = INFINITY;
        int best = -1;
        for (int i = 0; seen->family == p->family && i < p->count; i++) {
            double distance = lens_norm(p->found[i].x - seen->x, p->found[i].y - seen->y);
            if (p->images[i].observed < 0 && distance < least) {
                least = distance;
                best = i;
            }
        }
        if (best >= 0)
            p->images[best].observed = model->image_count + c;
    }
}

static double miss_of(const lensd_ray *ray, const struct lens_sight *source)
{
    return lens_norm(ray->x - source->x, ray->y - source->y);
}

/* Returns how many rays have yet to settle. */
static int take_steps(const struct prediction *p, struct lens_sight *sights, const lensd_ray *rays)
{
    int moving = 0;
    for (int i = 0; i < p->study->rows * p->count; i++) {
        const lensd_ray *r = &rays[i];
        const struct lens_sight *source = &p->sources[i / p->count];
        if (miss_of(r, source) < SETTLED / 10)
            continue;
        double rx = source->x - r->x, ry = source->y - r->y,
               mu = lens_magnification(ray_determinant(r));
        double dx = mu * (r->a22 * rx - r->a12 * ry), dy = mu * (r->a11 * ry - r->a21 * rx);
        double share = fmin(1, LONGEST_STEP / lens_norm(dx, dy));
        sights[i].x += share * dx;
        sights[i].y += share * dy;
        moving++;
    }
    return moving;
}

static int kind_of(const lensd_ray *ray)
{
    return ray_determinant(ray) < 0 ? 1 : ray_kappa(ray) < 1 ? 0 : 2;
}

static bool is_found(const struct prediction *p, const lensd_ray *rays, int row, int image)
{
    const lensd_ray *ray = &rays[(size_t)row * p->count + image];
    return row == p->study->samples ||
           (miss_of(ray, &p->sources[row]) < SETTLED && kind_of(ray) == p->images[image].kind);
}

/* Where no sample has the image, the central model's value stays. */
static void summarise(const struct prediction *p, const struct lens_sight *sights,
                      const lensd_ray *rays, int earliest, double *values)
{
    const struct study *study = p->study;
    for (int i = 0; i < 4 * p->count; i++) {
        int image = i / 4, found = 0;
        lensd_counterpart *out = &p->images[image];
        for (int row = 0; row < study->rows; row++) {
            size_t at = (size_t)row * p->count;
            bool known =
                is_found(p, rays, row, image) && (i % 4 < 3 || is_found(p, rays, row, earliest));
            const double all[] = {sights[at + image].x, sights[at + image].y,
                                  lens_magnification(ray_determinant(&rays[at + image])),
                                  rays[at + image].days - rays[at + earliest].days};
            values[row] = known ? all[i % 4] : NAN;
            found += known && row < study->samples;
        }
        lensd_interval *targets[] = {&out->x, &out->y, &out->magnification, &out->days};
        if (found > 0)
            *targets[i % 4] = study_interval(study, values, i % 4 == 2);
        if (i % 4 == 0)
            out->share = (double)found / study->samples;
    }
}

static bool follow_into_samples(struct prediction *p, int earliest)
{
    struct study *study = p->study;
    size_t total = (size_t)study->rows * p->count;
    if (total > 1 << 24)
        return study_fail(study, FAULT_LIMIT, "%d images are too many for %d samples", p->count,
                          study->samples);
    p->sources = study_alloc(study, study->rows, sizeof *p->sources);
    struct lens_sight *sights = study_alloc(study, total, sizeof *sights);
    lensd_ray *rays = study_alloc(study, total, sizeof *rays);
    double *values = study_alloc(study, study->rows, sizeof *values);
    bool ok = p->sources && sights && rays && values && find_sources(study, p, p->sources);
    for (size_t i = 0; ok && i < total; i++)
        sights[i] = (struct lens_sight){p->found[i % p->count].x, p->found[i % p->count].y,
                                        p->sources[i / p->count].z};
    for (int step = 0, moving = 1; ok && moving && step < MOST_STEPS; step++) {
        ok = study_trace(study, sights, p->count, LENSD_OWN_POINTS, rays);
        moving = ok ? take_steps(p, sights, rays) : 0;
    }
    ok = ok && study_trace(study, sights, p->count, LENSD_OWN_POINTS | LENSD_TIMED, rays);
    if (ok)
        summarise(p, sights, rays, earliest, values);
    free(p->sources);
    free(sights);
    free(rays);
    free(values);
    return ok;
}

static lensd_interval exactly(double value)
{
    return (lensd_interval){value, value, value};
}

static bool predict(struct prediction *p)
{
    struct study centre = study_of_centre(p->study);
    struct lens_sight source = {0}, sights[LENSD_MAX_FOUND];
    lensd_ray rays[LENSD_MAX_FOUND];
    lensd_map_options search = {sizeof search, p->search_size, p->search_size};
    if (!find_sources(&centre, p, &source) ||
        !study_wait(&centre, lensd_model_images(centre.client, centre.model, centre.central,
                                                source.x, source.y, source.z, &search, p->found,
                                                &p->count, centre.error)))
        return false;
    if (p->count <= 0)
        return true;
    for (int i = 0; i < p->count; i++)
        sights[i] = (struct lens_sight){p->found[i].x, p->found[i].y, source.z};
    if (!study_trace(&centre, sights, p->count, LENSD_TIMED, rays))
        return false;
    int earliest = 0;
    for (int i = 0; i < p->count; i++)
        earliest = rays[i].days < rays[earliest].days ? i : earliest;
    for (int i = 0; i < p->count; i++)
        p->images[i] = (lensd_counterpart){exactly(sights[i].x),
                                           exactly(sights[i].y),
                                           exactly(p->found[i].magnification),
                                           exactly(rays[i].days - rays[earliest].days),
                                           kind_of(&rays[i]),
                                           -1,
                                           1,
                                           source.z};
    match_observed(p);
    match_candidates(p);
    return p->study->samples == 0 || follow_into_samples(p, earliest);
}

bool study_predict(struct study *study, const struct lens_sight *seen, int seen_count,
                   int search_size, lensd_counterpart *images, int *count)
{
    struct prediction prediction = {study, seen, 0, seen_count, search_size, .images = images};
    bool ok = predict(&prediction);
    *count = ok ? prediction.count : 0;
    return ok;
}

int lensd_predict(lensd_client *client, const lensd_study *study, const double *point, int family,
                  lensd_counterpart *images, int *count, lensd_error *error)
{
    struct study own;
    struct prediction prediction = {
        &own, (const struct lens_sight *)point, family, 1, SEARCH_SIZE, .images = images};
    bool ok = study_begin(&own, client, study, error);
    own.step = 0;
    if (ok && !point && !lens_is_index(family, own.model->resident->family_count))
        ok = study_fail(&own, FAULT_INVALID, "the model has no family %d", family);
    ok = ok && predict(&prediction);
    *count = ok ? prediction.count : 0;
    return ok ? LENSD_OK : error->code;
}
