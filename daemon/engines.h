/* Chooses the daemon's engine. */
#ifndef DAEMON_ENGINES_H
#define DAEMON_ENGINES_H

#include "daemon/settings.h"
#include "lens/engine.h"

/* The settings must outlive it. NULL on failure. */
struct engine *engines_open(const struct settings *settings, struct fault *fault);

#endif
