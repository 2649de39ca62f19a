/* The cost of the rows of a real chain, with the model's tables, on one thread. */
#include "bench/bench.h"

#include <stdio.h>
#include <stdlib.h>

struct chain {
    struct scene scene;
    struct cpu_tables *tables;
    struct samples samples;
    double load_seconds;
};

/* Seconds a row. Each lot of rows counts with the least of its repeats. */
static double time_rows(const struct bench *bench, const struct chain *chain,
                        struct lens_chi2_options options, const double *vectors, int rows)
{
    enum { LOT = 20 };
    struct fault fault;
    const struct lens_resident *model = chain->scene.model;
    char *memory = must_alloc(LOT, engine_row_bytes(model, &options));
    double total = 0;
    for (int first = 0; first < rows; first += LOT) {
        struct engine_batch batch = {.model = model,
                                     .options = options,
                                     .parameters = vectors + (size_t)first * model->parameter_count,
                                     .rows = lens_min(LOT, rows - first),
                                     .tables = chain->tables};
        engine_batch_place(&batch, memory, LOT);
        double best = INFINITY;
        for (int i = 0; i < bench->repeats; i++) {
            double start = proto_now();
            must(bench->lone->ops->chi2(bench->lone, &batch, &fault), &fault);
            best = fmin(best, proto_now() - start);
        }
        total += best;
    }
    free(memory);
    return total / rows;
}

static double time_chain(const struct bench *bench, const struct chain *chain, int method,
                         bool gradient)
{
    return time_rows(bench, chain,
                     (struct lens_chi2_options){.method = method, .gradient = gradient},
                     chain->samples.parameters, chain->samples.rows);
}

/* Splits each member into equal parts, so that the lens and the paths of its images stay the same.
 */
static void split_members(struct lens_model *model, struct samples *samples, int parts)
{
    for (int h = model->tables[MODEL_HALOS].count - 1; h >= 0; h--) {
        struct lens_model_halo halo =
            *(struct lens_model_halo *)lens_model_row(model, MODEL_HALOS, h);
        for (int i = 1; i < parts && halo.group >= 0; i++)
            must(lens_model_append(model, MODEL_HALOS, &halo, 1), NULL);
    }
    for (int p = 0; p < model->parameter_count; p++) {
        const struct lens_binding *binding = lens_model_binding(model, p);
        if (binding->table != MODEL_GROUPS || binding->column != GROUP_SIGMA)
            continue;
        model->parameters[p].a /= sqrt(parts);
        model->parameters[p].b /= sqrt(parts);
        for (int row = 0; row < samples->rows; row++)
            samples->parameters[(size_t)row * model->parameter_count + p] /= sqrt(parts);
    }
}

static struct chain load_chain(const struct bench *bench, int parts)
{
    struct fault fault;
    bool real = published("");
    double start = proto_now();
    struct chain chain = {
        .scene = scene_read(real ? published("abell2744/as-run.par") : EXAMPLES "cluster/input.par",
                            NULL)};
    chain.load_seconds = proto_now() - start;
    must(bayes_read(&chain.scene.cluster,
                    real ? published("abell2744/bayes.dat") : EXAMPLES "cluster/truth.dat",
                    &chain.samples, &fault),
         &fault);
    split_members(&chain.scene.cluster.model, &chain.samples, parts);
    start = proto_now();
    scene_compile(&chain.scene);
    chain.tables = build_tables(bench->lone, chain.scene.model);
    chain.load_seconds += proto_now() - start;
    must(chain.tables, &(struct fault){.message = "the model has no tables"});
    return chain;
}

static void free_chain(struct chain *chain)
{
    cpu_tables_destroy(chain->tables);
    scene_free(&chain->scene);
    free(chain->samples.parameters);
    free(chain->samples.chi2);
}

static double time_prior_draws(const struct bench *bench, const struct chain *chain)
{
    enum { DRAWS = 20 };
    const struct lens_model *model = &chain->scene.cluster.model;
    double *vectors = must_alloc((size_t)DRAWS * model->parameter_count, sizeof *vectors);
    uint64_t seed = 5;
    for (int i = 0; i < DRAWS * model->parameter_count; i++) {
        const struct lens_parameter *prior = &model->parameters[i % model->parameter_count];
        vectors[i] = prior->prior == PRIOR_UNIFORM ? uniform(&seed, prior->a, prior->b)
                                                   : prior->a + prior->b * uniform(&seed, -1, 1);
    }
    double seconds = time_rows(bench, chain, (struct lens_chi2_options){0}, vectors, DRAWS);
    free(vectors);
    return seconds;
}

void bench_rows(struct bench *bench)
{
    static const struct {
        const char *what;
        int method;
        bool gradient;
        double target;
    } cases[] = {{"image", LENS_CHI2_IMAGE, false, 10000},
                 {"source", LENS_CHI2_SOURCE, false, 2000},
                 {"tensor", LENS_CHI2_TENSOR, false, 2000},
                 {"smooth", LENS_CHI2_SMOOTH, false, 0},
                 {"image with its gradient", LENS_CHI2_IMAGE, true, 0},
                 {"smooth with its gradient", LENS_CHI2_SMOOTH, true, 0},
                 {"joint", LENS_CHI2_JOINT, false, 0},
                 {"joint with its gradient", LENS_CHI2_JOINT, true, 10000},
                 {"tensor with its gradient", LENS_CHI2_TENSOR, true, 2500}};
    struct chain chain = load_chain(bench, 1), deep = load_chain(bench, 10);
    double baseline = bench_baseline(bench, 1), image = 0;
    printf("\nThe %d rows of the chain of %s on one thread, in baseline pairs of %.2f ns\n",
           chain.samples.rows, bench->name, 1e9 / baseline);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        double seconds = time_chain(bench, &chain, cases[i].method, cases[i].gradient);
        image = i == 0 ? seconds : image;
        report(bench, cases[i].what, seconds * baseline, cases[i].target > 0 ? "<=" : NULL,
               cases[i].target / bench->width);
    }
    report(bench, "image with ten times the members, times image",
           time_chain(bench, &deep, LENS_CHI2_IMAGE, false) / image, "<=", 3);
    report(bench, "image for draws from the priors, times image",
           time_prior_draws(bench, &chain) / image, NULL, 0);
    report(bench, "reading the model and building its tables, seconds", chain.load_seconds,
           "<=", 0.5);
    report(bench, "the model and its tables, MB",
           (double)(chain.scene.model->bytes + chain.tables->bytes) / 1e6, "<=", 20);
    report(bench, "with ten times the members, seconds", deep.load_seconds, NULL, 0);
    free_chain(&chain);
    free_chain(&deep);
}
