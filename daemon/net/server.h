/* The socket loop. It never waits for the engine or for a client. */
#ifndef DAEMON_NET_SERVER_H
#define DAEMON_NET_SERVER_H

#include "daemon/settings.h"
#include "lens/engine.h"

/* Blocks the signals that the loop reads. Call it before any thread starts. */
void server_block_signals(void);

/* Serves until told to stop. The calling thread becomes the engine's. */
bool server_run(const struct settings *settings, struct engine *engine, struct fault *fault);

#endif
