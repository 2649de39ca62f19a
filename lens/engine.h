/* The engine interface, which cpu/ and gpu/ both fill.
 *
 * One thread owns an engine. Every call is short, about LENS_SLICE_PAIRS of work, and returns when
 * its results are in the caller's memory. An engine keeps its buffers between calls, but no pointer
 * to anything that it was given.
 */
#ifndef LENS_ENGINE_H
#define LENS_ENGINE_H

#include "lens/chi2/chi2.h"
#include "lens/chi2/triangles.h"
#include "lens/maps/plan.h"

#include <string.h>

struct engine;
struct cpu_tables;
struct fit_chain;
struct fit_task;

struct engine_band {
    struct lens_window window;
    void *values;      /* planes x rows x columns, of floats or doubles as the plan says */
    uint8_t *mask;     /* rows x columns, 1 where double precision was used; may be NULL */
    size_t recomputed; /* receives the number of such pixels */
};

enum { ENGINE_MAX_HITS = 1 << 15 };

/* The triangles of a band that contain any of some sources. The plan must output doubles. */
struct engine_search {
    struct lens_window window; /* each pixel stands for the cell above and to the right of it */
    const struct lens_source *sources;
    int source_count;
    struct lens_hit *hits; /* room for ENGINE_MAX_HITS; filled in no particular order */
    int hit_count;         /* receives the number found, which may be more than there is room for */
};

struct engine_points {
    const double *xy; /* count x 2 */
    int count;
    double *out; /* count x planes */
};

/* How much the tables spared: the rays that rows traced, and the members that they summed for those
 * without a table. */
struct engine_tally {
    double rays, direct;
};

struct engine_batch {
    const struct lens_resident *model;
    struct lens_chi2_options options; /* any method but the grid */
    const double *parameters;         /* rows x parameter_count */
    int rows;
    struct lens_row_result *results;
    struct lens_image_result *images; /* rows x image_count, if options.details */
    double *gradients, *jacobians;    /* if the options ask: see lens_gradient_doubles() */
    const struct cpu_tables *tables;  /* the model's, made ready; NULL for direct sums */
    /* Rows far from a fit can take a hundred times as long as others. Unless this is NULL, the
     * engine may stop after ENGINE_BATCH_SECONDS, and writes here how many rows it has done. */
    int *done;
    struct engine_tally *tally; /* the CPU adds its rows to this, unless it is NULL */
};

#define ENGINE_BATCH_SECONDS 0.05

enum engine_output { OUT_RESULTS, OUT_IMAGES, OUT_GRADIENTS, OUT_JACOBIANS, ENGINE_OUTPUTS };

/* The bytes of one row in one of a batch's arrays; 0 if the options do not ask for that. */
LENS_SHARED size_t engine_output_bytes(const struct lens_resident *model,
                                       const struct lens_chi2_options *options, int output)
{
    if (output == OUT_RESULTS)
        return sizeof(struct lens_row_result);
    if (output == OUT_IMAGES)
        return options->details ? model->image_count * sizeof(struct lens_image_result) : 0;
    return sizeof(double) * (output == OUT_GRADIENTS ? lens_gradient_doubles(model, options)
                                                     : lens_jacobian_doubles(model, options));
}

LENS_FN size_t engine_row_bytes(const struct lens_resident *model,
                                const struct lens_chi2_options *options)
{
    size_t bytes = 0;
    for (int output = 0; output < ENGINE_OUTPUTS; output++)
        bytes += engine_output_bytes(model, options, output);
    return bytes;
}

LENS_SHARED bool engine_has_output(const struct lens_chi2_options *options, int output)
{
    return output == OUT_RESULTS || (output == OUT_IMAGES      ? options->details
                                     : output == OUT_GRADIENTS ? options->gradient
                                                               : options->jacobian);
}

/* Lays the arrays of `rows` rows end to end in `memory`. */
LENS_FN void engine_batch_place(struct engine_batch *batch, char *memory, size_t rows)
{
    const struct lens_chi2_options *options = &batch->options;
    batch->results = (struct lens_row_result *)memory;
    memory += rows * engine_output_bytes(batch->model, options, OUT_RESULTS);
    batch->images = options->details ? (struct lens_image_result *)memory : NULL;
    memory += rows * engine_output_bytes(batch->model, options, OUT_IMAGES);
    batch->gradients = options->gradient ? (double *)memory : NULL;
    memory += rows * engine_output_bytes(batch->model, options, OUT_GRADIENTS);
    batch->jacobians = options->jacobian ? (double *)memory : NULL;
}

/* The rows from `first` on. */
LENS_FN struct engine_batch engine_batch_from(const struct engine_batch *batch, int first)
{
    const struct lens_resident *model = batch->model;
    const struct lens_chi2_options *options = &batch->options;
    struct engine_batch rest = *batch;
    size_t skipped = (size_t)first;
    rest.rows -= first;
    rest.parameters += skipped * model->parameter_count;
    rest.results += skipped;
    rest.images = options->details ? rest.images + skipped * model->image_count : NULL;
    rest.gradients =
        options->gradient ? rest.gradients + skipped * lens_gradient_doubles(model, options) : NULL;
    rest.jacobians =
        options->jacobian ? rest.jacobians + skipped * lens_jacobian_doubles(model, options) : NULL;
    return rest;
}

/* Copies the outputs of to->rows rows. */
static inline void engine_batch_copy(const struct engine_batch *to, const struct engine_batch *from)
{
    void *targets[] = {to->results, to->images, to->gradients, to->jacobians};
    const void *sources[] = {from->results, from->images, from->gradients, from->jacobians};
    for (int output = 0; output < ENGINE_OUTPUTS; output++)
        if (engine_has_output(&to->options, output) && targets[output] && sources[output])
            memcpy(targets[output], sources[output],
                   to->rows * engine_output_bytes(to->model, &to->options, output));
}

/* The derivatives of a first row that has no value are zeros. */
static inline void engine_batch_clear_derivatives(const struct engine_batch *batch)
{
    if (batch->gradients)
        memset(batch->gradients, 0,
               engine_output_bytes(batch->model, &batch->options, OUT_GRADIENTS));
    if (batch->jacobians)
        memset(batch->jacobians, 0,
               engine_output_bytes(batch->model, &batch->options, OUT_JACOBIANS));
}

/* A map or a list of points of less work than this, in SIE pairs, does not repay a launch on a
 * device. */
#define ENGINE_SMALL_WORK 3e5

/* Once a row's result is in place. */
static inline void engine_batch_put_images(const struct engine_batch *batch, int row,
                                           const struct lens_image_result *images)
{
    size_t count = (size_t)batch->model->image_count;
    if (!batch->images)
        return;
    if (lens_row_has_images(&batch->results[row]))
        memcpy(batch->images + row * count, images, count * sizeof *images);
    else
        memset(batch->images + row * count, 0, count * sizeof *images);
}

/* A chain of the sampler, with no guide, that wants a row. */
struct engine_chain {
    const struct fit_task *task;
    struct fit_chain *state;
    int rows; /* that it is fed are added to this */
};

/* Chains of one model and one method. Those of one task follow each other. */
struct engine_chains {
    struct engine_batch like;
    struct engine_chain *chains;
    int count;
    double host_seconds; /* that a thread took for a row of theirs since the last call, or 0 */
};

struct engine_report {
    char device[16]; /* "cpu" or "cuda:N" */
    char description[320];
    const char *isa;
    int threads;
    int batch_rows;        /* the fewest rows of chi-squared that keep it busy */
    int chains;            /* the fewest chains that do */
    double offload_share;  /* of the recompute, that goes to the CPU beside a GPU */
    double double_penalty; /* for struct lens_map */
    size_t device_bytes;
    int device_models;
    uint64_t fallbacks; /* calls that were meant for the device, and that the CPU had to serve */
    bool on_host;       /* the last call was passed to the CPU */
    bool failed;        /* the device is gone for good, and the CPU is standing in */
};

struct engine_ops {
    bool (*map)(struct engine *, struct lens_plan *, struct engine_band *, struct fault *);
    bool (*search)(struct engine *, struct lens_plan *, struct engine_search *, struct fault *);
    bool (*points)(struct engine *, const struct lens_plan *, const struct engine_points *,
                   struct fault *);
    bool (*chi2)(struct engine *, const struct engine_batch *, struct fault *);
    void (*report)(const struct engine *, struct engine_report *);
    void (*destroy)(struct engine *);
    /* A device may have these. The first moves some of the chains for a slice, or returns false to
     * leave them to the CPU. The second is told of the work, in SIE pairs, that a job will bring.
     */
    bool (*sample)(struct engine *, struct engine_chains *);
    void (*expect)(struct engine *, double work);
};

struct engine {
    const struct engine_ops *ops;
    struct cpu_engine *host; /* the CPU engine: itself, or the one that it hands work to */
    bool on_trial;           /* a device must take all the work that it can, by every path */
};

static inline void engine_destroy(struct engine *engine)
{
    if (engine)
        engine->ops->destroy(engine);
}

/* The pixels at the corners of a window's cells. */
static inline struct lens_window engine_cell_corners(const struct lens_plan *plan,
                                                     struct lens_window window)
{
    window.rows = lens_min(window.rows + 1, plan->map.grid.ny - window.row);
    window.columns = lens_min(window.columns + 1, plan->map.grid.nx - window.column);
    return window;
}

#endif
