/* The tree method: its speed, its limit, and where it gives way. */
#include "bench/bench.h"

#include "cpu/cpu_engine.h"
#include "support/process.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct lens_map tree_map(const struct lens_halo *halos, int count, struct lens_grid grid)
{
    return (struct lens_map){.grid = grid,
                             .summation = LENS_TREE,
                             .tolerance = LENS_DEFAULT_TOLERANCE,
                             .float_output = true,
                             .halos = halos,
                             .halo_count = count};
}

static struct lens_map direct_map(struct lens_map map)
{
    map.summation = LENS_DIRECT;
    map.precision = LENS_DOUBLE;
    return map;
}

static double time_tree(const struct bench *bench, const struct lens_map *map)
{
    struct engine *cpu = &bench->engine->host->base;
    return time_map(cpu, map, 2 * bench->repeats, NULL);
}

/* Fills the map's bytes with a constant, through a buffer of `window` bytes. */
static double time_writing(const struct bench *bench, size_t window)
{
    enum { PIECE = 1 << 16 };
    size_t total = (size_t)6730 * 6730 * 2 * sizeof(float);
    char *buffer = must_alloc(window + PIECE, 1);
    double best = INFINITY;
    for (int i = 0; i <= bench->repeats; i++) {
        double start = proto_now();
#pragma omp parallel for num_threads(bench->threads) schedule(static, 1)
        for (size_t at = 0; at < total; at += PIECE)
            memset(buffer + at % window, i + 1, PIECE);
        best = fmin(best, proto_now() - start);
    }
    must(buffer[0] != 0, NULL);
    free(buffer);
    return best;
}

static void check_error(struct bench *bench, const char *what, struct lens_map map)
{
    struct whole_map tree = compute_map(bench->engine, map, NULL);
    map.float_output = false;
    struct whole_map exact = compute_map(bench->engine, direct_map(map), NULL);
    report_accuracy(bench, what, largest_difference(&tree, &exact), map.tolerance);
    whole_map_free(&tree);
    whole_map_free(&exact);
}

static double time_crowded(const struct bench *bench)
{
    int count = 10 * bench->paper.count;
    struct lens_halo *halos = must_alloc(count, sizeof *halos);
    uint64_t seed = 7;
    for (int h = 0; h < count; h++) {
        halos[h] = bench->paper.halos[h < 2 ? h : 2 + h % (bench->paper.count - 2)];
        halos[h].x = h < 2 ? halos[h].x : uniform(&seed, -100, 100);
        halos[h].y = h < 2 ? halos[h].y : uniform(&seed, -100, 100);
    }
    struct lens_map map = tree_map(halos, count, PAPER_GRID);
    double seconds = time_tree(bench, &map);
    free(halos);
    return seconds;
}

/* Few halos, few pixels, strips, oblong pixels and clumps: the shapes that suit a tree least. */
static double worst_against_direct(const struct bench *bench)
{
    static const int sizes[][2] = {{2000, 2000}, {300, 300}, {100, 100}, {40, 40},
                                   {20000, 3},   {3, 20000}, {4000, 60}, {60, 4000}};
    static const int counts[] = {1, 3, 10, 40, 258};
    struct lens_halo clump[258];
    uint64_t seed = 3;
    for (int h = 0; h < 258; h++)
        clump[h] = random_halo(&seed, 1, 0.95);
    const struct lens_halo *clusters[] = {bench->paper.halos, bench->fitted.halos, clump};
    double worst = 0;
    for (size_t i = 0; i < 2 * 3 * 5 * sizeof sizes / sizeof *sizes; i++) {
        int nx = sizes[i / 30][0], ny = sizes[i / 30][1],
            count = lens_min(counts[i % 5], bench->fitted.count);
        double height = i / 15 % 2 ? 50 : 50.0 * ny / nx;
        if (nx * ny > 1000000 && count > 10)
            continue;
        struct lens_map map = tree_map(clusters[i / 5 % 3], count,
                                       (struct lens_grid){nx, ny, -50, 50, -height, height});
        map.float_output = false;
        struct lens_map direct = direct_map(map);
        double tree_time = INFINITY, direct_time = INFINITY, until = proto_now() + 0.03;
        for (int run = 0; run < 3 || proto_now() < until; run++) {
            tree_time = fmin(tree_time, time_map(bench->lone, &map, 1, NULL));
            direct_time = fmin(direct_time, time_map(bench->lone, &direct, 1, NULL));
        }
        worst = fmax(worst, tree_time / direct_time);
    }
    return worst;
}

static double daemon_peak(struct bench *bench)
{
    struct daemon daemon = {0};
    lensd_error error;
    daemon_start(&daemon, ARGS("--device", bench->device));
    lensd_client *client = daemon_client(&daemon);
    lensd_map_options options = {.size = sizeof options,
                                 .nx = 6730,
                                 .ny = 6730,
                                 .field = {-100.935, 100.935, -100.935, 100.935},
                                 .method = LENSD_TREE,
                                 .as_float = 1};
    must_finish(lensd_gradient(client, (lensd_halo *)bench->paper.halos, bench->paper.count,
                               &options, NULL, NULL, &error),
                &error);
    lensd_disconnect(client);
    double peak = daemon_status(&daemon, "memory", "peak_bytes") / 1e6;
    bench_stop_daemon(bench, &daemon);
    return peak;
}

void bench_tree(struct bench *bench)
{
    printf("\nThe tree method: 6730 x 6730 floats at 1e-5 arcsec; the dPIE cluster is %s\n",
           bench->name);
    struct lens_map paper = tree_map(bench->paper.halos, bench->paper.count, PAPER_GRID);
    struct lens_map real = tree_map(bench->fitted.halos, bench->fitted.count, PAPER_GRID);
    double seconds = time_tree(bench, &paper), pairs = 6730.0 * 6730 * bench->paper.count;
    report(bench, "the paper's map, seconds", seconds, NULL, 0);
    report(bench, "only writing its bytes, through one 4 MiB band, seconds",
           time_writing(bench, LENS_BAND_BYTES), NULL, 0);
    report(bench, "only writing its bytes, to one whole array, seconds",
           time_writing(bench, (size_t)6730 * 6730 * 8), NULL, 0);
    report(bench, "the paper's map, times the baseline",
           pairs / seconds / bench_baseline(bench, bench->threads), ">=", 500 * bench->width);
    report(bench, "the dPIE cluster, times the paper's time", time_tree(bench, &real) / seconds,
           "<=", 2);
    report(bench, "ten times the halos, times the paper's time", time_crowded(bench) / seconds,
           "<=", 4);
    report(bench, "the worst of the awkward maps, times the direct double sum",
           worst_against_direct(bench), "<=", 1.2);
    report(bench, "the daemon's peak, MB", daemon_peak(bench), "<=", 200);
    check_error(bench, "largest error of all the paper's pixels, arcsec", paper);
    check_error(bench, "largest error of all the dPIE cluster's, arcsec", real);
}
