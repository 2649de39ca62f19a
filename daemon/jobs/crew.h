/* The threads that compute, and which of them has a turn. The scheduler's lock guards it.
 *
 * A row of chi-squared cannot be interrupted, and may take many seconds. So whenever every thread
 * before it has overrun its slice, the next one serves the other clients. */
#ifndef DAEMON_JOBS_CREW_H
#define DAEMON_JOBS_CREW_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

enum { CREW_ENGINE, CREW_SIDE, CREW_SIZE = 12 };

struct crew {
    struct worker {
        pthread_cond_t wake;
        double started; /* its present slice; 0 if it has none */
        bool on_rows, asleep;
        uint64_t slices, watched; /* its own, and those of the one before it when it last looked */
    } workers[CREW_SIZE];
};

void crew_init(struct crew *crew);
void crew_destroy(struct crew *crew);

/* The first thread that has not overrun, or the last. */
int crew_in_charge(const struct crew *crew, double now);

/* Wakes that one, or all. */
void crew_call(struct crew *crew);
void crew_call_all(struct crew *crew);

void crew_begin(struct crew *crew, int index, bool on_rows);
void crew_end(struct crew *crew, int index);

/* Waits to be called, or for the thread before it to overrun. */
void crew_wait(struct crew *crew, int index, pthread_mutex_t *lock);

/* Whether a slice has lasted for longer than any should, given the patience for other work. */
bool crew_is_stuck(const struct crew *crew, double now, double patience);

#endif
