/* The stand-in's streams and events. Unless it is eager, an operation runs only when the host, or
 * an operation that the host waits for, waits for it: so a missing wait always shows.
 */
#include "standin.h"

#include "proto/protocol.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

/* The moment at which a stream has finished `count` operations. */
struct mark {
    struct standin_stream *stream;
    long count;
};

struct standin_event {
    struct mark mark;
    double time;
};

struct operation {
    STAILQ_ENTRY(operation) link;
    enum { COPY, FILL, KERNEL, RECORD, WAIT } kind;
    void *to;
    const void *from;
    size_t bytes;
    int value;
    bool to_host;
    struct mark awaited;
    struct standin_kernel kernel;
    _Alignas(16) char argument[];
};

struct standin_stream {
    LIST_ENTRY(standin_stream) link;
    STAILQ_HEAD(, operation) queue;
    long queued, wanted, finished;
    bool closing;
    pthread_t thread;
    pthread_cond_t work;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t progress = PTHREAD_COND_INITIALIZER;
static LIST_HEAD(, standin_stream) streams;

static void await_mark(struct mark mark)
{
    pthread_mutex_lock(&lock);
    if (mark.stream && mark.stream->wanted < mark.count) {
        mark.stream->wanted = mark.count;
        pthread_cond_signal(&mark.stream->work);
    }
    while (mark.stream && mark.stream->finished < mark.count)
        pthread_cond_wait(&progress, &lock);
    pthread_mutex_unlock(&lock);
}

static void touch_memory(const struct operation *operation)
{
    if (operation->kind == KERNEL && standin.on_kernel)
        standin.on_kernel(operation->kernel.name);
    standin_open_memory();
    if (operation->kind == COPY)
        memcpy(operation->to, operation->from, operation->bytes);
    else if (operation->kind == FILL)
        memset(operation->to, operation->value, operation->bytes);
    else if (!standin_run(&operation->kernel, operation->argument))
        standin_break(cudaErrorLaunchFailure);
    standin_close_memory();
    if (standin.corrupt && operation->to_host && operation->bytes > 4096)
        *(double *)((char *)operation->to + 64 - (uintptr_t)operation->to % 8) += 1e-3;
}

static void *run_stream(void *argument)
{
    struct standin_stream *stream = argument;
    pthread_mutex_lock(&lock);
    while (!stream->closing) {
        if (stream->finished == stream->wanted) {
            pthread_cond_wait(&stream->work, &lock);
            continue;
        }
        struct operation *operation = STAILQ_FIRST(&stream->queue);
        STAILQ_REMOVE_HEAD(&stream->queue, link);
        pthread_mutex_unlock(&lock);
        if (operation->kind == WAIT)
            await_mark(operation->awaited);
        else if (operation->kind == RECORD)
            ((struct standin_event *)operation->to)->time = proto_now();
        else
            touch_memory(operation);
        free(operation);
        pthread_mutex_lock(&lock);
        stream->finished++;
        pthread_cond_broadcast(&progress);
    }
    pthread_mutex_unlock(&lock);
    standin_free_fibers();
    return NULL;
}

static cudaError_t enqueue(struct standin_stream *stream, struct operation model,
                           const void *argument)
{
    cudaError_t error = standin_enter(false);
    struct operation *operation =
        error ? NULL : malloc(sizeof model + (argument ? model.bytes : 0));
    if (!operation)
        return error ? error : cudaErrorUnknown;
    *operation = model;
    if (argument)
        memcpy(operation->argument, argument, model.bytes);
    pthread_mutex_lock(&lock);
    STAILQ_INSERT_TAIL(&stream->queue, operation, link);
    stream->queued++;
    if (standin.eager) {
        stream->wanted = stream->queued;
        pthread_cond_signal(&stream->work);
    }
    pthread_mutex_unlock(&lock);
    return cudaSuccess;
}

static void await_stream(struct standin_stream *stream)
{
    await_mark((struct mark){stream, stream->queued});
}

void standin_drain(void)
{
    for (struct standin_stream *stream = LIST_FIRST(&streams); stream;
         stream = LIST_NEXT(stream, link))
        await_stream(stream);
}

cudaError_t standin_launch(const struct standin_kernel *kernel, const void *argument, size_t bytes,
                           cudaStream_t stream)
{
    standin_require(kernel->blocks > 0 && kernel->threads <= 1024 && bytes <= 4096,
                    "an invalid launch");
    if (standin.skip_kernel && strcmp(standin.skip_kernel, kernel->name) == 0 &&
        (!standin.skip_space || strstr(kernel->caller, standin.skip_space)))
        return cudaSuccess;
    standin_counts.kernels++;
    if (kernel->blocks > standin_counts.most_blocks)
        standin_counts.most_blocks = kernel->blocks;
    return enqueue(stream, (struct operation){.kind = KERNEL, .bytes = bytes, .kernel = *kernel},
                   argument);
}

cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t bytes, enum cudaMemcpyKind kind,
                            cudaStream_t stream)
{
    standin_counts.copies++;
    bool to_host = kind == cudaMemcpyDeviceToHost;
    standin_require(standin_owns(to, bytes, !to_host) && standin_owns(from, bytes, to_host),
                    "a copy must be between device and pinned memory, and within both");
    standin_counts.copied_to_host += to_host ? bytes : 0;
    return enqueue(stream,
                   (struct operation){
                       .kind = COPY, .to = to, .from = from, .bytes = bytes, .to_host = to_host},
                   NULL);
}

cudaError_t cudaMemsetAsync(void *to, int value, size_t bytes, cudaStream_t stream)
{
    standin_require(standin_owns(to, bytes, true), "a fill must be within device memory");
    return enqueue(
        stream, (struct operation){.kind = FILL, .to = to, .bytes = bytes, .value = value}, NULL);
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t *made, unsigned flags)
{
    (void)flags;
    cudaError_t error = standin_enter(false);
    struct standin_stream *stream = error ? NULL : calloc(1, sizeof *stream);
    if (!stream)
        return error ? error : cudaErrorUnknown;
    STAILQ_INIT(&stream->queue);
    pthread_cond_init(&stream->work, NULL);
    LIST_INSERT_HEAD(&streams, stream, link);
    standin_require(pthread_create(&stream->thread, NULL, run_stream, stream) == 0, "no thread");
    standin_counts.alive++;
    *made = stream;
    return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream)
{
    standin_drain();
    pthread_mutex_lock(&lock);
    stream->closing = true;
    pthread_cond_signal(&stream->work);
    pthread_mutex_unlock(&lock);
    pthread_join(stream->thread, NULL);
    LIST_REMOVE(stream, link);
    free(stream);
    standin_counts.alive--;
    return standin_enter(false);
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream)
{
    standin_counts.waits++;
    await_stream(stream);
    return standin_enter(false);
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags)
{
    (void)flags;
    return enqueue(
        stream,
        (struct operation){.kind = WAIT,
                           .awaited = standin.skip_stream_waits ? (struct mark){0} : event->mark},
        NULL);
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t *event, unsigned flags)
{
    (void)flags;
    cudaError_t error = standin_enter(false);
    if (error)
        return error;
    *event = calloc(1, sizeof **event);
    standin_counts.alive++;
    return *event ? cudaSuccess : cudaErrorUnknown;
}

cudaError_t cudaEventDestroy(cudaEvent_t event)
{
    standin_drain();
    free(event);
    standin_counts.alive--;
    return standin_enter(false);
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream)
{
    cudaError_t error = enqueue(stream, (struct operation){.kind = RECORD, .to = event}, NULL);
    if (!error)
        event->mark = (struct mark){stream, stream->queued};
    return error;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event)
{
    standin_counts.waits++;
    await_mark(event->mark);
    return standin_enter(false);
}

cudaError_t cudaEventElapsedTime(float *milliseconds, cudaEvent_t start, cudaEvent_t end)
{
    pthread_mutex_lock(&lock);
    bool ready = start->mark.stream && end->mark.stream &&
                 start->mark.stream->finished >= start->mark.count &&
                 end->mark.stream->finished >= end->mark.count;
    pthread_mutex_unlock(&lock);
    standin_require(ready, "an event was timed before it happened");
    *milliseconds = (float)(1e3 * (end->time - start->time));
    return standin_enter(false);
}
