/* The daemon's settings: defaults, then the environment, the settings file, and the flags. */
#ifndef DAEMON_SETTINGS_H
#define DAEMON_SETTINGS_H

#include "base/fault.h"

#include <stdio.h>

enum { SETTINGS_MAX_BINDS = 16, SETTINGS_TEXT = 512 };

struct settings {
    char binds[SETTINGS_MAX_BINDS][SETTINGS_TEXT];
    int bind_count;
    char socket_mode[SETTINGS_TEXT];
    char secret_key[SETTINGS_TEXT], allowed_keys[SETTINGS_TEXT];
    bool insecure;

    char device[SETTINGS_TEXT], isa[SETTINGS_TEXT];
    int threads;
    double offload; /* negative to follow the measured rates */
    int route;      /* 0 for auto, 1 for the CPU, 2 for the GPU */
    int device_memory_mb;
    bool device_doubles;

    int max_queue, max_client_queue;
    int max_memory_mb, max_client_memory_mb;
    int max_models, max_model_memory_mb;
    double max_work;
    double stall_seconds, drain_seconds;
    bool quiet;

    /* On the command line only. */
    char config[SETTINGS_TEXT], private_directory[SETTINGS_TEXT];
    bool check_config, report, self_test, help, version;
};

void settings_defaults(struct settings *settings);
bool settings_read_file(struct settings *settings, const char *path, struct fault *fault);
bool settings_parse(struct settings *settings, int argc, char **argv, struct fault *fault);
void settings_print_help(FILE *to);

enum { SETTINGS_ROUTE_GPU = 2 };

/* -1 for the CPU, -2 for auto, or the number of a CUDA device; -3 if `device` is none of these. */
enum { DEVICE_CPU = -1, DEVICE_AUTO = -2, DEVICE_UNKNOWN = -3 };
int settings_device(const char *device);

#endif
