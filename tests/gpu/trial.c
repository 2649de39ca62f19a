#include "trial.h"

struct fault fault;
struct engine *cpu;
struct scene scene;

struct engine *open_gpu(double offload, size_t memory_budget)
{
    struct engine *host = cpu_engine_new(1, NULL, &fault);
    struct engine *gpu =
        gpu_engine_new(host, &(struct gpu_options){0, offload, memory_budget, true}, &fault);
    if (!gpu)
        engine_destroy(host);
    return gpu;
}

struct engine_report report_of(const struct engine *engine)
{
    struct engine_report report;
    engine->ops->report(engine, &report);
    return report;
}

struct lens_map small_map(int precision)
{
    return (struct lens_map){.grid = {60, 20, -30, 30, -30, 30},
                             .precision = precision,
                             .criteria = LENS_BY_ALL,
                             .band_rows = 4,
                             .halos = scene.halos,
                             .halo_count = scene.count};
}

double map_error(struct engine *gpu, struct lens_map map)
{
    struct whole_map result = compute_map(gpu, map, NULL);
    map.precision = LENS_DOUBLE;
    struct whole_map exact = compute_map(cpu, map, NULL);
    double error = largest_difference(&result, &exact);
    whole_map_free(&result);
    whole_map_free(&exact);
    return error;
}

bool rows_agree(struct engine *gpu, int method, int rows)
{
    static const double velocities[] = {900, 880, -1, 910, 905, 870};
    struct lens_row_result results[COUNT(velocities)];
    struct lens_map grid = {.grid = {40, 24, -30, 30, -30, 30}, .band_rows = 18};
    struct engine_batch batch = {
        scene.model, {.method = method}, velocities, rows, .results = results};
    if (method == LENS_CHI2_GRID)
        results[0] = compute_chi2(gpu, scene.model, method, velocities, &grid, NULL);
    else
        must(gpu->ops->chi2(gpu, &batch, &fault), &fault);
    for (int row = 0; row < rows; row++) {
        struct lens_row_result exact =
            compute_chi2(cpu, scene.model, method, velocities + row, &grid, NULL);
        if (exact.status != results[row].status || exact.shared != results[row].shared ||
            (exact.status == ROW_OK && !(fabs(exact.rms - results[row].rms) < 1e-4)))
            return false;
    }
    return true;
}

/* Sources all over the field, so that every warp of every block has some. */
int count_hits(struct engine *engine)
{
    static struct lens_hit hits[ENGINE_MAX_HITS];
    struct lens_source sources[24];
    for (int i = 0; i < COUNT(sources); i++)
        sources[i] = (struct lens_source){14 * sin(i), 14 * cos(1.7 * i), 0.7};
    struct lens_map map = small_map(LENS_MIXED);
    struct lens_plan *plan = lens_plan_new(&map);
    struct engine_search search = {
        {0, map.grid.ny, 0, map.grid.nx}, sources, COUNT(sources), hits, 0};
    must(engine->ops->search(engine, plan, &search, &fault), &fault);
    lens_plan_destroy(plan);
    return search.hit_count;
}

/* A little of every request. */
bool answers_are_right(struct engine *gpu)
{
    double xy[] = {1, 2, -8, 5}, got[4], exact[4];
    struct lens_map map = small_map(LENS_DOUBLE);
    struct lens_plan *plan = lens_plan_for_points(&map);
    must(gpu->ops->points(gpu, plan, &(struct engine_points){xy, 2, got}, &fault) &&
             cpu->ops->points(cpu, plan, &(struct engine_points){xy, 2, exact}, &fault),
         &fault);
    lens_plan_destroy(plan);
    map.band_rows = 20;
    return fabs(got[3] - exact[3]) < 1e-9 && map_error(gpu, small_map(LENS_MIXED)) < 1e-4 &&
           map_error(gpu, map) < 1e-9 && count_hits(gpu) == count_hits(cpu) &&
           rows_agree(gpu, LENS_CHI2_TENSOR, 1) && rows_agree(gpu, LENS_CHI2_GRID, 1);
}

int reset(__attribute__((unused)) void **state)
{
    standin_reset();
    return 0;
}

/* Enough halos and families that every warp has work, and a last family that shares a prediction.
 */
int make_scene(__attribute__((unused)) void **state)
{
    cpu = cpu_engine_new(1, NULL, &fault);
    struct lens_halo halos[40] = {{81, 0, 0, 0.5, 20, 2, 300, 900, 0, 0}};
    for (int h = 1; h < COUNT(halos); h++)
        halos[h] = (struct lens_halo){
            .profile = 1, .x = 25 * sin(h), .y = 25 * cos(3.0 * h), .v_disp = 20};
    scene = scene_of(halos, COUNT(halos));
    for (int family = 0; family < 33; family++)
        scene_add_family(&scene, 2, (const double[][2]){{2, 26 - 0.1 * family}, {3, 25}},
                         family < 32 ? 1 : 2, 0.5);
    scene_free_cell(&scene, MODEL_HALOS, 0, HALO_V_DISP);
    scene_compile(&scene);
    return 0;
}
