/* Compares an engine with the CPU's plainest kernels, on a small cluster of every profile. */
#ifndef GPU_SELF_TEST_H
#define GPU_SELF_TEST_H

#include "lens/engine.h"

/* `print`, unless it is NULL, receives a line for each comparison. */
bool self_test(struct engine *engine, void (*print)(const char *line), struct fault *fault);

/* Times the engine beside its CPU, and prints a line for each kind of work. */
bool self_time(struct engine *engine, void (*print)(const char *line), struct fault *fault);

#endif
