#include "engine/suite.h"

struct engine *engine;
int thinning = 1;

int run_suite(const char *name, struct engine *on_trial)
{
    engine = on_trial;
    print_message("=== %s\n", name);
    int failures = test_maps(name) + test_chi2(name) + test_nearest(name) + test_slopes(name) +
                   test_constraints(name) + test_published(name);
    /* An engine that had lost its device would have passed on the CPU. */
    struct engine_report report;
    engine->ops->report(engine, &report);
    if (report.failed)
        print_error("%s\n", report.description);
    engine_destroy(engine);
    return failures + report.failed;
}
