/* The suite on one instruction set: test-engine-cpu ISA [THINNING [GROUPS]] */
#include "engine/suite.h"

#include <stdlib.h>

enum { SKIPPED = 77 };

int main(int argc, char **argv)
{
    struct fault fault;
    const char *isa = argc > 1 ? argv[1] : "auto";
    struct engine *cpu = cpu_engine_new(2, isa, &fault);
    must(cpu || strncmp(isa, "avx", 3) == 0, &fault);
    if (!cpu) {
        print_message("skipped: %s\n", fault.message);
        return SKIPPED;
    }
    thinning = argc > 2 ? (int)strtol(argv[2], NULL, 10) : 1;
    return run_suite(isa, cpu, argc > 3 ? argv[3] : NULL) > 0;
}
