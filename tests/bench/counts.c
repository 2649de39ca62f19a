/* What the CUDA engine's rows cost, by counting its PTX on the stand-in: lensd-counts [ROWS].
 * ROWS is how many rows of each published chain are compared in the two precisions.
 */
#include "gpu/gpu.h"
#include "gpu/sample.h"
#include "ptx/count.h"
#include "standin.h"
#include "support/scene.h"

#include <stdio.h>
#include <stdlib.h>

enum { LOT = 32, ALONE = 15 };

static struct fault fault;

struct chain {
    struct scene scene;
    struct cpu_tables *tables;
    struct samples samples;
};

static void judge(const char *what, double value, double target)
{
    printf("  %-62s %10.4g   target <= %-7g %s\n", what, value, target,
           value <= target ? "met" : "MISSED");
    fflush(stdout);
}

/* Every `step`th row from `first`. The caller frees the results. */
static struct lens_row_result *compute(struct engine *engine, const struct chain *chain, int first,
                                       int step, int rows, bool gradient)
{
    size_t width = chain->scene.model->parameter_count;
    must(chain->samples.parameters, NULL);
    double *vectors = must_alloc(rows * width, sizeof *vectors);
    for (int i = 0; i < rows; i++)
        memcpy(vectors + i * width, chain->samples.parameters + (size_t)(first + i * step) * width,
               width * sizeof *vectors);
    struct engine_batch batch = {chain->scene.model,
                                 {LENS_CHI2_JOINT, .gradient = gradient},
                                 vectors,
                                 rows,
                                 .tables = chain->tables};
    engine_batch_place(&batch, must_alloc(rows, engine_row_bytes(batch.model, &batch.options)),
                       rows);
    must(engine->ops->chi2(engine, &batch, &fault), &fault);
    free(vectors);
    return batch.results;
}

static struct ptx_tally take_tally(int rows, bool by_kernel)
{
    struct ptx_tally all = {0};
    for (const struct ptx_tally *own = ptx_tallies; own->kernel; own++) {
        if (by_kernel)
            printf("    %-22s %9.0f instructions, %9.0f double slots; %9.0f on its longest warp\n",
                   own->kernel, own->instructions / rows, 32 * own->doubles / rows, own->serial);
        all.instructions += own->instructions / rows;
        all.doubles += own->doubles / rows;
        all.serial += own->serial;
    }
    memset(ptx_tallies, 0, sizeof ptx_tallies);
    return all;
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static void count_rows(struct engine *engine, const struct chain *chain, bool mixed)
{
    int step = chain->samples.rows / LOT;
    double serials[ALONE];
    printf("By joint with its gradient, %s; for each of %d rows\n", mixed ? "mixed" : "in doubles",
           LOT);
    free(compute(engine, chain, 0, step, LOT, true));
    struct ptx_tally all = take_tally(LOT, true);
    for (int i = 0; i < ALONE; i++) {
        free(compute(engine, chain, 2 * i * step, 1, 1, true));
        serials[i] = take_tally(1, false).serial;
    }
    qsort(serials, ALONE, sizeof *serials, compare);
    judge("double-precision lane slots", 32 * all.doubles, mixed ? 5e5 : 3e6);
    judge("warp instructions", all.instructions, 2.5e5);
    judge("instructions on the longest serial path, the median", serials[ALONE / 2], 1e5);
    printf("    and of the slowest row in each phase, %.3g\n", all.serial);
}

/* The sample whose rates lensd --report measures. */
static void count_sample(struct engine *engine)
{
    struct lens_resident *model = sample_model(SAMPLE_LARGE, &fault);
    must(model, &fault);
    struct engine_batch like = {model,
                                {LENS_CHI2_JOINT, .gradient = true},
                                .rows = 1,
                                .tables = sample_tables(model, engine, &fault)};
    double draws[SAMPLE_PARAMETERS + DRAW_FACTS];
    must(sample_chains(engine, &like, 1, 1, draws, &fault), &fault); /* which sends the model */
    take_tally(1, false);
    long waits = standin_counts.waits, copies = standin_counts.copies;
    int rows = sample_chains(engine, &like, 1, 1, draws, &fault);
    struct ptx_tally all = take_tally(rows, false);
    printf(
        "A trajectory of the report's sample: %d rows, each of %.3g instructions and %.3g double "
        "slots, with a serial path of %.3g\n",
        rows, all.instructions, 32 * all.doubles, all.serial / rows);
    judge("waits by the host", (double)(standin_counts.waits - waits), 1);
    judge("copies each way", (double)(standin_counts.copies - copies) / 2, 1);
    cpu_tables_destroy((struct cpu_tables *)like.tables);
    lens_resident_destroy(model);
}

/* Returns the largest difference. */
static double compare_precisions(struct engine *mixed, struct engine *twice,
                                 const struct chain *chain, int most)
{
    int rows = lens_min(most, chain->samples.rows), step = chain->samples.rows / rows, apart = 0;
    struct lens_row_result *ours = compute(mixed, chain, 0, step, rows, false);
    struct lens_row_result *exact = compute(&mixed->host->base, chain, 0, step, rows, false);
    double largest = 0;
    for (int i = 0; i < rows; i++) {
        double difference = fabs(ours[i].chi2 - exact[i].chi2);
        if (difference > 1e-3 && apart++ < 10) {
            struct lens_row_result *other = compute(twice, chain, i * step, 1, 1, false);
            printf("    row %d: %.4f; in doubles %.4f, and on the CPU %.4f\n", i * step,
                   ours[i].chi2, other->chi2, exact[i].chi2);
            free(other);
        }
        largest = fmax(largest, difference);
    }
    printf("    %d of %d rows differ by over 0.001\n", apart, rows);
    judge("mixed chi2, against the CPU's doubles", largest, 1e-3);
    free(ours);
    free(exact);
    return largest;
}

static struct engine *open_engine(bool mixed)
{
    struct gpu_options options = {0, -1, 1 << 30, true, ROUTE_TO_GPU, !mixed};
    struct engine *engine = gpu_engine_new(cpu_engine_new(1, NULL, &fault), &options, &fault);
    must(engine, &fault);
    return engine;
}

int main(int argc, char **argv)
{
    static const char *const files[][2] = {
        {"abell2744/as-run.par", "abell2744/bayes.dat"},
        {"abell-s1063/SMACS2248_HFF_NE.par", "abell-s1063/bayes.dat"}};
    int rows = argc > 1 ? lens_max((int)strtol(argv[1], NULL, 10), 1) : 1 << 20;
    bool real = published(""), right = true;
    struct engine *mixed = open_engine(true), *twice = open_engine(false);
    standin.on_kernel = ptx_count_launch;
    for (int i = 0; i <= real; i++) {
        struct chain chain = {
            scene_read(real ? published(files[i][0]) : EXAMPLES "cluster/input.par", NULL)};
        must(bayes_read(&chain.scene.cluster,
                        real ? published(files[i][1]) : EXAMPLES "cluster/truth.dat",
                        &chain.samples, &fault),
             &fault);
        chain.tables = build_tables(mixed, chain.scene.model);
        printf("\n%s\n", real ? files[i][1] : "The example cluster");
        if (i == 0) {
            count_rows(twice, &chain, false);
            count_rows(mixed, &chain, true);
            count_sample(mixed);
        }
        right = compare_precisions(mixed, twice, &chain, rows) <= 1e-3 && right;
        cpu_tables_destroy(chain.tables);
        scene_free(&chain.scene);
        free(chain.samples.parameters);
        free(chain.samples.chi2);
    }
    engine_destroy(mixed);
    engine_destroy(twice);
    return !right;
}
