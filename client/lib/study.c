#include "client/lib/study.h"

enum { RAY_BYTES = 32 << 20 };

/* The sample that is nearest to the mean, in units of each parameter's spread. */
static const double *typical_sample(const double *samples, int count, int width)
{
    double means[LENS_MAX_PARAMETERS] = {0}, variances[LENS_MAX_PARAMETERS] = {0}, least = INFINITY;
    const double *end = samples + (size_t)count * width, *best = samples;
    for (const double *row = samples; row < end; row += width)
        for (int p = 0; p < width; p++)
            means[p] += row[p] / count;
    for (const double *row = samples; row < end; row += width)
        for (int p = 0; p < width; p++)
            variances[p] += (row[p] - means[p]) * (row[p] - means[p]);
    for (const double *row = samples; row < end; row += width) {
        double distance = 0;
        for (int p = 0; p < width; p++)
            distance += (row[p] - means[p]) * (row[p] - means[p]) / (variances[p] + 1e-300);
        best = distance < least ? row : best;
        least = fmin(least, distance);
    }
    return best;
}

bool study_begin(struct study *study, lensd_client *client, const lensd_study *given,
                 lensd_error *error)
{
    *study = (struct study){.client = client, .error = error, .step = 1};
    const lensd_study *own = &study->given;
    if (!import_options(&study->given, sizeof study->given, given, &study->fault))
        return study_refuse(study);
    if (!own->model || own->sample_count < 0 || (own->sample_count > 0 && !own->samples))
        return study_fail(study, FAULT_INVALID,
                          "a study needs a model, and as many samples as it counts");
    study->model = own->model;
    study->sampled = own->sampled_model ? own->sampled_model : own->model;
    study->samples = own->sample_count;
    study->rows = study->samples + (study->samples == 0 || own->parameters || own->sampled_model);
    study->central =
        study->rows > study->samples
            ? own->parameters
            : typical_sample(own->samples, study->samples, own->model->parts.parameter_count);
    if (own->report)
        *own->report = (lensd_report){.device = "cpu"};
    return true;
}

const double *study_parameters(const struct study *study, int row)
{
    return row < study->samples
               ? study->given.samples + (size_t)row * study->sampled->parts.parameter_count
               : study->central;
}

struct study study_of_row(const struct study *study, int row)
{
    struct study one = *study;
    one.model = study_model(study, row);
    one.central = study_parameters(study, row);
    one.samples = 0;
    one.rows = 1;
    return one;
}

struct study study_of_centre(const struct study *study)
{
    return study_of_row(study, study->samples);
}

void *study_alloc(struct study *study, size_t count, size_t size)
{
    void *memory = calloc(count + 1, size);
    if (!memory)
        study_fail(study, FAULT_MEMORY, "out of memory");
    return memory;
}

bool study_wait(struct study *study, lensd_call *call)
{
    const lensd_study *given = &study->given;
    lensd_report report = {0};
    int code = call ? LENSD_PENDING : study->error->code;
    while (code == LENSD_PENDING)
        if (given->on_progress &&
            given->on_progress(given->user,
                               fmin(study->progress + study->step * report.progress, 1))) {
            study_fail(study, FAULT_CANCELLED, "interrupted");
            code = LENSD_CANCELLED;
        } else {
            code = lensd_wait(call, 0.1, &report, study->error);
        }
    lensd_end(call);
    if (given->report && code == LENSD_OK) {
        report.compute_seconds += given->report->compute_seconds;
        *given->report = report;
    }
    return call && code == LENSD_OK;
}

int study_lot(const struct study *study)
{
    return lens_max(lens_min(RAY_BYTES / (int)sizeof(lensd_ray) / study->rows, LENSD_MAX_POINTS),
                    16);
}

bool study_trace(struct study *study, const struct lens_sight *sights, int count, int flags,
                 lensd_ray *rays)
{
    size_t last = (size_t)study->samples * count;
    if (study->samples > 0 &&
        !study_wait(study,
                    lensd_rays(study->client, study->sampled, study->given.samples, study->samples,
                               &sights->x, count, flags, rays, study->error)))
        return false;
    return study->rows == study->samples ||
           study_wait(study, lensd_rays(study->client, study->model, study->central, 1,
                                        &sights[flags & LENSD_OWN_POINTS ? last : 0].x, count,
                                        flags, rays + last, study->error));
}

/* The gradient alone is half the work of a ray, and a daemon of version 1 has it. */
static bool deflect_by_gradient(struct study *study, double z, int count, double *xy)
{
    const lensd_model *model = study->model;
    double k, *gradients = study_alloc(study, 2 * (size_t)count, sizeof *gradients);
    lensd_halo *halos = study_alloc(study, model->resident->halo_count, sizeof *halos);
    bool ok = gradients && halos &&
              !lensd_model_efficiency(model, study->central, z, &k, study->error) &&
              !lensd_model_halos(model, study->central, halos, study->error) &&
              study_wait(study, lensd_points(study->client, halos, model->resident->halo_count, xy,
                                             count, LENSD_DOUBLE, false, gradients, study->error));
    for (int i = 0; ok && i < 2 * count; i++)
        xy[i] -= k * gradients[i];
    free(gradients);
    free(halos);
    return ok;
}

bool study_deflect(struct study *study, double z, int count, double *xy)
{
    if (study->model->parts.planes == 1)
        return deflect_by_gradient(study, z, count, xy);
    struct lens_sight *sights = study_alloc(study, count, sizeof *sights);
    lensd_ray *rays = study_alloc(study, count, sizeof *rays);
    for (size_t i = 0; sights && i < (size_t)count; i++)
        sights[i] = (struct lens_sight){xy[2 * i], xy[2 * i + 1], z};
    bool ok = sights && rays && study_trace(study, sights, count, 0, rays);
    for (size_t i = 0; ok && i < (size_t)count; i++)
        memcpy(xy + 2 * i, &rays[i], 2 * sizeof *xy);
    free(sights);
    free(rays);
    return ok;
}

/* Moves the values below the pivot to the front, with no branch, and returns how many they are. */
static int partition(double *values, int count, double pivot)
{
    int below = 0;
    for (int i = 0; i < count; i++) {
        double value = values[i];
        values[i] = values[below];
        values[below] = value;
        below += value < pivot;
    }
    return below;
}

/* Puts the value of a rank in its place, with none greater before it and none less after. */
static void select_rank(double *values, int count, int rank)
{
    for (unsigned random = 1; count > 1;) {
        random = random * 1664525 + 1013904223;
        double pivot = values[(uint64_t)random * (unsigned)count >> 32];
        int below = partition(values, count, pivot);
        if (below == 0) {
            below = partition(values, count, nextafter(pivot, INFINITY));
            if (rank < below || below == 0)
                return;
        }
        if (rank < below) {
            count = below;
        } else {
            values += below;
            count -= below;
            rank -= below;
        }
    }
}

/* As NumPy interpolates it. The value of its rank is known to lie from `first` to `end`. */
static double percentile(double *values, int count, double share, int first, int end)
{
    double place = share * (count - 1), next = INFINITY;
    int rank = (int)place;
    select_rank(values + first, end - first, rank - first);
    for (int i = rank + 1; i < (rank + 1 < end ? end : count); i++)
        next = values[i] < next ? values[i] : next;
    return rank + 1 < count ? values[rank] + (place - rank) * (next - values[rank]) : values[rank];
}

lensd_interval study_interval(const struct study *study, double *values, bool is_magnification)
{
    double central = values[study->rows - 1];
    int count = 0, negative = 0;
    for (int i = 0; i < study->samples; i++) {
        negative += values[i] < 0;
        values[count] = is_magnification ? fabs(values[i]) : values[i];
        count += !isnan(values[count]);
    }
    if (count == 0)
        return (lensd_interval){central, central, central};
    int middle = (count - 1) / 2;
    double median = percentile(values, count, 0.5, 0, count);
    double low = percentile(values, count, 0.16, 0, middle + 1),
           high = percentile(values, count, 0.84, middle, count);
    bool has_central = study->rows > study->samples;
    if (is_magnification && (has_central ? central < 0 : 2 * negative > count))
        return (lensd_interval){has_central ? central : -median, -high, -low};
    return (lensd_interval){has_central ? central : median, low, high};
}
