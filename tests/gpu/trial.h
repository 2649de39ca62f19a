/* What the stand-in's own tests share: a small cluster, and requests that are held to the CPU's. */
#ifndef TESTS_GPU_TRIAL_H
#define TESTS_GPU_TRIAL_H

#include "support/check.h"

#include "cpu/cpu_engine.h"
#include "gpu/device.h"
#include "standin.h"
#include "support/scene.h"

extern struct fault fault;
extern struct engine *cpu;
extern struct scene scene;

/* For cmocka: before all tests, and before each. */
int make_scene(void **state);
int reset(void **state);

struct engine *open_gpu(double offload, size_t memory_budget);
struct engine_report report_of(const struct engine *engine);
struct lens_map small_map(int precision);
double map_error(struct engine *gpu, struct lens_map map);
bool rows_agree(struct engine *gpu, int method, int rows);
int count_hits(struct engine *engine);
bool answers_are_right(struct engine *gpu);

#endif
