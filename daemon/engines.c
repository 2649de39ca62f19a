#include "daemon/engines.h"

#include "cpu/cpu_engine.h"
#include "daemon/log.h"
#include "gpu/gpu.h"
#include "gpu/self_test.h"

#include <stdlib.h>

_Static_assert((int)SETTINGS_ROUTE_GPU == ROUTE_TO_GPU, "the setting is passed on as it is");

/* SIE pairs that take each of the CPU's threads about as long as opening and testing a card. */
#define OPENING_WORK 2e9

static struct engine *open_at_once(const struct settings *settings, struct fault *fault)
{
    int device = settings_device(settings->device);
    struct engine *cpu = cpu_engine_new(settings->threads, settings->isa, fault);
    if (!cpu || device == DEVICE_CPU)
        return cpu;
    struct gpu_options options = {.device = device == DEVICE_AUTO ? 0 : device,
                                  .offload = settings->offload,
                                  .memory_budget = (size_t)settings->device_memory_mb << 20,
                                  .route = settings->route,
                                  .all_doubles = settings->device_doubles};
    struct engine *gpu = gpu_engine_new(cpu, &options, fault);
    if (gpu && (settings->self_test || settings->report || self_test(gpu, NULL, fault)))
        return gpu;
    engine_destroy(gpu ? gpu : cpu);
    if (device != DEVICE_AUTO)
        return NULL;
    log_line(fault->code == FAULT_UNREACHABLE ? LOG_INFO : LOG_WARNING, "using the CPU: %s",
             fault->message);
    return cpu_engine_new(settings->threads, settings->isa, fault);
}

/* A private daemon's engine: the CPU, until enough work has come to repay looking for a card. */
struct deferred {
    struct engine base;
    struct engine *inner;
    const struct settings *settings;
    double work;
};

static struct engine *inner_of(const struct engine *engine)
{
    return ((const struct deferred *)engine)->inner;
}

static bool map(struct engine *engine, struct lens_plan *plan, struct engine_band *band,
                struct fault *fault)
{
    return inner_of(engine)->ops->map(inner_of(engine), plan, band, fault);
}

static bool search(struct engine *engine, struct lens_plan *plan, struct engine_search *request,
                   struct fault *fault)
{
    return inner_of(engine)->ops->search(inner_of(engine), plan, request, fault);
}

static bool points(struct engine *engine, const struct lens_plan *plan,
                   const struct engine_points *request, struct fault *fault)
{
    return inner_of(engine)->ops->points(inner_of(engine), plan, request, fault);
}

static bool chi2(struct engine *engine, const struct engine_batch *batch, struct fault *fault)
{
    return inner_of(engine)->ops->chi2(inner_of(engine), batch, fault);
}

static void report(const struct engine *engine, struct engine_report *out)
{
    inner_of(engine)->ops->report(inner_of(engine), out);
}

static bool sample(struct engine *engine, struct engine_chains *chains)
{
    return inner_of(engine)->ops->sample && inner_of(engine)->ops->sample(inner_of(engine), chains);
}

static void destroy(struct engine *engine)
{
    if (inner_of(engine) != &engine->host->base)
        engine_destroy(inner_of(engine));
    engine_destroy(&engine->host->base);
    free(engine);
}

/* The first CPU engine stays, since jobs that have begun may hold it. */
static void expect(struct engine *engine, double work)
{
    struct deferred *deferred = (struct deferred *)engine;
    double enough = OPENING_WORK * engine->host->threads;
    if (deferred->work >= enough || (deferred->work += work) < enough)
        return;
    struct fault unused;
    struct engine *opened = open_at_once(deferred->settings, &unused);
    if (opened && opened != &opened->host->base)
        deferred->inner = opened;
    else
        engine_destroy(opened);
}

struct engine *engines_open(const struct settings *settings, struct fault *fault)
{
    static const struct engine_ops ops = {map,    search,  points, chi2,
                                          report, destroy, sample, expect};
    if (!settings->private_directory[0] || settings_device(settings->device) != DEVICE_AUTO ||
        settings->route != ROUTE_BY_COST)
        return open_at_once(settings, fault);
    struct engine *cpu = cpu_engine_new(settings->threads, settings->isa, fault);
    struct deferred *deferred = cpu ? malloc(sizeof *deferred) : NULL;
    if (!deferred)
        return cpu;
    *deferred = (struct deferred){{&ops, cpu->host}, cpu, settings, 0};
    return &deferred->base;
}
