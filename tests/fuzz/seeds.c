/* Writes a valid message of each kind into a folder, for the fuzzer to start from. */
#include "proto/model_codec.h"
#include "proto/request.h"
#include "support/scene.h"

#include <stdio.h>

/* One chain in one dimension: its axis, centre, matrix and tails, a constant feature, and a shift.
 */
static void add_chain(struct proto_request *request)
{
    static const double chain[] = {0.5, 2, 7};
    static const double coordinates[] = {0,   1, 2, -3, 4, 0.5, 1, 0, 1, 0.2,
                                         0.4, 0, 0, 0,  1, 1,   0, 1, 0, 0.25};
    bool samples = request->op == OP_SAMPLE;
    request->chi2.method = LENS_CHI2_JOINT;
    request->task = (struct fit_task){
        .coordinates = {1, 1, 1}, .draws = 9, .retries = 2, .length = 5, .steps = 9};
    request->count = 1;
    request->values = chain;
    request->value_count = request->op == OP_DESCEND ? 2 : 3;
    request->coordinates = coordinates;
    request->coordinate_count = samples ? sizeof coordinates / sizeof *coordinates : 5;
}

int main(int argc, char **argv)
{
    static const double values[] = {1, 2, 0.5, 0.8};
    const struct lens_halo halos[] = {{81, 1, 2, 0.3, 40, 1, 50, 800, 0, 0},
                                      {12, 0, 0, 0.1, 0, 30, 0, 500, 0, 0}};
    struct scene scene = scene_of(halos, 2);
    struct proto_writer model, header;
    scene_add_family(&scene, 2, (const double[][2]){{9, 1}, {-7, 2}}, 2, 0.3);
    scene_free_cell(&scene, MODEL_HALOS, 0, HALO_V_DISP);
    must(argc == 2 && proto_model_encode(&scene.cluster.model, &model), NULL);
    for (int op = 0; op < PROTO_OPS; op++) {
        struct proto_request request = {
            .id = 7,
            .op = op,
            .deadline = 3,
            .client = "seed",
            .has_field = true,
            .map = {.grid = {40, 30, -5, 5, -4, 4},
                    .tolerance = 1e-5,
                    .efficiencies = values,
                    .efficiency_count = 2,
                    .halos = halos,
                    .halo_count = 2},
            .source = {1, 2, 0.7},
            .model = "0123",
            .chi2.method = LENS_CHI2_GRID,
            .rays = {.sights = &(struct lens_sight){1, 2, 3}, .count = 1},
            .count = 2,
            .values = values,
            .value_count = 4,
            .description = {model.data, model.size}};
        if (op == OP_IMAGES)
            request.model[0] = '\0';
        if (proto_has_chains(&request))
            add_chain(&request);
        struct proto_frame frames[PROTO_MAX_FRAMES];
        char path[4096];
        snprintf(path, sizeof path, "%s/%s", argv[1], proto_op_names[op]);
        FILE *file = fopen(path, "we");
        if (!file)
            return 1;
        for (int i = 0, count = proto_request_encode(&request, &header, frames); i < count; i++) {
            fputs(i ? "NEXT" : "", file);
            fwrite(frames[i].data, 1, frames[i].size, file);
        }
        proto_writer_free(&header);
        must(fclose(file) == 0, NULL);
    }
    proto_writer_free(&model);
    scene_free(&scene);
    return 0;
}
