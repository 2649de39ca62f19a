#include "support/scene.h"

#include "cpu/chi2/grid.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void give_up(const char *why)
{
    fprintf(stderr, "unexpected failure: %s\n", why);
    abort();
}

void *must_alloc(size_t count, size_t size)
{
    void *memory = calloc(count + 1, size);
    if (!memory)
        abort();
    return memory;
}

const char *published(const char *name)
{
    static char paths[2][PATH_MAX];
    static int turn;
    const char *folder = getenv("LENSD_TEST_DATA");
    if (!folder || !*folder)
        return NULL;
    turn = !turn;
    snprintf(paths[turn], PATH_MAX, "%s/%s", folder, name);
    return paths[turn];
}

void scene_compile(struct scene *scene)
{
    struct fault fault;
    lens_resident_destroy(scene->model);
    free(scene->halos);
    scene->model = lens_resident_new(&scene->cluster.model, &fault);
    must(scene->model, &fault);
    scene->count = scene->model->halo_count;
    scene->halos = must_alloc(scene->count, sizeof *scene->halos);
    must(lens_resident_halos(scene->model, NULL, scene->halos, &fault), &fault);
}

struct scene scene_read(const char *path, const char *best)
{
    struct scene scene = {0};
    struct fault fault;
    must(cluster_read(&scene.cluster, path, &(struct cluster_options){.best = best}, &fault),
         &fault);
    scene_compile(&scene);
    return scene;
}

void scene_free(struct scene *scene)
{
    cluster_clear(&scene->cluster);
    lens_resident_destroy(scene->model);
    free(scene->halos);
}

struct scene scene_of(const struct lens_halo *halos, int count)
{
    struct scene scene = {.cluster.model.z_lens = 0.3};
    struct lens_model *model = &scene.cluster.model;
    must(lens_model_append(model, MODEL_COSMOLOGY, &(struct lens_cosmology){70, 0.3, 0.7, -1, 0, 1},
                           1),
         NULL);
    for (int h = 0; h < count; h++)
        must(lens_model_append(model, MODEL_HALOS,
                               &(struct lens_model_halo){.halo = halos[h], .group = -1}, 1),
             NULL);
    return scene;
}

void scene_add_family(struct scene *scene, double z, const double (*positions)[2], int count,
                      double sigma)
{
    struct lens_model *model = &scene->cluster.model;
    for (int i = 0; i < count; i++) {
        struct lens_image image = {model->tables[MODEL_FAMILIES].count, positions[i][0],
                                   positions[i][1], sigma};
        must(lens_model_append(model, MODEL_IMAGES, &image, 1), NULL);
    }
    must(lens_model_append(model, MODEL_FAMILIES, &z, 1), NULL);
}

void scene_free_cell(struct scene *scene, int table, int row, int column)
{
    struct fault fault;
    must(cluster_add_parameter(&scene->cluster, "free", (struct prior){PRIOR_GAUSSIAN, 0, 1, 0}, 1,
                               &fault) &&
             cluster_bind_last(&scene->cluster, table, row, column, &fault),
         &fault);
}

double uniform(uint64_t *seed, double low, double high)
{
    *seed = *seed * 6364136223846793005U + 1442695040888963407U; /* Knuth's MMIX */
    return low + (high - low) * (double)(*seed >> 11) * 0x1p-53;
}

struct lens_halo random_halo(uint64_t *seed, double reach, double most_ellipticity)
{
    static const double profiles[] = {81, 81, 1, 8, 12};
    struct lens_halo halo = {.profile = profiles[(int)uniform(seed, 0, 5)]};
    halo.x = uniform(seed, -reach, reach);
    halo.y = uniform(seed, -reach, reach);
    halo.ellipticity = uniform(seed, 0, most_ellipticity);
    halo.angle = uniform(seed, -600, 600);
    halo.core = exp(uniform(seed, -5, 3));
    halo.cut = halo.core * (1 + exp(uniform(seed, -3, 7)));
    halo.v_disp = exp(uniform(seed, 3, 6.2));
    if (halo.profile != 12 && uniform(seed, 0, 1) < 0.2)
        halo.core = 0;
    return halo;
}

static void keep_band(struct whole_map *whole, const struct lens_map *map,
                      const struct engine_band *band)
{
    struct lens_window window = band->window;
    size_t from = 0;
    for (int plane = 0; plane < lens_map_planes(map); plane++)
        for (int row = 0; row < window.rows; row++)
            for (int column = 0; column < window.columns; column++, from++) {
                size_t to = (size_t)(window.row + row) * map->grid.nx + window.column + column;
                whole->values[plane * whole->pixels + to] = map->float_output
                                                                ? ((float *)band->values)[from]
                                                                : ((double *)band->values)[from];
                if (plane == 0)
                    whole->mask[to] = band->mask[from];
            }
    whole->recomputed += band->recomputed;
}

struct whole_map compute_map(struct engine *engine, struct lens_map map, struct fault *fault)
{
    struct fault own = {0};
    struct whole_map whole = {.pixels = (size_t)map.grid.nx * map.grid.ny};
    map.mask = true;
    must(lens_map_check(&map, &own), &own);
    struct lens_plan *plan = lens_plan_new(&map);
    must(plan, NULL);
    whole.values = must_alloc(whole.pixels * lens_map_planes(&map), sizeof(double));
    whole.mask = must_alloc(whole.pixels, 1);
    whole.used_tree = plan->uses_tree;
    struct engine_band band = {.window = lens_plan_band(plan, 0, 0)};
    band.values = must_alloc(lens_window_pixels(band.window), lens_map_pixel_bytes(&map));
    band.mask = must_alloc(lens_window_pixels(band.window), 1);
    for (; band.window.rows > 0 && engine->ops->map(engine, plan, &band, &own);
         band.window = lens_plan_next(plan, band.window))
        keep_band(&whole, &map, &band);
    if (fault)
        *fault = own;
    else
        must(band.window.rows == 0, &own);
    free(band.values);
    free(band.mask);
    lens_plan_destroy(plan);
    return whole;
}

void whole_map_free(struct whole_map *map)
{
    free(map->values);
    free(map->mask);
}

double axis_magnification(const struct whole_map *map, size_t at, int nx, double step)
{
    const double *gx = map->values, *gy = gx + map->pixels;
    double a = 1 - (gx[at] - gx[at - 1]) / step, b = -(gx[at] - gx[at - nx]) / step;
    double c = -(gy[at] - gy[at - 1]) / step, d = 1 - (gy[at] - gy[at - nx]) / step;
    return 2 / fabs(hypot(a + d, b - c) - hypot(a - d, b + c));
}

double largest_difference(const struct whole_map *a, const struct whole_map *b)
{
    double largest = 0;
    for (size_t i = 0; i < a->pixels; i++) {
        double length = lens_norm(a->values[i] - b->values[i],
                                  a->values[a->pixels + i] - b->values[a->pixels + i]);
        largest = isnan(length) ? INFINITY : fmax(largest, length);
    }
    return largest;
}

bool (*whole_grid)(struct engine *, const struct engine_batch *, const struct lens_map *,
                   struct fault *) = grid_chi2_whole;

struct lens_row_result compute_chi2(struct engine *engine, const struct lens_resident *model,
                                    int method, const double *parameters,
                                    const struct lens_map *grid, struct lens_image_result *images)
{
    static const double none[1];
    struct fault fault;
    struct lens_row_result result;
    struct engine_batch batch = {.model = model,
                                 .options = {.method = method, .details = images},
                                 .parameters = parameters ? parameters : none,
                                 .rows = 1,
                                 .results = &result,
                                 .images = images};
    must(method == LENS_CHI2_GRID ? whole_grid(engine, &batch, grid, &fault)
                                  : engine->ops->chi2(engine, &batch, &fault),
         &fault);
    return result;
}

struct lens_row_result compute_row(struct engine *engine, const struct lens_resident *model,
                                   const struct cpu_tables *tables,
                                   struct lens_chi2_options options, const double *parameters,
                                   struct lens_image_result *images, double *gradient,
                                   double *jacobian)
{
    struct fault fault;
    struct lens_row_result result;
    options.details = images;
    options.gradient = gradient;
    options.jacobian = jacobian;
    struct engine_batch batch = {.model = model,
                                 .options = options,
                                 .parameters = parameters,
                                 .rows = 1,
                                 .results = &result,
                                 .images = images,
                                 .gradients = gradient,
                                 .jacobians = jacobian,
                                 .tables = tables};
    must(engine->ops->chi2(engine, &batch, &fault), &fault);
    return result;
}

struct cpu_tables *build_tables(const struct engine *engine, const struct lens_resident *model)
{
    struct cpu_tables *tables = cpu_tables_new(model, SIZE_MAX);
    while (!cpu_tables_ready(tables, LENS_CHI2_IMAGE))
        must(cpu_tables_build(tables, engine->host->kernels, LENS_CHI2_IMAGE), NULL);
    return tables;
}

int find_images(struct engine *engine, const struct lens_halo *halos, int count,
                struct lens_source source, int size, struct found_image *images)
{
    struct fault fault;
    struct lens_map map = {.grid = {size, size, -1, 1, -1, 1}, .halos = halos, .halo_count = count};
    struct finder *finder = finder_new(engine, &map, true, source, &fault);
    must(finder, &fault);
    for (bool done = false; !done;)
        must(finder_step(finder, engine, &done, &fault), &fault);
    int found;
    const struct found_image *result = finder_images(finder, &found);
    memcpy(images, result, found * sizeof *images);
    finder_destroy(finder);
    return found;
}
