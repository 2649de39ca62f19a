#include "cpu/rays/tracer.h"

#include "lens/chi2/row.h"

#include <omp.h>

size_t tracer_bytes(const struct lens_resident *model)
{
    return (size_t)lens_stride_for(model->halo_count) * TABLE_ROWS * sizeof(double);
}

bool tracer_prepare(struct tracer *tracer, const struct cpu_kernels *kernels,
                    const struct lens_resident *model, const double *parameters, void *memory,
                    struct fault *fault)
{
    tracer->model = model;
    tracer->kernels = kernels;
    tracer->table = (struct lens_table){memory, lens_stride_for(model->halo_count)};
    tracer->cosmology = lens_row_cosmology(model, parameters);
    bool physical = lens_cosmology_in_range(&tracer->cosmology);
    for (int plane = 0; physical && plane < model->plane_count; plane++) {
        tracer->planes[plane] = lens_row_plane(model, parameters, plane);
        physical = tracer->planes[plane].depth > 0;
    }
    if (!physical)
        return fail(fault, FAULT_INVALID, "the cosmology is unphysical, or z_lens is missing");
    for (int slot = 0; slot < model->halo_count; slot++) {
        struct lens_halo halo = lens_row_halo(model, parameters, model->halo_of_slot[slot]);
        if (!lens_halo_check(&halo, NULL, fault))
            return fail_within(fault, "halos[%d]", model->halo_of_slot[slot]);
        lens_table_store(tracer->table, slot, &halo);
    }
    return true;
}

double tracer_focus(const struct lens_cosmology *cosmology, double z)
{
    struct lens_distance distance = lens_distance_to(cosmology, z);
    return z == 0 ? INFINITY : distance.depth > 0 ? distance.focus : NAN;
}

static void sum_plane(const struct tracer *tracer, int plane, bool timed,
                      const struct cpu_spots *spots)
{
    const struct lens_resident *model = tracer->model;
    for (int row = 0; row < FIELD_ROWS; row++)
        memset(spots->out + row * spots->stride, 0, cpu_padded(spots->count) * sizeof(double));
    for (int i = model->planes[plane].first_run; i < model->planes[plane].end_run; i++) {
        const struct lens_run *own = &model->runs[i];
        struct cpu_run run = {
            tracer->table.values, (size_t)tracer->table.stride, own->kind, own->begin, own->end, 1};
        tracer->kernels->fields->at_points(&run, spots, 2);
        if (timed)
            tracer->kernels->fields->potential(&run, spots);
    }
}

/* Returns the plane's efficiency for this ray. */
static double cross(const struct tracer *tracer, int plane, double z, double focus,
                    const double *field, struct beam *beam)
{
    const struct lens_distance *planes = tracer->planes;
    const struct lens_resident *model = tracer->model;
    if (z == 0) {
        bool own = model->planes[plane].z == model->z_lens;
        if (own)
            beam_cross(beam, true, 1, 1, field);
        return own;
    }
    if (planes[plane].focus <= focus)
        return 0;
    bool more = lens_plane_follows(planes, model->plane_count, plane, focus);
    beam_cross(beam, plane == 0, planes[plane].depth,
               planes[plane].focus - (more ? planes[plane + 1].focus : focus), field);
    beam_delay(beam, planes[plane].depth, field[FIELD_PSI]);
    return lens_plane_efficiency(planes[plane], focus);
}

void tracer_follow(struct tracer *tracer, const struct lens_sight *sights, const double *focuses,
                   int count, bool timed, struct lens_traced *out)
{
    enum { STRIDE = TRACER_LOT + 8 };
    _Alignas(64) double x[TRACER_LOT], y[TRACER_LOT], fields[FIELD_ROWS][STRIDE];
    struct beam beams[TRACER_LOT];
    for (int i = 0; i < count; i++) {
        beam_begin(&beams[i], sights[i].x, sights[i].y);
        out[i].potential = 0;
    }
    for (int plane = 0; count > 0 && plane < tracer->model->plane_count; plane++) {
        for (int i = 0; i < cpu_padded(count); i++) {
            x[i] = beams[lens_min(i, count - 1)].ray.x;
            y[i] = beams[lens_min(i, count - 1)].ray.y;
        }
        tracer->crossings[plane][0] = beams[0].ray.x;
        tracer->crossings[plane][1] = beams[0].ray.y;
        sum_plane(tracer, plane, timed, &(struct cpu_spots){x, y, count, fields[0], STRIDE});
        for (int i = 0; i < count; i++) {
            double field[FIELD_ROWS];
            for (int row = 0; row < FIELD_ROWS; row++)
                field[row] = fields[row][i];
            out[i].potential +=
                field[FIELD_PSI] * cross(tracer, plane, sights[i].z, focuses[i], field, &beams[i]);
        }
    }
    double days = timed ? LENS_DAYS_TIMES_H0 / tracer->cosmology.h0 : 0;
    for (int i = 0; i < count; i++) {
        const struct ray *r = &beams[i].ray;
        out[i] = (struct lens_traced){r->x,   r->y,   r->a11,           r->a12,
                                      r->a21, r->a22, out[i].potential, days * beams[i].time};
    }
}

static void find_focuses(const struct lens_cosmology *cosmology, const struct lens_sight *sights,
                         int count, double *focuses)
{
    for (int i = 0; i < count; i++)
        focuses[i] = i > 0 && sights[i].z == sights[i - 1].z ? focuses[i - 1]
                                                             : tracer_focus(cosmology, sights[i].z);
}

/* `shared` is NULL unless every row has the same focuses. */
static bool trace_lot(struct tracer *tracer, const struct lens_rays *rays, int row, int first,
                      const double *shared, struct lens_traced *out, struct fault *fault)
{
    size_t at = (size_t)row * rays->count + first;
    const struct lens_sight *sights = rays->sights + (rays->own_sights ? at : (size_t)first);
    int count = lens_min(TRACER_LOT, rays->count - first);
    double focuses[TRACER_LOT];
    if (!shared)
        find_focuses(&tracer->cosmology, sights, count, focuses);
    tracer_follow(tracer, sights, shared ? shared + first : focuses, count, rays->timed, out + at);
    for (const struct lens_traced *r = out + at; r < out + at + count; r++)
        if (!isfinite(r->x + r->y + r->a11 + r->a12 + r->a21 + r->a22 + r->potential + r->days))
            return fail(fault, FAULT_INVALID, "a ray to redshift %g has no finite path",
                        sights[r - out - at].z);
    return true;
}

bool cpu_trace(struct cpu_engine *cpu, const struct lens_resident *model,
               const struct lens_rays *rays, int *next, double *focuses, struct lens_traced *out,
               struct fault *fault)
{
    int across = lens_divide_up(rays->count, TRACER_LOT), failed = -1;
    int first = *next / rays->count * across + *next % rays->count / TRACER_LOT;
    double work = lens_min(rays->count, TRACER_LOT) * lens_ray_work(model, rays->timed) +
                  300.0 * model->halo_count;
    int lots = (int)fmin(cpu->threads + LENS_SLICE_PAIRS / 3 / work, rays->rows * across - first);
    size_t bytes = tracer_bytes(model);
    int team =
        (int)fmin(cpu_team(cpu, lots * work), 1 + (double)cpu->most_row_bytes / (double)bytes);
    char *memory = cpu_buffer_reserve(&cpu->rows, team * bytes);
    if (!memory)
        return fail_memory(fault);
    bool shared = rays->rows > 1 && !rays->own_sights && !model->free_cosmology;
    struct lens_cosmology stated = lens_row_cosmology(model, NULL);
    if (shared && *next == 0)
        find_focuses(&stated, rays->sights, rays->count, focuses);
#pragma omp parallel num_threads(team)
    {
        struct tracer tracer;
        struct fault own;
        int prepared = -1;
#pragma omp for schedule(guided)
        for (int lot = first; lot < first + lots; lot++) {
            int row = lot / across;
            bool ok = row == prepared ||
                      tracer_prepare(&tracer, cpu->kernels, model,
                                     rays->parameters + (size_t)row * model->parameter_count,
                                     memory + omp_get_thread_num() * bytes, &own);
            prepared = ok ? row : -1;
            if (ok && trace_lot(&tracer, rays, row, lot % across * TRACER_LOT,
                                shared ? focuses : NULL, out, &own))
                continue;
#pragma omp critical
            if (failed < 0 || row < failed) {
                failed = row;
                *fault = own;
            }
        }
    }
    first += lots;
    *next = first / across * rays->count + first % across * TRACER_LOT;
    return failed < 0 || fail_within(fault, "row %d", failed);
}
