/* Real daemons and programs, for the service tests and the benchmark. Each is a child of ours, and
 * dies with us.
 */
#ifndef TESTS_SUPPORT_PROCESS_H
#define TESTS_SUPPORT_PROCESS_H

#include "lensd.h"

#include <jansson.h>
#include <stdbool.h>
#include <sys/types.h>

#define LENSD (LENSD_BINARY_DIR "/lensd")
#define LENSCTL (LENSD_BINARY_DIR "/lensctl")
#define ARGS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* A path in a directory that is made for this process and removed at its exit. It stays valid. */
const char *scratch(const char *name);
const char *scratch_file(const char *name, const char *contents);

/* Its standard output and error go to the file `log`. */
pid_t spawn(const char *const *arguments, const char *log);

/* The exit status, or 128 plus the signal. `peak_mb` may be NULL. */
int reap(pid_t pid, double *peak_mb);

/* Sends SIGSTOP and waits for it to take effect: until then the process can still answer. */
void suspend(pid_t pid);

struct daemon {
    pid_t pid;
    char endpoint[128];
    const char *log;
    const char *program; /* NULL for lensd */
};

/* Starts a daemon with these further arguments, on a new ipc endpoint unless it has one already,
 * and returns once it answers. */
void daemon_start(struct daemon *daemon, const char *const *arguments);
int daemon_stop(struct daemon *daemon, int signal);

/* Waits for a line of its log that contains `text`, and returns what follows, until the next call.
 */
const char *daemon_log_after(const struct daemon *daemon, const char *text);

/* The address that a bind of tcp://127.0.0.1:* was given. */
struct daemon daemon_over_tcp(const struct daemon *daemon);

/* Waits until a number in the status lies in a range. */
void daemon_await(const struct daemon *daemon, const char *group, const char *key, double low,
                  double high);

lensd_client *daemon_client(const struct daemon *daemon);

/* A number in the daemon's status. `group` may be NULL. */
double daemon_status(const struct daemon *daemon, const char *group, const char *key);

/* Ends a call, and aborts if it failed. */
lensd_report must_finish(lensd_call *call, lensd_error *error);
/* The library's model for a compiled one. Its priors are made up. */
struct lens_resident;
lensd_model *public_model(const struct lens_resident *model);
lensd_model *must_read(const char *path, const char *best);

#endif
