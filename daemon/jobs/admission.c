#include "daemon/jobs/admission.h"

#include "daemon/log.h"
#include "daemon/status.h"
#include "lens/model/bins.h"
#include "proto/fit.h"
#include "proto/model_codec.h"

#include <stdlib.h>
#include <unistd.h>

static bool check_for_chi2(const struct lens_resident *model, struct fault *fault)
{
    if (model->residual_count == 0)
        return fail(fault, FAULT_INVALID, "the model has no images, so it has no chi-squared");
    if ((double)model->image_count * model->halo_count > LENS_MAX_MODEL_PAIRS)
        return fail(fault, FAULT_LIMIT, "%d halos times %d images is more than the limit of %g",
                    model->halo_count, model->image_count, LENS_MAX_MODEL_PAIRS);
    double crossings = (double)lens_point_count(model, LENS_CHI2_IMAGE) * model->plane_count;
    if (crossings > LENS_MAX_CROSSINGS)
        return fail(fault, FAULT_LIMIT, "%d planes are too many for %d images", model->plane_count,
                    model->image_count);
    return true;
}

static bool load_model(struct scheduler *scheduler, const struct proto_request *request,
                       struct proto_writer *header, struct fault *fault)
{
    struct lens_model model = {0};
    struct lens_resident *resident = NULL;
    if (proto_model_decode(&model, request->description, fault) &&
        (request->version >= lens_model_version(&model) ||
         fail(fault, FAULT_INVALID, "version is %d, but the model has tables of version %d",
              request->version, lens_model_version(&model))))
        resident = lens_resident_new(&model, fault);
    /* Under version 1 a model has no use but chi-squared. */
    bool ok = resident && (request->version >= 2 || check_for_chi2(resident, fault));
    if (ok) {
        char hash[PROTO_HASH_BYTES];
        proto_model_hash(request->description, hash);
        proto_put_text(header, "model", hash);
        proto_put_int(header, "halos", resident->halo_count);
        proto_put_int(header, "images", resident->image_count);
        proto_put_int(header, "residuals", resident->residual_count);
        proto_put_parameters(header, &model, true);
        /* Where no bins can be made, the model serves for them. */
        struct lens_resident *binned =
            lens_bins_pay(&model) ? lens_binned(&model, resident, fault) : NULL;
        struct model *entry = model_new(&scheduler->models, hash, resident, binned);
        pthread_mutex_lock(&scheduler->lock);
        ok = entry ? model_store_add(&scheduler->models, entry, fault) : fail_memory(fault);
        pthread_mutex_unlock(&scheduler->lock);
    } else {
        lens_resident_destroy(resident);
    }
    lens_model_clear(&model);
    return ok;
}

static bool attach_model(struct scheduler *scheduler, struct job *job, struct fault *fault)
{
    struct proto_request *request = &job->request;
    job->model = model_store_find(&scheduler->models, request->model);
    if (!job->model)
        return fail(fault, FAULT_UNKNOWN_MODEL, "model '%s' is not loaded", request->model);
    request->task.guided = request->op == OP_SAMPLE && request->binned && job->model->binned;
    if (request->task.guided && !check_for_chi2(job->model->resident, fault))
        return false;
    if (request->binned && job->model->binned)
        job->model = job->model->binned;
    int width = job->model->resident->parameter_count;
    bool scores = request->op == OP_CHI2 || proto_has_chains(request);
    if (proto_has_chains(request) && !proto_fit_bind(request, job->model->resident, fault))
        return false;
    if (!proto_has_chains(request) && request->value_count != (size_t)request->count * width)
        return fail(fault, FAULT_INVALID,
                    "parameters has %zu values, but %d rows of %d are expected",
                    request->value_count, request->count, width);
    if (scores && !check_for_chi2(job->model->resident, fault))
        return false;
    job->workspace = scores ? job_workspace(job, scheduler->kernels) : 0;
    double work = scores ? job_row_work(job)
                         : TRACER_LOT * lens_ray_work(job->model->resident, request->rays.timed);
    return work <= LENS_MAX_ROW_WORK ||
           fail(fault, FAULT_LIMIT, "one row is %.3g pairs of work, more than the limit of %g",
                work, LENS_MAX_ROW_WORK);
}

static bool check_size(const struct scheduler *scheduler, const struct job *job,
                       struct fault *fault)
{
    double work = job_work(job);
    if (work > scheduler->settings->max_work)
        return fail(fault, FAULT_LIMIT,
                    "the request is %.3g halo-pixel pairs of work, more than max-work (%.3g)", work,
                    scheduler->settings->max_work);
    if (job_payload_bytes(job) > PROTO_MAX_REPLY)
        return fail(fault, FAULT_LIMIT, "the reply would have %zu bytes, more than the limit of %d",
                    job_payload_bytes(job), PROTO_MAX_REPLY);
    return true;
}

/* Only from a process of our own account, which could do to us all that the ring lets it. */
static char *borrow_ring(const struct peer *peer, const struct proto_request *request)
{
    return request->ring.id && peer->uid == geteuid() ? proto_ring_borrow(peer->pid, request->ring)
                                                      : NULL;
}

/* On success the job owns what the request held. */
static bool queue_job(struct scheduler *scheduler, const struct message *message,
                      const struct proto_request *request, struct fault *fault)
{
    struct job *job = malloc(sizeof *job);
    if (!job)
        return fail_memory(fault);
    *job = (struct job){.request = *request,
                        .route = message->route,
                        .arrived = proto_now(),
                        .ring = borrow_ring(&message->peer, request)};
    pthread_mutex_lock(&scheduler->lock);
    bool ok = (!proto_has_model(request) || attach_model(scheduler, job, fault)) &&
              check_size(scheduler, job, fault) &&
              scheduler_enqueue(scheduler, job, &message->peer, fault);
    int called = ok && job->brief && scheduler->in_long_slice ? CREW_SIDE : CREW_ENGINE;
    called = lens_max(called, crew_in_charge(&scheduler->crew, proto_now()));
    pthread_mutex_unlock(&scheduler->lock);
    if (ok) {
        pthread_cond_signal(&scheduler->crew.workers[called].wake);
    } else {
        proto_ring_return(job->ring);
        free(job);
    }
    return ok;
}

static bool answer_now(struct scheduler *scheduler, const struct message *message,
                       const struct proto_request *request, struct reply **reply,
                       struct fault *fault)
{
    *reply = reply_new(&message->route, request->id, REPLY_RESULT);
    if (!*reply)
        return fail_memory(fault);
    if (request->op == OP_STATUS)
        status_write(scheduler, &(*reply)->header);
    if (request->op == OP_DISMISS)
        return scheduler_dismiss(scheduler, request->target, &message->peer, fault);
    return request->op != OP_LOAD || load_model(scheduler, request, &(*reply)->header, fault);
}

static bool dispatch(struct scheduler *scheduler, const struct message *message,
                     struct proto_request *request, struct reply **reply, struct fault *fault)
{
    switch (request->op) {
    case OP_PING:
    case OP_STATUS:
    case OP_LOAD:
    case OP_DISMISS:
        return answer_now(scheduler, message, request, reply, fault);
    case OP_CREDIT:
        scheduler_credit(scheduler, &message->route, request->id, request->credit);
        return true;
    case OP_CANCEL:
        scheduler_cancel(scheduler, &message->route, &request->id);
        return true;
    default:
        if (!queue_job(scheduler, message, request, fault))
            return false;
        *request = (struct proto_request){.op = request->op};
        return true;
    }
}

struct reply *admit(struct scheduler *scheduler, const struct message *message)
{
    struct proto_request request;
    struct reply *reply = NULL;
    struct fault fault;
    bool ok = proto_request_decode(&request, message->frames, message->frame_count, &fault);
    if (message->key_revoked)
        ok = fail(&fault, FAULT_DENIED, "authentication failed: this key is no longer allowed");
    ok = ok && dispatch(scheduler, message, &request, &reply, &fault);
    proto_request_release(&request);

    pthread_mutex_lock(&scheduler->lock);
    if (request.op >= 0)
        scheduler->statistics.requests[request.op]++;
    if (!ok)
        scheduler->statistics.errors[fault.code]++;
    pthread_mutex_unlock(&scheduler->lock);
    if (ok)
        return reply;
    if (fault.code != FAULT_UNKNOWN_MODEL)
        log_limited(LOG_INFO, "refused a request%s%s: %s: %s", request.client[0] ? " of " : "",
                    request.client, proto_fault_names[fault.code], fault.message);
    reply_destroy(reply);
    return reply_error(&message->route, request.id, &fault);
}
