/* libFuzzer targets: the message decoder, and every file reader. FUZZ_TARGET names one. */
#include "client/lenstool/catalogue/catalogue.h"
#include "client/lenstool/fits/sky_image.h"
#include "cpu/kernels/kernels.h"
#include "daemon/settings.h"
#include "proto/fit.h"
#include "proto/keys.h"
#include "proto/model_codec.h"
#include "proto/request.h"
#include "support/process.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define HEAD                                                                                       \
    "runmode\nreference 3 150 2.2\nend\npotential\nprofile 1\nv_disp 900\nz_lens 0.3\nend\n"
#define IMAGES "image\nmultfile 1 input\nforme -10\nz_m_limit 1 4 11 1 1 6 0\nend\n"
#define MEMBERS "potfile\nfilein 1 input\nsigma 0 100\ncut 0 9\nmag0 19\nend\n"

static struct fault fault;
static const char *input;

/* Slashes are replaced, so that a parameter file can name nothing outside the scratch directory. */
static void write_input(const uint8_t *data, size_t size)
{
    input = input ? input : scratch("input");
    FILE *file = fopen(input, "we");
    for (size_t i = 0; file && i < size; i++)
        putc_unlocked(data[i] == '/' ? '_' : data[i], file);
    if (!file || fclose(file) != 0)
        abort();
}

/* Whatever is refused must say why. */
static bool expect_reason(bool ok)
{
    if (!ok && (fault.code == FAULT_NONE || !fault.message[0]))
        abort();
    fault.code = FAULT_NONE;
    return ok;
}

static void compile(const struct lens_model *model)
{
    struct lens_resident *resident = lens_resident_new(model, &fault);
    if (expect_reason(resident)) {
        struct lens_halo *halos = calloc((size_t)resident->halo_count + 1, sizeof *halos);
        expect_reason(halos && lens_resident_halos(resident, NULL, halos, &fault));
        free(halos);
    }
    lens_resident_destroy(resident);
}

static void read_cluster(const char *path, const char *best)
{
    struct cluster cluster = {0};
    if (expect_reason(
            cluster_read(&cluster, path, &(struct cluster_options){.best = best}, &fault)))
        compile(&cluster.model);
    cluster_clear(&cluster);
}

/* Frames are separated by this word. */
static int split_frames(const uint8_t *data, size_t size, struct proto_frame *frames)
{
    int count = 0;
    for (const uint8_t *end;
         count + 1 < PROTO_MAX_FRAMES && (end = memmem(data, size, "NEXT", 4));) {
        frames[count++] = (struct proto_frame){data, (size_t)(end - data)};
        size -= (size_t)(end + 4 - data);
        data = end + 4;
    }
    frames[count++] = (struct proto_frame){data, size};
    return count;
}

/* Runs each chain for a while on a parabola, in one dimension. No NaN may come of it. */
static void move_chains(struct proto_request *request)
{
    const struct lens_resident model = {.parameter_count = 1, .residual_count = 1};
    const struct fit_task *task = &request->task;
    if (!expect_reason(proto_fit_bind(request, &model, &fault)))
        return;
    struct fit_sizes sizes = task->mover->sizes(task);
    struct fit_chain *chain = malloc(sizes.state);
    double *output = calloc(sizes.output, sizeof *output);
    double *scratch = calloc(sizes.scratch + 1, sizeof *scratch);
    fit_gram *gram = cpu_kernels_find(NULL, &fault)->arrays->gram;
    if (!chain || !output || !scratch)
        abort();
    task->mover->begin(task, chain, request->values, output);
    for (int row = 0; row < 300 && chain->wanted; row++) {
        double x = *chain->wanted, slope = -x, jacobian[] = {x, 1};
        double chi2 = isfinite(x) ? x * x : INFINITY;
        task->mover->feed(
            task, chain,
            &(struct fit_answer){chi2, -chi2 / 2, &slope, jacobian, scratch, jacobian, gram});
    }
    for (size_t i = 0; i < sizes.output; i++)
        if (isnan(output[i]))
            abort();
    free(output);
    free(scratch);
    free(chain);
}

void fuzz_message(const uint8_t *data, size_t size)
{
    struct proto_frame frames[PROTO_MAX_FRAMES];
    struct proto_request request;
    struct lens_model model = {0};
    if (expect_reason(
            proto_request_decode(&request, frames, split_frames(data, size, frames), &fault))) {
        if (request.op == OP_LOAD &&
            expect_reason(proto_model_decode(&model, request.description, &fault)))
            compile(&model);
        if (proto_has_chains(&request))
            move_chains(&request);
        if (request.op == OP_GRADIENT)
            lens_plan_destroy(lens_plan_new(&request.map));
    }
    lens_model_clear(&model);
    proto_request_release(&request);
}

void fuzz_par(const uint8_t *data, size_t size)
{
    static const char *plain;
    if (!plain) {
        scratch_file("members.cat", "1 3 4 1 0.8 10 19 0\n2 -9 4 1 1 0 21 0\n");
        scratch_file("images.cat", "#REFERENCE 3 150 2.2\n1.1 9 1 1 1 0 2 0\n1.2 -7 1 1 1 0 2 0\n"
                                   "4a 5 5 1 1 0 0 0\n4b -5 -4 1 1 0 0 0\n");
        plain = scratch_file("plain.par", HEAD "image\nmultfile 1 images.cat\nend\n");
    }
    write_input(data, size);
    read_cluster(input, NULL);
    read_cluster(plain, input);
}

void fuzz_catalogue(const uint8_t *data, size_t size)
{
    static const char *images, *members;
    images = images ? images : scratch_file("images.par", HEAD IMAGES);
    members = members ? members : scratch_file("members.par", HEAD MEMBERS);
    write_input(data, size);
    read_cluster(images, NULL);
    read_cluster(members, NULL);
    static const char *const keys[] = {"shears 1", "arcletstat 7 2", "magnifications 1",
                                       "dispersions 1"};
    char text[1024];
    snprintf(text, sizeof text, HEAD "image\nz_arclet 1\n%s input\nend\n", keys[size % 4]);
    read_cluster(scratch_file("measured.par", text), NULL);
    static lensd_model *model;
    lensd_error error;
    model = model ? model : must_read(scratch_file("bare.par", HEAD), NULL);
    lensd_free(lensd_objects_read(model, input, NULL, &(int){0}, &error));
}

/* The formats that name no other file, and so keep their slashes; and the cards of an image. */
void fuzz_table(const uint8_t *data, size_t size)
{
    static const struct cluster_options options = {.keeps_columns = true};
    struct catalogue catalogue;
    input = input ? input : scratch("input");
    FILE *file = fopen(input, "we");
    if (!file || fwrite(data, 1, size, file) != size || fclose(file) != 0)
        abort();
    struct catalogue_format format = {(int)(size % (OF_OBJECTS + 1)),
                                      false,
                                      {true, 150, -2.2},
                                      &options,
                                      size % 5 ? NULL : "z=4/zsp"};
    expect_reason(catalogue_read(&catalogue, input, format, &fault));
    catalogue_close(&catalogue);
    char *cards = strndup((const char *)data, strnlen((const char *)data, size) / 80 * 80);
    if (cards && sky_cards_prepare(cards, input, &options, &fault))
        sky_cards_filter(cards);
    free(cards);
}

void fuzz_bayes(const uint8_t *data, size_t size)
{
    static struct cluster cluster;
    if (!cluster.labels && !cluster_read(&cluster, LENSD_SOURCE_DIR "/examples/cluster/input.par",
                                         &(struct cluster_options){0}, &fault))
        abort();
    struct samples samples = {0};
    write_input(data, size);
    expect_reason(bayes_read(&cluster, input, &samples, &fault));
    free(samples.parameters);
    free(samples.chi2);
}

void fuzz_keys(const uint8_t *data, size_t size)
{
    struct proto_key_list list;
    struct proto_key secret, public_key;
    write_input(data, size);
    expect_reason(proto_keys_read(input, &list, &fault));
    expect_reason(proto_key_read_secret(input, &secret, &public_key, &fault));
    free(list.keys);
}

void fuzz_settings(const uint8_t *data, size_t size)
{
    struct settings settings;
    settings_defaults(&settings);
    write_input(data, size);
    expect_reason(settings_read_file(&settings, input, &fault));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    FUZZ_TARGET(data, size);
    return 0;
}
