/* The suite through liblensd and a daemon that runs the CUDA engine on the stand-in. */
#include "engine/suite.h"

#include "cpu/cpu_engine.h"
#include "support/process.h"

#include <signal.h>
#include <stdlib.h>

static struct daemon server = {.program = LENSD_BINARY_DIR "/lensd-standin"};
static lensd_client *client;
static lensd_error error;

/* The latest map, from which bands are cut. */
static struct {
    uint64_t serial;
    char *values;
    uint8_t *mask;
} whole;

static bool finish_on(const char *device, lensd_call *call)
{
    lensd_report report = must_finish(call, &error);
    assert_string_equal(report.device, device);
    return true;
}

static lensd_map_options options_of(const struct lens_map *map)
{
    const struct lens_grid *grid = &map->grid;
    return (lensd_map_options){.size = sizeof(lensd_map_options),
                               .nx = grid->nx,
                               .ny = grid->ny,
                               .field = {grid->xmin, grid->xmax, grid->ymin, grid->ymax},
                               .precision = map->precision,
                               .paper_criteria = map->criteria == LENS_BY_PAPER,
                               .all_criteria = map->criteria == LENS_BY_ALL,
                               .efficiencies = map->efficiencies,
                               .efficiency_count = map->efficiency_count,
                               .derivatives = map->derivatives,
                               .as_float = map->float_output};
}

static bool map(struct engine *self, struct lens_plan *plan, struct engine_band *band,
                struct fault *fault)
{
    (void)self, (void)fault;
    const struct lens_grid *grid = &plan->map.grid;
    size_t pixels = (size_t)grid->nx * grid->ny, planes = (size_t)lens_map_planes(&plan->map);
    size_t size = lens_map_pixel_bytes(&plan->map) / planes;
    if (whole.serial != plan->serial) {
        lensd_map_options options = options_of(&plan->map);
        free(whole.values);
        free(whole.mask);
        whole.serial = plan->serial;
        whole.values = must_alloc(planes * pixels, size);
        whole.mask = must_alloc(pixels, 1);
        finish_on("cuda:0",
                  lensd_gradient(client, (const lensd_halo *)plan->map.halos, plan->map.halo_count,
                                 &options, whole.values, whole.mask, &error));
    }
    struct lens_window window = band->window;
    size_t count = lens_window_pixels(window),
           first = (size_t)window.row * grid->nx + window.column;
    for (size_t plane = 0; plane < planes; plane++)
        memcpy((char *)band->values + plane * count * size,
               whole.values + (plane * pixels + first) * size, count * size);
    if (band->mask)
        memcpy(band->mask, whole.mask + first, count);
    band->recomputed = 0;
    for (size_t i = 0; i < count; i++)
        band->recomputed += whole.mask[first + i];
    return true;
}

static bool points(struct engine *self, const struct lens_plan *plan,
                   const struct engine_points *request, struct fault *fault)
{
    (void)self, (void)fault;
    const struct lens_map *given = &plan->map;
    return finish_on("cuda:0",
                     lensd_points(client, (const lensd_halo *)given->halos, given->halo_count,
                                  request->xy, request->count, given->precision, given->derivatives,
                                  request->out, &error));
}

static bool chi2_on_grid(struct engine *self, const struct engine_batch *batch,
                         const struct lens_map *grid, struct fault *fault)
{
    (void)self, (void)fault;
    lensd_map_options cells = grid ? options_of(grid) : (lensd_map_options){0};
    lensd_chi2_options options = {sizeof options,
                                  LENSD_IMAGE + batch->options.method,
                                  batch->options.forbid_lost,
                                  &cells,
                                  batch->options.softening,
                                  batch->options.skip_front};
    lensd_model *model = public_model(batch->model);
    finish_on("cuda:0", lensd_chi2_derivatives(
                            client, model, &options, batch->parameters, batch->rows,
                            (lensd_row *)batch->results,
                            batch->options.details ? (lensd_prediction *)batch->images : NULL,
                            batch->gradients, batch->jacobians, &error));
    lensd_model_destroy(model);
    return true;
}

static bool chi2(struct engine *self, const struct engine_batch *batch, struct fault *fault)
{
    return chi2_on_grid(self, batch, NULL, fault);
}

static void report(const struct engine *self, struct engine_report *out)
{
    (void)self;
    *out = (struct engine_report){.failed = daemon_stop(&server, SIGTERM) != 0,
                                  .description = "the daemon failed"};
}

static void destroy(struct engine *self)
{
    lensd_disconnect(client);
    engine_destroy(&self->host->base);
}

int main(int argc, char **argv)
{
    /* The protocol has no request for a bare search, so that one operation stays in this process.
     */
    static const struct engine_ops ops = {map, cpu_search, points, chi2, report, destroy};
    struct fault fault;
    setenv("STANDIN_ALWAYS", "1", 1);
    daemon_start(&server, ARGS("--device", "cuda", "--offload", "0.3"));
    client = daemon_client(&server);
    whole_grid = chi2_on_grid;
    thinning = 50;
    static struct engine remote = {.ops = &ops};
    remote.host = cpu_engine_new(1, NULL, &fault)->host;
    return run_suite("through a daemon", &remote, argc > 1 ? argv[1] : NULL) > 0;
}
