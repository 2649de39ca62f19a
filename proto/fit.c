#include "proto/fit.h"

#include "lens/engine.h"

#include <limits.h>

static bool within(const char *key, double value, double low, double high, struct fault *fault)
{
    return lens_within(value, low, high) ||
           fail(fault, FAULT_INVALID, "%s is %g, but must be from %g to %g", key, value, low, high);
}

bool proto_fit_prepare(struct proto_request *request, struct fault *fault)
{
    struct fit_task *task = &request->task;
    task->mover = request->op == OP_SAMPLE  ? &fit_sampler
                  : request->op == OP_SOLVE ? &fit_solver
                                            : &fit_descender;
    request->chi2.gradient = true;
    request->chi2.jacobian = task->mover->reads_jacobian;
    if (!proto_chi2_check(&request->chi2, fault))
        return false;
    if (task->left_out && request->chi2.method != LENS_CHI2_TENSOR)
        return fail(fault, FAULT_UNSUPPORTED, "left_out needs the tensor method");
    if (request->op != OP_SAMPLE)
        return within("steps", task->steps, 0, FIT_MAX_STEPS, fault) &&
               within("tolerance", task->tolerance, 0, 1e6, fault);
    return within("draws", task->draws, 1, FIT_MAX_DRAWS, fault) &&
           within("length", task->length, 1e-9, 1e6, fault) &&
           within("retries", task->retries, 0, FIT_MAX_RETRIES, fault) &&
           within("features", task->coordinates.feature_count, 0, FIT_MAX_FEATURES, fault) &&
           within("shifted", task->coordinates.shifted_count, 0, FIT_MAX_DIMS, fault);
}

void proto_fit_measure(struct proto_request *request, const struct lens_resident *model)
{
    struct fit_task *task = &request->task;
    bool no_misses = !model->measurements && !lens_in_image_plane(request->chi2.method);
    task->coordinates.dims = model->parameter_count;
    task->residuals = model->residual_count;
    task->images = model->image_count;
    task->moved = task->residuals - (no_misses ? 2 * task->images : 0);
}

bool proto_fit_bind(struct proto_request *request, const struct lens_resident *model,
                    struct fault *fault)
{
    proto_fit_measure(request, model);
    /* Under errors that are fixed, ln L is half of chi-squared and a constant. */
    request->chi2.gradient =
        !request->chi2.jacobian ||
        (request->op != OP_SOLVE &&
         (model->free_errors || model->has_givens || request->chi2.method == LENS_CHI2_SOURCE));
    if (engine_row_bytes(model, &request->chi2) > PROTO_MAX_REPLY)
        return fail(fault, FAULT_LIMIT, "a row's Jacobian would have more than %d bytes",
                    PROTO_MAX_REPLY);
    return fit_task_bind(&request->task, request->values, request->value_count, request->count,
                         request->coordinates, request->coordinate_count, fault);
}

void proto_fit_read(struct proto_reader *reader, struct proto_request *request)
{
    struct fit_task *task = &request->task;
    request->chi2.method = request->op == OP_SOLVE ? LENS_CHI2_TENSOR : LENS_CHI2_JOINT;
    proto_get_choice(reader, "method", proto_method_names, &request->chi2.method);
    proto_get_number(reader, "softening", &request->chi2.softening);
    if (request->op == OP_SAMPLE) {
        task->retries = PROTO_DEFAULT_RETRIES;
        proto_require(reader, "draws");
        proto_require(reader, "length");
        proto_get_int(reader, "draws", 0, INT_MAX, &task->draws);
        proto_get_number(reader, "length", &task->length);
        proto_get_int(reader, "retries", 0, INT_MAX, &task->retries);
        proto_get_int(reader, "features", 0, INT_MAX, &task->coordinates.feature_count);
        proto_get_int(reader, "shifted", 0, INT_MAX, &task->coordinates.shifted_count);
    } else {
        proto_get_int(reader, "steps", 0, INT_MAX, &task->steps);
        proto_get_number(reader, "tolerance", &task->tolerance);
    }
    if (request->op != OP_DESCEND)
        proto_get_bool(reader, "tilted", &task->coordinates.tilted);
    if (request->op == OP_SOLVE)
        proto_get_bool(reader, "left_out", &task->left_out);
    if (request->op == OP_DESCEND) {
        proto_get_bool(reader, "flat", &task->flat);
        proto_get_bool(reader, "curvature", &task->curvature);
    }
    reader->ok = reader->ok && proto_fit_prepare(request, reader->fault) &&
                 within("rows", request->count, 1, FIT_MAX_CHAINS, reader->fault);
}

void proto_fit_write(struct proto_writer *header, const struct proto_request *request)
{
    const struct fit_task *task = &request->task;
    proto_put_int(header, "rows", request->count);
    proto_put_text(header, "method", proto_method_names[request->chi2.method]);
    proto_put_number(header, "softening", request->chi2.softening);
    if (request->op == OP_SAMPLE) {
        proto_put_int(header, "draws", task->draws);
        proto_put_number(header, "length", task->length);
        proto_put_int(header, "retries", task->retries);
        proto_put_int(header, "features", task->coordinates.feature_count);
        proto_put_int(header, "shifted", task->coordinates.shifted_count);
    } else {
        proto_put_int(header, "steps", task->steps);
        proto_put_number(header, "tolerance", task->tolerance);
    }
    if (task->coordinates.tilted)
        proto_put_bool(header, "tilted", true);
    if (request->op == OP_SOLVE)
        proto_put_bool(header, "left_out", task->left_out);
    if (request->op == OP_DESCEND) {
        proto_put_bool(header, "flat", task->flat);
        proto_put_bool(header, "curvature", task->curvature);
    }
}
