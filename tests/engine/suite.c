#include "engine/suite.h"

struct engine *engine;
int thinning = 1;

int run_suite(const char *name, struct engine *on_trial, const char *wanted)
{
    static const struct {
        const char *name;
        int (*run)(const char *name);
    } groups[] = {{"maps", test_maps},
                  {"mixed", test_mixed},
                  {"chi2", test_chi2},
                  {"nearest", test_nearest},
                  {"derivatives", test_derivatives},
                  {"constraints", test_constraints},
                  {"published", test_published}};
    engine = on_trial;
    print_message("=== %s\n", name);
    int failures = 0, ran = 0;
    for (int i = 0; i < COUNT(groups); i++)
        if (!wanted || strstr(wanted, groups[i].name)) {
            failures += groups[i].run(name);
            ran++;
        }
    failures += ran == 0;
    /* An engine that had lost its device would have passed on the CPU. */
    struct engine_report report;
    engine->ops->report(engine, &report);
    if (report.failed || report.fallbacks > 0)
        print_error("the CPU stood in: %s\n", report.description);
    engine_destroy(engine);
    return failures + (report.failed || report.fallbacks > 0);
}
