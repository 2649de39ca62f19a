#include "support/process.h"

#include "support/scene.h"

#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static char directory[] = "/tmp/lensd-test-XXXXXX";
static pid_t owner;

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    return remove(path);
}

static void remove_directory(void)
{
    if (owner == getpid())
        nftw(directory, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

const char *scratch(const char *name)
{
    static char paths[512][96];
    static int used;
    if (!owner && (!mkdtemp(directory) || atexit(remove_directory) != 0))
        give_up("no scratch directory");
    owner = owner ? owner : getpid();
    char *path = paths[used++ % 512];
    snprintf(path, sizeof *paths, "%s/%s", directory, name);
    return path;
}

const char *scratch_file(const char *name, const char *contents)
{
    const char *path = scratch(name);
    FILE *file = fopen(path, "we");
    if (!file || fputs(contents, file) < 0 || fclose(file) != 0)
        give_up(path);
    return path;
}

pid_t spawn(const char *const *arguments, const char *log)
{
    pid_t pid = fork();
    if (pid < 0)
        give_up("fork");
    if (pid > 0)
        return pid;
    int file = open(log, O_WRONLY | O_CREAT | O_APPEND, 0600);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    dup2(file, STDOUT_FILENO);
    dup2(file, STDERR_FILENO);
    execvp(arguments[0], (char *const *)arguments);
    _exit(127);
}

int reap(pid_t pid, double *peak_mb)
{
    int status;
    struct rusage usage;
    if (wait4(pid, &status, 0, &usage) != pid)
        give_up("wait");
    if (peak_mb)
        *peak_mb = (double)usage.ru_maxrss * 1024 / 1e6;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

void suspend(pid_t pid)
{
    int status;
    if (kill(pid, SIGSTOP) != 0 || waitpid(pid, &status, WUNTRACED) != pid || !WIFSTOPPED(status))
        give_up("suspend");
}

void daemon_start(struct daemon *daemon, const char *const *arguments)
{
    static int started;
    char name[32];
    if (!daemon->endpoint[0]) {
        snprintf(name, sizeof name, "%d.sock", ++started);
        snprintf(daemon->endpoint, sizeof daemon->endpoint, "ipc://%s", scratch(name));
        snprintf(name, sizeof name, "%d.log", started);
        daemon->log = scratch(name);
    }
    const char *all[32] = {daemon->program ? daemon->program : LENSD, "--bind", daemon->endpoint};
    for (int i = 0; arguments && arguments[i]; i++)
        all[3 + i] = arguments[i];
    daemon->pid = spawn(all, daemon->log);
    lensd_error error;
    lensd_client *client = daemon_client(daemon);
    must_finish(lensd_ping(client, &error), &error);
    lensd_disconnect(client);
}

int daemon_stop(struct daemon *daemon, int signal)
{
    kill(daemon->pid, signal);
    return reap(daemon->pid, NULL);
}

enum { PATIENCE = 3000, PAUSE_MICROSECONDS = 20000 };

const char *daemon_log_after(const struct daemon *daemon, const char *text)
{
    static char line[2048];
    for (int i = 0; i < PATIENCE; i++, usleep(PAUSE_MICROSECONDS)) {
        const char *found = NULL;
        FILE *log = fopen(daemon->log, "re");
        while (log && !found && fgets(line, sizeof line, log))
            found = strstr(line, text);
        if (log)
            fclose(log);
        if (found)
            return found + strlen(text);
    }
    give_up(text);
}

struct daemon daemon_over_tcp(const struct daemon *daemon)
{
    struct daemon remote = *daemon;
    long port = strtol(daemon_log_after(daemon, "listening on tcp://127.0.0.1:"), NULL, 10);
    snprintf(remote.endpoint, sizeof remote.endpoint, "tcp://127.0.0.1:%ld", port);
    return remote;
}

void daemon_await(const struct daemon *daemon, const char *group, const char *key, double low,
                  double high)
{
    for (int i = 0; i < PATIENCE; i++, usleep(PAUSE_MICROSECONDS)) {
        double value = daemon_status(daemon, group, key);
        if (value >= low && value <= high)
            return;
    }
    give_up(key);
}

lensd_client *daemon_client(const struct daemon *daemon)
{
    lensd_error error;
    lensd_client_options options = {
        .size = sizeof options, .endpoint = daemon->endpoint, .timeout = 60};
    lensd_client *client = lensd_connect(&options, &error);
    if (!client)
        give_up(error.message);
    return client;
}

double daemon_status(const struct daemon *daemon, const char *group, const char *key)
{
    lensd_error error;
    char *text;
    lensd_client *client = daemon_client(daemon);
    must_finish(lensd_status(client, &text, &error), &error);
    lensd_disconnect(client);
    json_t *status = json_loads(text, 0, NULL);
    json_t *value = json_object_get(group ? json_object_get(status, group) : status, key);
    if (!json_is_number(value))
        give_up(key);
    double number = json_number_value(value);
    json_decref(status);
    lensd_free(text);
    return number;
}

lensd_report must_finish(lensd_call *call, lensd_error *error)
{
    lensd_report report;
    if (lensd_finish(call, &report, error) != LENSD_OK)
        give_up(error->message);
    return report;
}

lensd_model *public_model(const struct lens_resident *model)
{
    int cells = model->first_cell[MODEL_TABLES];
    lensd_parameter *parameters = must_alloc(model->parameter_count, sizeof *parameters);
    struct lens_binding *bindings = must_alloc(cells, sizeof *bindings);
    const double *later_tables[MODEL_TABLES];
    int later_rows[MODEL_TABLES];
    lensd_model_parts parts = {.size = sizeof parts,
                               .later_tables = later_tables,
                               .later_rows = later_rows,
                               .tables[LENSD_BINDINGS] = (double *)bindings,
                               .parameters = parameters,
                               .parameter_count = model->parameter_count,
                               .forme = model->weighted ? -2 : -1,
                               .z_lens = model->z_lens};
    for (int p = 0; p < model->parameter_count; p++)
        parameters[p] = (lensd_parameter){.prior = LENSD_GAUSSIAN, .b = 1};
    for (int table = 0; table < MODEL_TABLES; table++) {
        int first = model->first_cell[table], columns = lens_model_columns(table);
        int count = model->first_cell[table + 1] - first, more = table - LENSD_TABLES;
        if (table == MODEL_BINDINGS)
            continue;
        int later = table - LENSD_TABLES - (int)(sizeof parts.more_rows / sizeof *parts.more_rows);
        *(later >= 0 ? &later_tables[later]
          : more < 0 ? &parts.tables[table]
                     : &parts.more_tables[more]) = model->cells + first;
        *(later >= 0 ? &later_rows[later]
          : more < 0 ? &parts.rows[table]
                     : &parts.more_rows[more]) = count / columns;
        parts.later_count = lens_max(later + 1, 0);
        for (int cell = 0; cell < count; cell++) {
            int row = cell / columns;
            if (model->drivers[first + cell] >= 0)
                bindings[parts.rows[LENSD_BINDINGS]++] =
                    (struct lens_binding){model->drivers[first + cell], table, row, cell % columns};
        }
    }
    lensd_error error;
    lensd_model *made = lensd_model_new(&parts, &error);
    if (!made)
        give_up(error.message);
    free(parameters);
    free(bindings);
    return made;
}

lensd_model *must_read(const char *path, const char *best)
{
    lensd_error error;
    lensd_read_options options = {.size = sizeof options, .best = best};
    lensd_model *model = lensd_model_read(path, &options, &error);
    if (!model)
        give_up(error.message);
    return model;
}
