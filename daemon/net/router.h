/* Messages in and replies out of the ROUTER socket, without ever blocking. */
#ifndef DAEMON_NET_ROUTER_H
#define DAEMON_NET_ROUTER_H

#include "daemon/jobs/scheduler.h"
#include "daemon/net/auth.h"

/* NULL on failure. */
void *router_new(void *context, struct fault *fault);

/* Reads one message and answers or queues it. False if none was waiting. */
bool router_receive(void *socket, struct scheduler *scheduler, struct auth *auth);

/* Sends the scheduler's waiting replies. */
void router_flush(void *socket, struct scheduler *scheduler);

#endif
