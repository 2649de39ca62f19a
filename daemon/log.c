#include "daemon/log.h"

#include "base/text.h"
#include "proto/protocol.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum { LINES_A_PERIOD = 10, PERIOD_SECONDS = 5 };

static int least_urgent = LOG_INFO;

void log_set_level(int level)
{
    least_urgent = level;
}

static void write_line(int level, const char *format, va_list arguments)
{
    if (level > least_urgent)
        return;
    char line[1400];
    text_format_printable(line, sizeof line, format, arguments);
    if (getenv("JOURNAL_STREAM"))
        fprintf(stderr, "<%d>%s\n", level, line);
    else
        fprintf(stderr, "lensd: %s%s\n", level == LOG_WARNING ? "warning: " : "", line);
}

void log_line(int level, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    write_line(level, format, arguments);
    va_end(arguments);
}

void log_limited(int level, const char *format, ...)
{
    static double period_end;
    static long lines;
    if (proto_now() > period_end) {
        if (lines > LINES_A_PERIOD)
            log_line(LOG_INFO, "%ld more lines about clients were left out",
                     lines - LINES_A_PERIOD);
        period_end = proto_now() + PERIOD_SECONDS;
        lines = 0;
    }
    if (++lines > LINES_A_PERIOD)
        return;
    va_list arguments;
    va_start(arguments, format);
    write_line(level, format, arguments);
    va_end(arguments);
}
