#include "ptx/machine.h"

#include <string.h>

enum { MOST_ENTRIES = 48 };

_Alignas(16) __thread char ptx_shared[48 << 10];
__thread unsigned ptx_carry;

static struct {
    void (*entry)(char *);
    const char *name, *space;
} entries[MOST_ENTRIES];
static int entry_count;

static void invoke(void (*function)(void), const void *argument)
{
    ((void (*)(char *))function)((char *)argument);
}

static void substitute(struct standin_kernel *kernel)
{
    int i = 0;
    while (i < entry_count && (strcmp(entries[i].name, kernel->name) != 0 ||
                               !strstr(kernel->caller, entries[i].space)))
        i++;
    standin_require(i < entry_count, "a kernel is not in the PTX");
    kernel->function = (void (*)(void))entries[i].entry;
    kernel->invoke = invoke;
}

void ptx_register(void (*entry)(char *), const char *name, const char *space)
{
    standin_require(entry_count < MOST_ENTRIES, "too many kernels");
    entries[entry_count].entry = entry;
    entries[entry_count].name = name;
    entries[entry_count++].space = space;
    standin.substitute = substitute;
}

static int error_of(uint64_t bits, int ulps)
{
    return (int)((bits * 0x9e3779b97f4a7c15U >> 40) % (2 * ulps + 1)) - ulps;
}

float ptx_blur_f32(float exact, int ulps)
{
    return isnormal(exact) ? f32_of_bits(bits_of_f32(exact) + error_of(bits_of_f32(exact), ulps))
                           : exact;
}

double ptx_blur_f64(double exact, int ulps)
{
    return isnormal(exact) ? f64_of_bits(bits_of_f64(exact) + error_of(bits_of_f64(exact), ulps))
                           : exact;
}

int64_t ptx_saturate(double value, int64_t most)
{
    return isnan(value)            ? 0
           : value >= (double)most ? most
           : value < -(double)most ? -most - 1
                                   : (int64_t)value;
}

uint32_t ptx_permute(uint32_t low, uint32_t high, uint32_t selector)
{
    uint64_t bytes = low | (uint64_t)high << 32;
    uint32_t result = 0;
    standin_require(!(selector & 0x8888), "prmt with sign replication");
    for (int i = 0; i < 4; i++)
        result |= (uint32_t)(bytes >> 8 * (selector >> 4 * i & 7) & 0xff) << 8 * i;
    return result;
}

uint32_t ptx_ballot(bool predicate)
{
    const uint64_t *all = standin_exchange(predicate);
    uint32_t lanes = 0;
    for (int lane = 0; lane < 32; lane++)
        lanes |= (uint32_t)all[lane] << lane;
    return lanes;
}
