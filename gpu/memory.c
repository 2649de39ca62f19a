/* Buffers, copies, and the device's copy of a plan. */
#include "gpu/device.h"

#include <string.h>

bool gpu_check(struct gpu_engine *gpu, cudaError_t status, const char *call)
{
    /* The first error is kept, unless it was only a lack of memory. */
    if (status != cudaSuccess &&
        (gpu->status == cudaSuccess || gpu->status == cudaErrorMemoryAllocation)) {
        gpu->status = status;
        gpu->failed_call = call;
    }
    return status == cudaSuccess;
}

void gpu_release(struct gpu_engine *gpu, struct gpu_buffer *buffer)
{
    if (buffer->data)
        CHECK(gpu, cudaFree(buffer->data));
    gpu->device_bytes -= buffer->bytes;
    *buffer = (struct gpu_buffer){0};
}

void gpu_release_mirror(struct gpu_engine *gpu, struct gpu_mirror *mirror)
{
    gpu_release(gpu, &mirror->device);
    if (mirror->host.data)
        CHECK(gpu, cudaFreeHost(mirror->host.data));
    mirror->host = (struct gpu_buffer){0};
}

bool gpu_reserve(struct gpu_engine *gpu, struct gpu_buffer *buffer, size_t bytes)
{
    if (buffer->data && bytes <= buffer->bytes)
        return true;
    gpu_release(gpu, buffer);
    void *data = NULL;
    bytes = bytes ? bytes : 1;
    if (!CHECK(gpu, cudaMalloc(&data, bytes)))
        return false;
    *buffer = (struct gpu_buffer){data, bytes};
    gpu->device_bytes += bytes;
    return true;
}

/* Mirrors hold what varies from call to call, so they grow in large steps. */
bool gpu_reserve_mirror(struct gpu_engine *gpu, struct gpu_mirror *mirror, size_t bytes)
{
    if (mirror->host.data && bytes <= mirror->host.bytes)
        return true;
    gpu_release_mirror(gpu, mirror);
    void *data = NULL;
    bytes += bytes / 4 + 256;
    if (!gpu_reserve(gpu, &mirror->device, bytes) || !CHECK(gpu, cudaMallocHost(&data, bytes)))
        return false;
    mirror->host = (struct gpu_buffer){data, bytes};
    return true;
}

bool gpu_upload(struct gpu_engine *gpu, const struct gpu_mirror *mirror, size_t bytes,
                enum gpu_stream stream)
{
    return bytes == 0 || CHECK(gpu, cudaMemcpyAsync(mirror->device.data, mirror->host.data, bytes,
                                                    cudaMemcpyHostToDevice, gpu->streams[stream]));
}

bool gpu_download(struct gpu_engine *gpu, const struct gpu_mirror *mirror, size_t offset,
                  size_t bytes, enum gpu_stream stream)
{
    return bytes == 0 ||
           CHECK(gpu, cudaMemcpyAsync(mirror->host.data + offset, mirror->device.data + offset,
                                      bytes, cudaMemcpyDeviceToHost, gpu->streams[stream]));
}

bool gpu_wait(struct gpu_engine *gpu, enum gpu_stream stream)
{
    return CHECK(gpu, cudaStreamSynchronize(gpu->streams[stream]));
}

bool gpu_drain(struct gpu_engine *gpu)
{
    bool ok = true;
    for (int stream = 0; stream < GPU_STREAMS; stream++)
        ok = (!gpu->streams[stream] || gpu_wait(gpu, stream)) && ok;
    for (int i = 0; i < GPU_SLOTS; i++)
        gpu->slots[i].stage = STAGE_EMPTY;
    return ok;
}

struct gpu_packer gpu_packer_of(const struct gpu_mirror *mirror)
{
    return mirror ? (struct gpu_packer){mirror->host.data, mirror->device.data}
                  : (struct gpu_packer){0};
}

void *gpu_pack_array(struct gpu_packer *packer, const void *data, size_t bytes)
{
    size_t at = packer->used;
    packer->used += (bytes + 63) / 64 * 64;
    if (!packer->host)
        return NULL;
    if (data && bytes > 0)
        memcpy(packer->host + at, data, bytes);
    return packer->device + at;
}

static struct lens_set place_set(struct gpu_packer *packer, struct lens_set set)
{
    set.index = gpu_pack_array(packer, set.index, lens_set_size(&set) * sizeof(int));
    return set;
}

static const double *place_axis(struct gpu_packer *packer, const double *points, int count)
{
    const double *placed =
        points ? gpu_pack_array(packer, points - 1, (count + 2) * sizeof(double)) : NULL;
    return placed ? placed + 1 : NULL;
}

/* Returns the bytes needed. */
static size_t lay_out(const struct gpu_mirror *memory, const struct lens_plan *plan,
                      struct gpu_plan *to)
{
    const struct lens_map *map = &plan->map;
    struct gpu_packer packer = gpu_packer_of(memory);
    *to = (struct gpu_plan){.table = plan->table,
                            .nx = map->grid.nx,
                            .ny = map->grid.ny,
                            .square_count = plan->square_count,
                            .efficiency_count = map->efficiency_count,
                            .criteria = plan->criteria,
                            .anchor_x = plan->anchor_x,
                            .anchor_y = plan->anchor_y,
                            .planes = lens_map_planes(map)};
    to->table.values =
        gpu_pack_array(&packer, plan->table.values, sizeof(double) * TABLE_ROWS * map->halo_count);
    to->all = place_set(&packer, plan->all);
    to->coarse = place_set(&packer, plan->coarse);
    to->fine = place_set(&packer, plan->fine);
    to->x = place_axis(&packer, plan->x, map->grid.nx);
    to->y = place_axis(&packer, plan->y, map->grid.ny);
    to->squares =
        gpu_pack_array(&packer, plan->squares, plan->square_count * sizeof *plan->squares);
    to->efficiencies =
        gpu_pack_array(&packer, map->efficiencies, map->efficiency_count * sizeof(double));
    return packer.used;
}

bool gpu_use_plan(struct gpu_engine *gpu, const struct lens_plan *plan)
{
    if (gpu->plan_serial == plan->serial)
        return true;
    gpu->plan_serial = 0;
    if (!gpu_drain(gpu) ||
        !gpu_reserve_mirror(gpu, &gpu->plan_memory, lay_out(NULL, plan, &gpu->plan)) ||
        !gpu_upload(gpu, &gpu->plan_memory, lay_out(&gpu->plan_memory, plan, &gpu->plan),
                    STREAM_SUM) ||
        !gpu_wait(gpu, STREAM_SUM))
        return false;
    gpu->plan_serial = plan->serial;
    return true;
}
