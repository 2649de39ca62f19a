#include "client/lib/private_daemon.h"

#include "proto/protocol.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

enum { START_MS = 60000 };

/* The daemon that was built or installed with this library, or else whichever is on the path. */
static void find_program(char path[PATH_MAX])
{
    static const char *const folders[] = {LENSD_LIB_TO_BIN, "../bin"};
    char library[PATH_MAX];
    Dl_info info;
    if (dladdr(folders, &info) && info.dli_fname && realpath(info.dli_fname, library))
        for (size_t i = 0; i < sizeof folders / sizeof *folders; i++) {
            snprintf(path, PATH_MAX, "%.*s%s/lensd", (int)(basename(library) - library), library,
                     folders[i]);
            if (access(path, X_OK) == 0)
                return;
        }
    snprintf(path, PATH_MAX, "lensd");
}

static bool make_directory(struct private_daemon *daemon, struct fault *fault)
{
    const char *parents[] = {getenv("XDG_RUNTIME_DIR"), getenv("TMPDIR"), "/tmp"};
    for (size_t i = 0; i < sizeof parents / sizeof *parents; i++)
        if (parents[i] && parents[i][0] == '/' &&
            snprintf(daemon->directory, sizeof daemon->directory, "%s/lensd-XXXXXX", parents[i]) <
                (int)sizeof daemon->directory &&
            mkdtemp(daemon->directory))
            return true;
    return fail(fault, FAULT_FILE, "cannot make a directory for a private daemon: %s",
                strerror(errno));
}

/* In a session of its own, so that Ctrl-C in an interpreter does not end it. */
static int spawn(struct private_daemon *daemon, int input)
{
    char program[PATH_MAX];
    find_program(program);
    char *arguments[] = {program, "--private", daemon->directory, NULL};
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
    int error = posix_spawnp(&daemon->pid, program, &actions, &attributes, arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return error;
}

static bool is_readable(int file, int milliseconds)
{
    struct pollfd item = {file, POLLIN, 0};
    int ready;
    do
        ready = poll(&item, 1, milliseconds);
    while (ready < 0 && errno == EINTR);
    return ready > 0;
}

bool private_daemon_start(struct private_daemon *daemon, struct fault *fault)
{
    int ends[2];
    if (!make_directory(daemon, fault))
        return false;
    int error = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0 ? 0 : errno;
    if (!error) {
        error = spawn(daemon, ends[1]);
        close(ends[1]);
        if (error)
            close(ends[0]);
    }
    if (error) {
        rmdir(daemon->directory);
        daemon->pid = 0;
        return fail(fault, FAULT_UNREACHABLE,
                    "no service is running, and lensd cannot be started (%s): name an endpoint",
                    strerror(error));
    }
    daemon->owner = getpid();
    daemon->lifeline = ends[0];
    char ready;
    if (!is_readable(daemon->lifeline, START_MS))
        kill(daemon->pid, SIGKILL);
    else if (read(daemon->lifeline, &ready, 1) == 1)
        return true;
    private_daemon_stop(daemon);
    return fail(fault, FAULT_UNREACHABLE, "the private daemon did not start");
}

bool private_daemon_has_died(const struct private_daemon *daemon)
{
    return daemon->pid > 0 && is_readable(daemon->lifeline, 0);
}

void private_daemon_stop(struct private_daemon *daemon)
{
    if (daemon->pid <= 0)
        return;
    if (daemon->owner == getpid()) {
        shutdown(daemon->lifeline, SHUT_RDWR); /* forked children may hold it open */
        while (waitpid(daemon->pid, NULL, 0) < 0 && errno == EINTR)
            continue;
        /* It cleans up after itself, unless it was killed. */
        static const char *const files[] = {PROTO_PRIVATE_SOCKET, PROTO_PRIVATE_SOCKET ".lock", ""};
        for (size_t i = 0; i < sizeof files / sizeof *files; i++) {
            char path[sizeof daemon->directory + 32];
            snprintf(path, sizeof path, "%s/%s", daemon->directory, files[i]);
            remove(path);
        }
    }
    close(daemon->lifeline);
    daemon->pid = 0;
}
