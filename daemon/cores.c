#include "daemon/cores.h"

#include <limits.h>
#include <math.h>
#include <omp.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_THREADS = 1024 };

bool cores_unbind(void)
{
    static const char *const variables[] = {"OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"};
    bool bound = false;
    for (size_t i = 0; i < sizeof variables / sizeof *variables; i++)
        bound |= getenv(variables[i]) != NULL;
    cpu_set_t all;
    CPU_ZERO(&all);
    for (int place = 0; bound && place < omp_get_num_places(); place++) {
        int ids[CPU_SETSIZE], count = omp_get_place_num_procs(place);
        if (count > CPU_SETSIZE)
            continue;
        omp_get_place_proc_ids(place, ids);
        for (int i = 0; i < count; i++)
            CPU_SET(ids[i], &all);
    }
    if (CPU_COUNT(&all) > 0)
        sched_setaffinity(0, sizeof all, &all);
    for (size_t i = 0; i < sizeof variables / sizeof *variables; i++)
        unsetenv(variables[i]);
    return bound;
}

/* The first two numbers of a file; 0 for what is missing, or is a word such as "max". */
static void read_numbers(const char *folder, const char *name, double numbers[2])
{
    char path[PATH_MAX + 32], line[64] = "", *rest;
    snprintf(path, sizeof path, "%s/%s", folder, name);
    FILE *file = fopen(path, "re");
    if (file && !fgets(line, sizeof line, file))
        line[0] = '\0';
    if (file)
        fclose(file);
    numbers[0] = strtod(line, &rest);
    numbers[1] = strtod(rest, NULL);
}

static double quota_of(const char *folder, bool unified)
{
    double quota[2], period[2];
    read_numbers(folder, unified ? "cpu.max" : "cpu.cfs_quota_us", quota);
    read_numbers(folder, "cpu.cfs_period_us", period);
    double length = unified ? quota[1] : period[0];
    return quota[0] > 0 && length > 0 ? quota[0] / length : INFINITY;
}

double cores_quota(const char *list, const char *root)
{
    double least = INFINITY;
    char line[PATH_MAX], folder[PATH_MAX];
    FILE *file = fopen(list, "re");
    while (file && fgets(line, sizeof line, file)) {
        char *rest = line;
        strsep(&rest, ":");
        const char *controllers = strsep(&rest, ":");
        if (!rest || (*controllers && !strstr(controllers, "cpu")))
            continue;
        rest[strcspn(rest, "\n")] = '\0';
        for (char *end = strchr(rest, '\0'); end; end = strrchr(rest, '/')) {
            *end = '\0';
            snprintf(folder, sizeof folder, "%s/%s%s", root, controllers, rest);
            least = fmin(least, quota_of(folder, !*controllers));
        }
    }
    if (file)
        fclose(file);
    return least;
}

int cores_default_threads(void)
{
    double cores = getenv("OMP_NUM_THREADS") ? omp_get_max_threads() : omp_get_num_procs();
    cores = fmin(cores, ceil(cores_quota("/proc/self/cgroup", "/sys/fs/cgroup")));
    return (int)fmin(fmin(cores, omp_get_thread_limit()), MOST_THREADS);
}
