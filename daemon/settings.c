#include "daemon/settings.h"

#include "base/text.h"
#include "proto/protocol.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum type { TEXT, DEVICE, ROUTE, MODE, BIND, SWITCH, WHOLE, NUMBER, SHARE };

struct setting {
    const char *name, *argument;
    enum type type;
    size_t offset;
    const char *initial;
    double least, most;
    const char *help;
};

#define AT(member) offsetof(struct settings, member)

static const struct setting table[] = {
    {"bind", "ENDPOINT", BIND, 0, NULL, 0, 0,
     "ipc://PATH or tcp://ADDRESS:PORT; may be repeated (ipc://" PROTO_SYSTEM_SOCKET ")"},
    {"socket-mode", "OCTAL", MODE, AT(socket_mode), "0660", 0, 0, "permissions of ipc sockets"},
    {"secret-key", "FILE", TEXT, AT(secret_key), NULL, 0, 0, "use CURVE on TCP, with this key"},
    {"allowed-keys", "FILE", TEXT, AT(allowed_keys), NULL, 0, 0,
     "the public keys of clients; SIGHUP reads it again"},
    {"insecure", NULL, SWITCH, AT(insecure), NULL, 0, 0,
     "serve other machines with no authentication or encryption"},
    {"device", "auto|cpu|cuda[:N]", DEVICE, AT(device), "auto", 0, 0, "where to compute"},
    {"threads", "N", WHOLE, AT(threads), "0", 0, 1024,
     "CPU threads; 0 for $OMP_NUM_THREADS, or one a core"},
    {"isa", "NAME", TEXT, AT(isa), "auto", 0, 0, "auto, avx512, avx2 or baseline"},
    {"offload", "auto|SHARE", SHARE, AT(offload), "auto", 0, 1,
     "the CPU's share of a GPU's recompute, 0 to 1"},
    {"route", "auto|cpu|gpu", ROUTE, AT(route), "auto", 0, 0,
     "where chi-squared goes beside a GPU; cpu and gpu repeat exactly"},
    {"device-memory", "MB", WHOLE, AT(device_memory_mb), "2048", 1, 1e6,
     "of the GPU, for models, rows and the kernels' stacks"},
    {"device-doubles", NULL, SWITCH, AT(device_doubles), NULL, 0, 0,
     "use no floats for chi-squared on the GPU"},
    {"max-queue", "N", WHOLE, AT(max_queue), "4096", 1, 1e5, "requests waiting, in all"},
    {"max-client-queue", "N", WHOLE, AT(max_client_queue), "128", 1, 512,
     "requests waiting, of one client"},
    {"max-memory", "MB", WHOLE, AT(max_memory_mb), "1024", 1, 1e6, "held for requests and replies"},
    {"max-client-memory", "MB", WHOLE, AT(max_client_memory_mb), "160", 1, 1e6,
     "the same, for one client"},
    {"max-models", "N", WHOLE, AT(max_models), "256", 1, 4096, "resident models"},
    {"max-model-memory", "MB", WHOLE, AT(max_model_memory_mb), "256", 1, 1e6,
     "for resident models"},
    {"max-work", "PAIRS", NUMBER, AT(max_work), "1e13", 1, 1e30,
     "of one request, in SIE halo-pixel pairs"},
    {"stall-timeout", "SECONDS", NUMBER, AT(stall_seconds), "120", 0.1, 1e6,
     "drop the work of a client that has stopped reading"},
    {"drain-timeout", "SECONDS", NUMBER, AT(drain_seconds), "30", 0, 1e6,
     "how long SIGTERM waits for work in hand"},
    {"quiet", NULL, SWITCH, AT(quiet), NULL, 0, 0, "log only warnings and errors"},
    /* The settings file ends here. */
    {"config", "FILE", TEXT, AT(config), NULL, 0, 0,
     "read 'name = value' lines; flags override them"},
    {"private", "DIRECTORY", TEXT, AT(private_directory), NULL, 0, 0,
     "serve one client from there, until standard input closes"},
    {"check-config", NULL, SWITCH, AT(check_config), NULL, 0, 0,
     "check the settings and the keys, and exit"},
    {"report", NULL, SWITCH, AT(report), NULL, 0, 0,
     "check and time the device, print a report to send us, and exit"},
    {"self-test", NULL, SWITCH, AT(self_test), NULL, 0, 0,
     "compare the device with the CPU, and exit"},
    {"version", NULL, SWITCH, AT(version), NULL, 0, 0, "print the version"},
    {"help", NULL, SWITCH, AT(help), NULL, 0, 0, "print this"},
};

enum { SETTING_COUNT = sizeof table / sizeof *table, FLAGS_ONLY = 7 };

int settings_device(const char *device)
{
    double number = 0;
    if (strcasecmp(device, "cpu") == 0)
        return DEVICE_CPU;
    if (strcasecmp(device, "auto") == 0)
        return DEVICE_AUTO;
    if (strcasecmp(device, "cuda") == 0 ||
        (strncasecmp(device, "cuda:", 5) == 0 && text_is_number(device + 5, &number)))
        return number >= 0 && number < 1000 && number == floor(number) ? (int)number
                                                                       : DEVICE_UNKNOWN;
    return DEVICE_UNKNOWN;
}

static const struct setting *find(const char *name, size_t length, int count)
{
    for (int i = 0; i < count; i++)
        if (strlen(table[i].name) == length && strncasecmp(table[i].name, name, length) == 0)
            return &table[i];
    return NULL;
}

static bool set_text(char *to, const struct setting *setting, const char *value,
                     struct fault *fault)
{
    size_t length = strlen(value);
    if (length == 0 || length >= SETTINGS_TEXT)
        return fail(fault, FAULT_INVALID, "%s is empty or too long", setting->name);
    if ((setting->type == DEVICE && settings_device(value) == DEVICE_UNKNOWN) ||
        (setting->type == MODE && (length > 4 || strspn(value, "01234567") != length)))
        return fail(fault, FAULT_INVALID, "%s is '%s', but must be %s", setting->name, value,
                    setting->argument);
    memcpy(to, value, length + 1);
    return true;
}

static bool set_number(void *to, const struct setting *setting, const char *value,
                       struct fault *fault)
{
    double number = -1;
    if (setting->type != SHARE || strcasecmp(value, "auto") != 0) {
        if (!text_number(value, setting->name, &number, fault))
            return false;
        if (number < setting->least || number > setting->most ||
            (setting->type == WHOLE && number != floor(number)))
            return fail(fault, FAULT_INVALID, "%s is %s, but must be a %snumber from %g to %g",
                        setting->name, value, setting->type == WHOLE ? "whole " : "",
                        setting->least, setting->most);
    }
    if (setting->type == WHOLE)
        *(int *)to = (int)number;
    else
        *(double *)to = number;
    return true;
}

static bool set(struct settings *settings, const struct setting *setting, const char *value,
                struct fault *fault)
{
    void *to = (char *)settings + setting->offset;
    switch (setting->type) {
    case BIND:
        if (settings->bind_count == SETTINGS_MAX_BINDS)
            return fail(fault, FAULT_LIMIT, "bind is given more than %d times", SETTINGS_MAX_BINDS);
        return set_text(settings->binds[settings->bind_count++], setting, value, fault);
    case ROUTE:
        *(int *)to = proto_find_name((const char *const[]){"auto", "cpu", "gpu", NULL}, value,
                                     strlen(value));
        return *(int *)to >= 0 ||
               fail(fault, FAULT_INVALID, "route is '%s', but must be auto, cpu or gpu", value);
    case SWITCH:
        *(bool *)to = strcasecmp(value, "yes") == 0 || strcasecmp(value, "true") == 0;
        return *(bool *)to || strcasecmp(value, "no") == 0 || strcasecmp(value, "false") == 0 ||
               fail(fault, FAULT_INVALID, "%s is '%s', but must be yes or no", setting->name,
                    value);
    case WHOLE:
    case NUMBER:
    case SHARE:
        return set_number(to, setting, value, fault);
    default:
        return set_text(to, setting, value, fault);
    }
}

void settings_defaults(struct settings *settings)
{
    struct fault unused;
    memset(settings, 0, sizeof *settings);
    for (int i = 0; i < SETTING_COUNT; i++)
        if (table[i].initial)
            set(settings, &table[i], table[i].initial, &unused);
}

static bool read_line(struct settings *settings, char *line, struct fault *fault)
{
    char *value = strchr(line, '=');
    if (!value)
        return fail(fault, FAULT_INVALID, "expected 'name = value'");
    *value = '\0';
    value = text_unquoted(text_without_remark(value + 1));
    const char *name = text_without_remark(line);
    const struct setting *setting = find(name, strlen(name), SETTING_COUNT - FLAGS_ONLY);
    if (!setting)
        return fail(fault, FAULT_INVALID, "there is no setting '%.60s'", name);
    return set(settings, setting, value, fault);
}

bool settings_read_file(struct settings *settings, const char *path, struct fault *fault)
{
    struct text text;
    bool ok = text_open(&text, path, 1 << 20, fault);
    for (char *line; ok && (line = text_next_line(&text));)
        if (*text_without_remark(line))
            ok = read_line(settings, line, fault) || text_blame(&text, fault);
    text_close(&text);
    return ok;
}

static bool read_flags(struct settings *settings, int argc, char **argv, struct fault *fault)
{
    bool rebound = false;
    for (int i = 1; i < argc; i++) {
        const char *flag = strcmp(argv[i], "-h") == 0 ? "--help" : argv[i];
        const char *value = strchr(flag, '=');
        const struct setting *setting = strncmp(flag, "--", 2) == 0
                                            ? find(flag + 2, strcspn(flag + 2, "="), SETTING_COUNT)
                                            : NULL;
        if (!setting)
            return fail(fault, FAULT_INVALID, "unknown option '%s'", flag);
        if (!value && setting->argument && i + 1 == argc)
            return fail(fault, FAULT_INVALID, "%s needs %s", flag, setting->argument);
        value = value ? value + 1 : setting->argument ? argv[++i] : "yes";
        if (setting->type == BIND && !rebound)
            settings->bind_count = 0;
        rebound |= setting->type == BIND;
        if (!set(settings, setting, value, fault))
            return false;
    }
    return true;
}

/* The environment is how a user steers a private daemon, which has no flags of theirs. */
static bool read_environment(struct settings *settings, struct fault *fault)
{
    static const char *const variables[] = {"LENSD_DEVICE", "LENSD_THREADS", "LENSD_ISA"};
    for (size_t i = 0; i < sizeof variables / sizeof *variables; i++) {
        const char *value = getenv(variables[i]), *name = variables[i] + strlen("LENSD_");
        if (value && *value &&
            !set(settings, find(name, strlen(name), SETTING_COUNT), value, fault))
            return fail_within(fault, "%s", variables[i]);
    }
    return true;
}

bool settings_parse(struct settings *settings, int argc, char **argv, struct fault *fault)
{
    /* The flags are read twice: first to find the file, and then to override it. */
    struct settings first;
    settings_defaults(&first);
    settings_defaults(settings);
    return read_flags(&first, argc, argv, fault) && read_environment(settings, fault) &&
           (!first.config[0] || settings_read_file(settings, first.config, fault)) &&
           read_flags(settings, argc, argv, fault);
}

void settings_print_help(FILE *to)
{
    fputs("Usage: lensd [OPTION]...\n"
          "Serves lens-potential gradients and chi-squared over ZeroMQ.\n\nOptions:\n",
          to);
    for (int i = 0; i < SETTING_COUNT; i++) {
        char flag[64];
        snprintf(flag, sizeof flag, "--%s %s", table[i].name,
                 table[i].argument ? table[i].argument : "");
        fprintf(to, "  %-28s %s", flag, table[i].help);
        if (table[i].initial)
            fprintf(to, " (%s)", table[i].initial);
        fputc('\n', to);
    }
}
