/* What the user sees: notes, JSON, and progress. */
#include "client/cli/cli.h"

#include "base/text.h"
#include "proto/protocol.h"

#include <limits.h>
#include <math.h>
#include <signal.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

static volatile sig_atomic_t caught;
static struct bar {
    const char *label;
    double started;
    int part, parts;
    double drawn; /* when; 0 if it is not on the screen */
} bar = {"", 0, 0, 1};

static void catch_signal(int number)
{
    caught = number;
}

void cli_catch_signals(void)
{
    struct sigaction action = {.sa_handler = catch_signal}, before;
    const int numbers[] = {SIGINT, SIGTERM, SIGHUP};
    for (size_t i = 0; i < sizeof numbers / sizeof *numbers; i++)
        if (numbers[i] != SIGHUP ||
            (sigaction(SIGHUP, NULL, &before) == 0 && before.sa_handler != SIG_IGN))
            sigaction(numbers[i], &action, NULL);
    signal(SIGXFSZ, SIG_IGN);
}

int cli_caught_signal(void)
{
    return caught;
}

bool cli_fail(struct cli *cli, const struct fault *fault)
{
    cli->error.code = fault->code;
    memcpy(cli->error.message, fault->message, sizeof cli->error.message);
    return false;
}

void cli_format_error(struct cli *cli, int code, const char *format, ...)
{
    struct fault fault = {code};
    va_list arguments;
    va_start(arguments, format);
    text_format_printable(fault.message, sizeof fault.message, format, arguments);
    va_end(arguments);
    cli_fail(cli, &fault);
}

void cli_note(const char *format, ...)
{
    char line[1400];
    va_list arguments;
    va_start(arguments, format);
    text_format_printable(line, sizeof line, format, arguments);
    va_end(arguments);
    cli_end_progress();
    fprintf(stderr, "lensctl: %s\n", line);
}

void cli_print_json(json_t *object)
{
    json_dumpf(object, stdout, 0);
    json_decref(object);
    putchar('\n');
}

json_t *cli_number(double value)
{
    return isfinite(value) ? json_real(value) : json_null();
}

json_t *cli_text(const char *text)
{
    char printable[PATH_MAX];
    text_printable(printable, sizeof printable, text, strlen(text));
    return json_string(printable);
}

void cli_print_study(const struct cli *cli, json_t *object)
{
    json_object_set_new(object, "compute_seconds", json_real(cli->report.compute_seconds));
    if (cli->options.bayes)
        json_object_set_new(object, "samples", json_integer(cli->study.sample_count));
    if (cli->options.json)
        cli_print_json(object);
    else
        json_decref(object);
}

void cli_print_map(const struct cli *cli, int nx, int ny)
{
    const struct options *options = &cli->options;
    const lensd_report *report = &cli->report;
    cli_end_progress();
    cli_print_study(cli,
                    json_pack("{so si si si ss ss sf}", "output", cli_text(options->output), "nx",
                              nx, "ny", ny, "halos", cli->parts->rows[LENSD_HALOS], "method",
                              proto_summation_names[report->method], "device", report->device,
                              "recomputed_fraction", report->recomputed_fraction));
    if (options->json)
        return;
    printf("Wrote %s: %d x %d pixels of %d halos, in %.3f s on %s", options->output, nx, ny,
           cli->parts->rows[LENSD_HALOS], report->compute_seconds, report->device);
    if (options->command == GRADIENT && !options->summation && options->precision == LENSD_MIXED)
        printf(", %.1f%% of them recomputed in double precision",
               100 * report->recomputed_fraction);
    puts(".");
}

void cli_label_progress(const char *label)
{
    bar = (struct bar){label, proto_now(), 0, 1};
}

void cli_progress_part(int index, int count)
{
    bar.part = index;
    bar.parts = count;
}

/* A short command draws none. */
int cli_show_progress(void *unused, double share)
{
    static const char full[] = "##############################";
    const int width = sizeof full - 1;
    double now = proto_now(), done = fmin((bar.part + share) / bar.parts, 1);
    (void)unused;
    if (done > 0 && now > fmax(bar.started + 0.3, bar.drawn + 0.1) && isatty(STDERR_FILENO)) {
        double left = (now - bar.started) * (1 - done) / done;
        fprintf(stderr, "\r%s [%-*.*s] %3.0f%%, %.0f %s left\033[K", bar.label, width,
                (int)(width * done), full, floor(100 * done), ceil(left < 120 ? left : left / 60),
                left < 120 ? "s" : "min");
        bar.drawn = now;
    }
    return caught;
}

void cli_end_progress(void)
{
    if (bar.drawn > 0)
        fputs("\r\033[K", stderr);
    bar.drawn = 0;
}

bool cli_wait(struct cli *cli, lensd_call *call, lensd_report *report)
{
    if (!call)
        return false;
    int code;
    while ((code = lensd_wait(call, 0.1, report, &cli->error)) == LENSD_PENDING && !caught)
        cli_show_progress(NULL, report ? report->progress : 0);
    cli_end_progress();
    lensd_end(call);
    return caught ? cli_refuse(cli, FAULT_CANCELLED, "interrupted") : code == LENSD_OK;
}
