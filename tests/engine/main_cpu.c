/* The suite on each instruction set that this processor has. */
#include "engine/suite.h"

int main(void)
{
    static const char *const names[] = {"baseline", "avx2", "avx512"};
    int failures = 0;
    for (int i = 0; i < COUNT(names); i++) {
        struct fault fault;
        struct engine *cpu = cpu_engine_new(2, names[i], &fault);
        must(cpu || i > 0, &fault);
        if (cpu)
            failures += run_suite(names[i], cpu);
        else
            print_message("=== %s is skipped: this processor lacks it\n", names[i]);
    }
    return failures > 0;
}
