#include "proto/ring.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#define LABEL "lensd-ring-%" PRIu64

static char *map_file(int file, int access)
{
    void *ring = mmap(NULL, PROTO_RING_BYTES, access, MAP_SHARED, file, 0);
    return ring == MAP_FAILED ? NULL : ring;
}

const char *proto_ring_make(struct proto_ring_name *name)
{
    struct rlimit limit; /* past which ftruncate would end the caller with a signal */
    if (getrlimit(RLIMIT_FSIZE, &limit) != 0 || limit.rlim_cur < PROTO_RING_BYTES)
        return NULL;
    uint64_t id;
    randombytes_buf(&id, sizeof id);
    id = id >> 1 | 1;
    char label[48];
    snprintf(label, sizeof label, LABEL, id);
    int file = memfd_create(label, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (file < 0)
        return NULL;
    const char *ring =
        ftruncate(file, PROTO_RING_BYTES) == 0 && fcntl(file, F_ADD_SEALS, F_SEAL_SHRINK) == 0
            ? map_file(file, PROT_READ)
            : NULL;
    if (ring)
        *name = (struct proto_ring_name){file, id};
    else
        close(file);
    return ring;
}

void proto_ring_destroy(const char *ring, struct proto_ring_name *name)
{
    if (!ring)
        return;
    munmap((void *)ring, PROTO_RING_BYTES);
    close(name->file);
    *name = (struct proto_ring_name){0};
}

/* The descriptor is first held without being opened, so that no file, device or pipe ever is. */
static int open_ring(long pid, struct proto_ring_name name)
{
    char path[64], expected[64], target[64] = "";
    snprintf(path, sizeof path, "/proc/%ld/fd/%d", pid, name.file);
    int held = open(path, O_PATH | O_CLOEXEC);
    if (held < 0)
        return -1;
    snprintf(path, sizeof path, "/proc/self/fd/%d", held);
    snprintf(expected, sizeof expected, "/memfd:" LABEL " (deleted)", name.id);
    bool matches = readlink(path, target, sizeof target - 1) > 0 && strcmp(target, expected) == 0;
    int file = matches ? open(path, O_RDWR | O_CLOEXEC | O_NONBLOCK) : -1;
    close(held);
    return file;
}

char *proto_ring_borrow(long pid, struct proto_ring_name name)
{
    int file = open_ring(pid, name);
    if (file < 0)
        return NULL;
    /* Writing past the end of one that is short, or has shrunk, would be a bus error. */
    struct stat status;
    int seals = fcntl(file, F_GET_SEALS);
    bool whole = seals >= 0 && (seals & F_SEAL_SHRINK) && fstat(file, &status) == 0 &&
                 status.st_size == PROTO_RING_BYTES;
    char *ring = whole ? map_file(file, PROT_READ | PROT_WRITE) : NULL;
    close(file);
    return ring;
}

void proto_ring_return(char *ring)
{
    if (ring)
        munmap(ring, PROTO_RING_BYTES);
}
