/* What the user sees: notes, JSON, and progress. */
#include "client/cli/cli.h"

#include "base/text.h"

#include <limits.h>
#include <math.h>
#include <signal.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

static volatile sig_atomic_t caught;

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

void cli_note(const char *format, ...)
{
    char line[1400];
    va_list arguments;
    va_start(arguments, format);
    text_format_printable(line, sizeof line, format, arguments);
    va_end(arguments);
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

static void draw_progress(double progress)
{
    static const char full[] = "########################################";
    const int width = sizeof full - 1;
    fprintf(stderr, "\r[%-*.*s] %3.0f%%", width, (int)(width * progress), full, 100 * progress);
}

bool cli_wait(struct cli *cli, lensd_call *call, lensd_report *report)
{
    if (!call)
        return false;
    bool terminal = isatty(STDERR_FILENO), drawn = false;
    int code;
    while ((code = lensd_wait(call, 0.1, report, &cli->error)) == LENSD_PENDING && !caught)
        if (terminal && report && report->progress > 0) {
            draw_progress(report->progress);
            drawn = true;
        }
    if (drawn)
        fputs("\r\033[K", stderr);
    lensd_end(call);
    return caught ? cli_fail(cli, &(struct fault){FAULT_CANCELLED, "interrupted"})
                  : code == LENSD_OK;
}
