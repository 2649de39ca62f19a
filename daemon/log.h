/* One line a message, on standard error, with a priority that the journal understands. */
#ifndef DAEMON_LOG_H
#define DAEMON_LOG_H

#include <syslog.h>

/* Call before any thread starts. Less urgent messages than `level` are dropped. */
void log_set_level(int level);

void log_line(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* For what a client can provoke: at most a few lines a second. From the socket loop only. */
void log_limited(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));

#endif
