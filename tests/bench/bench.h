/* The benchmark. Every figure is a ratio to something timed in the same run. */
#ifndef TESTS_BENCH_BENCH_H
#define TESTS_BENCH_BENCH_H

#include "proto/protocol.h"
#include "support/process.h"
#include "support/scene.h"

enum { BENCH_PARAMETERS = 20 };

struct bench {
    struct engine *engine; /* on the chosen device, with `threads` */
    struct engine *lone;   /* the CPU, with one thread */
    const char *device, *isa;
    int threads, repeats;
    double watts;
    double width; /* 1 for AVX-512, 1/2 for AVX2, 1/4 for 128 bits: it scales the targets */
    struct scene paper;
    /* Abell 2744, or the example cluster where that is not to be had. */
    const char *name;
    char input[4096], best[4096];
    struct scene fitted;
    struct scene free;               /* the same, with five values of each of four halos free */
    double centre[BENCH_PARAMETERS]; /* their fitted values */
    int missed, wrong;
    bool fell_back; /* a daemon's device did */
};

/* Pairs a second, from one short run. */
double baseline_rate(const struct scene *paper, int threads);

/* The best of several. */
double bench_baseline(const struct bench *bench, int threads);

/* Prints a figure beside its target. `relation` is ">=" or "<=", or NULL for no target. */
void report(struct bench *bench, const char *what, double value, const char *relation,
            double target);

/* The same for an error bound, which fails the run if it is missed. */
void report_accuracy(struct bench *bench, const char *what, double value, double limit);

/* Seconds in the engine, with every band written to the same buffer. Each band counts with the
 * least of its repeats: like the baseline's best short run, that leaves out what a shared host
 * takes away. `share`, the part that was recomputed, may be NULL. */
double time_map(struct engine *engine, const struct lens_map *map, int repeats, double *share);

/* Distinct parameter vectors, each a small step from the fit. The caller frees them. */
double *bench_vectors(const struct bench *bench, int rows);

/* Notes whether its device fell back, and stops it. */
void bench_stop_daemon(struct bench *bench, struct daemon *daemon);

/* The benchmark starts itself again as this, to time ZeroMQ alone. */
int bare_server(const char *endpoint);

void bench_maps(struct bench *bench);
void bench_chi2(struct bench *bench);
void bench_rows(struct bench *bench);
void bench_service(struct bench *bench);
void bench_python(struct bench *bench);
void bench_commands(struct bench *bench);
void bench_fits(struct bench *bench);
void bench_flexible(struct bench *bench);
void bench_scaling(struct bench *bench);
void bench_tree(struct bench *bench);

#endif
