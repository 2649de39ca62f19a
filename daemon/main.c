/* lensd: prepares the process, chooses an engine, and serves. */
#include "cpu/cpu_engine.h"
#include "daemon/cores.h"
#include "daemon/engines.h"
#include "daemon/log.h"
#include "daemon/net/endpoints.h"
#include "daemon/net/server.h"
#include "gpu/self_test.h"

#include <limits.h>
#include <malloc.h>
#include <sodium.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

/* OpenMP threads that spin or are pinned starve the chains that share the machine. The runtime
 * reads its settings before main(), so changing them means starting again. The pid and inherited
 * sockets survive that. */
static void restart_with_free_threads(char **argv)
{
    char path[PATH_MAX];
    ssize_t length = readlink("/proc/self/exe", path, sizeof path - 1);
    bool was_bound = cores_unbind();
    if ((getenv("OMP_WAIT_POLICY") && !was_bound) || length <= 0 ||
        setenv("OMP_WAIT_POLICY", "passive", 0) != 0)
        return;
    path[length] = '\0';
    execv(path, argv);
}

static void prepare_process(void)
{
    /* libzmq aborts when an ipc listener runs out of descriptors. */
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    /* Large blocks go back to the system when freed, and threads share few arenas, so that the
     * daemon's size follows its load. */
    mallopt(M_MMAP_THRESHOLD, 1 << 20);
    mallopt(M_ARENA_MAX, 4);
    server_block_signals();
}

static void print_line(const char *line)
{
    puts(line);
}

static bool check_config(const struct settings *settings, struct fault *fault)
{
    struct auth auth;
    bool ok = auth_read(&auth, settings, fault) && endpoints_check(settings, fault) &&
              cpu_kernels_find(settings->isa, fault);
    auth_close(&auth);
    if (ok)
        log_line(LOG_INFO, "the settings are good");
    return ok;
}

static bool try_engine(const struct settings *settings, struct engine *engine, struct fault *fault)
{
    if (settings->report)
        puts("lensd " LENSD_VERSION_STRING ", built with compiler " __VERSION__);
    return self_test(engine, print_line, fault) &&
           (!settings->report || self_time(engine, print_line, fault));
}

static bool run(const struct settings *settings, struct fault *fault)
{
    if (sodium_init() < 0)
        return fail(fault, FAULT_UNSUPPORTED, "libsodium cannot start");
    if (settings->check_config)
        return check_config(settings, fault);
    struct engine *engine = engines_open(settings, fault);
    bool ok =
        engine && (settings->self_test || settings->report ? try_engine(settings, engine, fault)
                                                           : server_run(settings, engine, fault));
    engine_destroy(engine);
    if (settings->private_directory[0])
        rmdir(settings->private_directory);
    return ok;
}

int main(int argc, char **argv)
{
    struct settings settings;
    struct fault fault;
    if (!settings_parse(&settings, argc, argv, &fault)) {
        log_line(LOG_ERR, "%s (see lensd --help)", fault.message);
        return 2;
    }
    if (settings.help || settings.version) {
        if (settings.help)
            settings_print_help(stdout);
        else
            puts("lensd " LENSD_VERSION_STRING);
        return 0;
    }
    restart_with_free_threads(argv);
    log_set_level(settings.quiet || settings.private_directory[0] ? LOG_WARNING : LOG_INFO);
    prepare_process();
    if (settings.threads == 0)
        settings.threads = cores_default_threads();
    if (run(&settings, &fault))
        return 0;
    log_line(LOG_ERR, "%s", fault.message);
    return 1;
}
