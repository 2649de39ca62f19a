/* Python against C, and lensd against other lensing codes. python_side.py does the other half. */
#include "bench/bench.h"

#include "support/process.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

enum { ROWS = 128, RUNS = 60 };

static double time_c_batch(const struct daemon *daemon)
{
    lensd_client *client = daemon_client(daemon);
    lensd_model *model = must_read(EXAMPLES "cluster/input.par", NULL);
    lensd_error error;
    lensd_row results[ROWS];
    double *truth, *chi2, best = INFINITY;
    int count, width = lensd_model_describe(model)->parameter_count;
    must(!lensd_bayes_read(model, EXAMPLES "cluster/truth.dat", &truth, &chi2, &count, &error),
         NULL);
    double *rows = must_alloc((size_t)ROWS * width, sizeof *rows);
    for (int i = 0; i < ROWS * width; i++) {
        int row = i / width;
        rows[i] = truth[i % width] * (1 + 1e-5 * row);
    }
    for (int run = 0; run < RUNS; run++) {
        double start = proto_now();
        must_finish(lensd_chi2(client, model, NULL, rows, ROWS, results, NULL, &error), &error);
        best = fmin(best, proto_now() - start);
    }
    free(rows);
    lensd_free(truth);
    lensd_free(chi2);
    lensd_model_destroy(model);
    lensd_disconnect(client);
    return best;
}

static double figure(const json_t *figures, const char *cluster, const char *name)
{
    return json_number_value(json_object_get(json_object_get(figures, cluster), name));
}

static void compare_codes(struct bench *bench, const json_t *figures, const char *cluster)
{
    static const char *const names[] = {"lenstronomy", "JAXtronomy", "lensd double", "lensd mixed",
                                        "lensd tree"};
    printf(" %s, made round, on 600 x 600 points\n", cluster);
    double theirs = fmin(figure(figures, cluster, names[0]), figure(figures, cluster, names[1]));
    for (int i = 0; i < 5; i++) {
        char what[80];
        snprintf(what, sizeof what, i < 2 ? "%s, seconds" : "%s, times the faster of those",
                 names[i]);
        double seconds = figure(figures, cluster, names[i]);
        report(bench, what, i < 2 ? seconds : theirs / seconds, i > 2 ? ">=" : NULL, 10);
    }
    report_accuracy(bench, "the largest difference between any two, arcsec",
                    figure(figures, cluster, "difference"), LENS_SINGLE_ERROR);
}

static void use_our_package(void)
{
    setenv("PYTHONPATH", LENSD_SOURCE_DIR "/client/python", 1);
    setenv("LENSD_LIBRARY", LENSD_BINARY_DIR "/../lib/liblensd.so", 1);
}

/* The script prints its own figures, and adds a byte to a file for each target that it misses. */
static void run_script(struct bench *bench, const char *title, const char *script)
{
    const char *python = getenv("LENSD_BENCH_PYTHON");
    printf("\n%s%s\n", title, python ? "" : ": run ./bootstrap bench for this");
    if (!python)
        return;
    report(bench, "the baseline, pairs a second", bench_baseline(bench, bench->threads), NULL, 0);
    use_our_package();
    setenv("LENSD_DEVICE", bench->device, 1);
    unsetenv("LENSD_ENDPOINT");
    const char *misses = scratch_file("misses", "");
    setenv("LENSD_BENCH_MISSES", misses, 1);
    must(reap(spawn(ARGS(python, script), "/dev/stdout"), NULL) == 0,
         &(struct fault){.message = "the script failed"});
    fseek(stdout, 0, SEEK_END); /* if it is a file, the script has added to it */
    struct stat status;
    must(stat(misses, &status) == 0, NULL);
    bench->missed += (int)status.st_size;
}

void bench_commands(struct bench *bench)
{
    char seconds[32];
    struct lens_map map = {
        PAPER_GRID,           .summation = LENS_TREE,      .tolerance = LENS_DEFAULT_TOLERANCE,
        .float_output = true, .halos = bench->paper.halos, .halo_count = bench->paper.count};
    snprintf(seconds, sizeof seconds, "%g",
             time_map(bench->engine, &map, 2 * bench->repeats, NULL));
    setenv("LENSD_BENCH_TREE_SECONDS", seconds, 1);
    run_script(bench, "Whole commands", LENSD_SOURCE_DIR "/tests/bench/commands.py");
}

void bench_scaling(struct bench *bench)
{
    run_script(bench, "Rows of large models", LENSD_SOURCE_DIR "/tests/bench/scaling.py");
}

void bench_fits(struct bench *bench)
{
    run_script(bench, "Whole fits, from the priors", LENSD_SOURCE_DIR "/tests/bench/fits.py");
}

void bench_flexible(struct bench *bench)
{
    run_script(bench, "Flexible fits, and further data",
               LENSD_SOURCE_DIR "/tests/bench/flexible.py");
}

void bench_python(struct bench *bench)
{
    const char *python = getenv("LENSD_BENCH_PYTHON"), *out = scratch("figures.json");
    printf("\nPython, and other codes on the same cores%s\n",
           python ? "" : ": run ./bootstrap bench for this");
    if (!python)
        return;
    struct daemon daemon = {0};
    daemon_start(&daemon, ARGS("--device", bench->device, "--isa", bench->isa));
    double from_c = time_c_batch(&daemon);
    use_our_package();
    const char *script = LENSD_SOURCE_DIR "/tests/bench/python_side.py";
    must(reap(spawn(ARGS(python, script, daemon.endpoint, out), "/dev/stderr"), NULL) == 0,
         &(struct fault){.message = "python_side.py"});
    from_c = fmin(from_c, time_c_batch(&daemon));
    bench_stop_daemon(bench, &daemon);
    json_t *figures = json_load_file(out, 0, NULL);
    report(bench, "a batch of 128 rows from Python, times the same from C",
           figure(figures, "batch", "seconds") / from_c, "<=", 1.1);
    compare_codes(bench, figures, "The paper's cluster");
    compare_codes(bench, figures, "The example cluster");
    json_decref(figures);
}
