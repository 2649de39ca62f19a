/* Clusters and engine calls for the tests and the benchmark. A failure here aborts with its cause.
 */
#ifndef TESTS_SUPPORT_SCENE_H
#define TESTS_SUPPORT_SCENE_H

#include "client/lenstool/cluster.h"
#include "cpu/cpu_engine.h"
#include "cpu/rays/finder.h"
#include "cpu/tables/tables.h"

#define EXAMPLES LENSD_SOURCE_DIR "/examples/"

/* The paper's grid: 0.03 arcsec pixels. */
#define PAPER_GRID ((struct lens_grid){6730, 6730, -100.935, 100.935, -100.935, 100.935})

_Noreturn void give_up(const char *why);

/* With no fault, the cause is a lack of memory. */
static inline void must(bool ok, const struct fault *fault)
{
    if (!ok)
        give_up(fault ? fault->message : "out of memory");
}

void *must_alloc(size_t count, size_t size);

/* The path of a published file, valid until the call after next; NULL without LENSD_TEST_DATA. */
const char *published(const char *name);

struct scene {
    struct cluster cluster;
    struct lens_resident *model;
    struct lens_halo *halos; /* at the stated values */
    int count;
};

struct scene scene_read(const char *path, const char *best);

/* Compiles a cluster whose tables have been filled or changed. */
void scene_compile(struct scene *scene);
void scene_free(struct scene *scene);

/* A flat universe with the lens at z = 0.3, and these halos. Add images, then compile. */
struct scene scene_of(const struct lens_halo *halos, int count);
void scene_add_family(struct scene *scene, double z, const double (*positions)[2], int count,
                      double sigma);
void scene_free_cell(struct scene *scene, int table, int row, int column);

/* The same numbers on every machine. */
double uniform(uint64_t *seed, double low, double high);

/* Of every profile but the shear, with centres within `reach` of the origin. */
struct lens_halo random_halo(uint64_t *seed, double reach, double most_ellipticity);

struct whole_map {
    double *values; /* planes x ny x nx, as doubles whatever the map's dtype */
    uint8_t *mask;
    size_t pixels, recomputed;
    bool used_tree;
};

/* Computes a map band by band. With no `fault`, a failure aborts. */
struct whole_map compute_map(struct engine *engine, struct lens_map map, struct fault *fault);
void whole_map_free(struct whole_map *map);

/* The largest length of the difference between two maps' gradients. Infinite for a NaN. */
double largest_difference(const struct whole_map *a, const struct whole_map *b);

/* The magnification along the most stretched axis, from a map's own backward differences. */
double axis_magnification(const struct whole_map *map, size_t at, int nx, double step);

/* How compute_chi2() runs the grid method. An engine that stands for a daemon replaces it. */
extern bool (*whole_grid)(struct engine *, const struct engine_batch *, const struct lens_map *,
                          struct fault *);

/* One row, by any method. `grid` is for the grid method, and `images` may be NULL. */
struct lens_row_result compute_chi2(struct engine *engine, const struct lens_resident *model,
                                    int method, const double *parameters,
                                    const struct lens_map *grid, struct lens_image_result *images);

/* One row by any method but the grid. The tables and each of the last three may be NULL. */
struct lens_row_result compute_row(struct engine *engine, const struct lens_resident *model,
                                   const struct cpu_tables *tables,
                                   struct lens_chi2_options options, const double *parameters,
                                   struct lens_image_result *images, double *gradient,
                                   double *jacobian);

/* A model's tables, complete; NULL if it has none. The caller destroys them. */
struct cpu_tables *build_tables(const struct engine *engine, const struct lens_resident *model);

/* Returns their number. `images` has room for FINDER_MAX_IMAGES. */
int find_images(struct engine *engine, const struct lens_halo *halos, int count,
                struct lens_source source, int size, struct found_image *images);

#endif
