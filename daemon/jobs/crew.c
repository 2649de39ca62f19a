#include "daemon/jobs/crew.h"

#include "proto/protocol.h"

#include <math.h>
#include <time.h>

#define OVERRUN_SECONDS 0.15
/* A row at the limit of work takes about a tenth of this. */
#define LONGEST_ROW_SECONDS 600.0
enum { LOOK_NANOSECONDS = 40000000 };

void crew_init(struct crew *crew)
{
    pthread_condattr_t steady;
    pthread_condattr_init(&steady);
    pthread_condattr_setclock(&steady, CLOCK_MONOTONIC);
    for (int i = 0; i < CREW_SIZE; i++)
        pthread_cond_init(&crew->workers[i].wake, &steady);
    pthread_condattr_destroy(&steady);
}

void crew_destroy(struct crew *crew)
{
    for (int i = 0; i < CREW_SIZE; i++)
        pthread_cond_destroy(&crew->workers[i].wake);
}

int crew_in_charge(const struct crew *crew, double now)
{
    int index = 0;
    while (index + 1 < CREW_SIZE && crew->workers[index].started > 0 &&
           now > crew->workers[index].started + OVERRUN_SECONDS)
        index++;
    return index;
}

void crew_call(struct crew *crew)
{
    pthread_cond_signal(&crew->workers[crew_in_charge(crew, proto_now())].wake);
}

void crew_call_all(struct crew *crew)
{
    for (int i = 0; i < CREW_SIZE; i++)
        pthread_cond_signal(&crew->workers[i].wake);
}

void crew_begin(struct crew *crew, int index, bool on_rows)
{
    struct worker *own = &crew->workers[index];
    own->started = proto_now();
    own->on_rows = on_rows;
    own->slices++;
    if (index + 1 < CREW_SIZE && own[1].asleep)
        pthread_cond_signal(&own[1].wake);
}

void crew_end(struct crew *crew, int index)
{
    crew->workers[index].started = 0;
}

void crew_wait(struct crew *crew, int index, pthread_mutex_t *lock)
{
    struct worker *own = &crew->workers[index];
    struct timespec until;
    own->asleep = index == 0 || (own[-1].started == 0 && own[-1].slices == own->watched);
    own->watched = index ? own[-1].slices : 0;
    clock_gettime(CLOCK_MONOTONIC, &until);
    until.tv_sec += (until.tv_nsec + LOOK_NANOSECONDS) / 1000000000;
    until.tv_nsec = (until.tv_nsec + LOOK_NANOSECONDS) % 1000000000;
    if (own->asleep)
        pthread_cond_wait(&own->wake, lock);
    else
        pthread_cond_timedwait(&own->wake, lock, &until);
    own->asleep = false;
}

bool crew_is_stuck(const struct crew *crew, double now, double patience)
{
    for (const struct worker *worker = crew->workers; worker < crew->workers + CREW_SIZE; worker++)
        if (worker->started > 0 &&
            now > worker->started + fmax(patience, worker->on_rows ? LONGEST_ROW_SECONDS : 0))
            return true;
    return false;
}
