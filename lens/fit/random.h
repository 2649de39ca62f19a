/* Random numbers that depend on a seed alone: SplitMix64 (Steele, Lea and Flood 2014). */
#ifndef LENS_FIT_RANDOM_H
#define LENS_FIT_RANDOM_H

#include "lens/portable.h"

#include <stdint.h>

struct fit_random {
    uint64_t state;
};

LENS_FN uint64_t fit_random_bits(struct fit_random *random)
{
    uint64_t bits = random->state += 0x9e3779b97f4a7c15U;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebU;
    return bits ^ bits >> 31;
}

/* Seeds that are close give streams that are not. */
LENS_FN struct fit_random fit_random_of(double seed)
{
    struct fit_random random = {(uint64_t)seed};
    random.state = fit_random_bits(&random);
    return random;
}

/* Between 0 and 1, and neither. */
LENS_FN double fit_uniform(struct fit_random *random)
{
    return ((double)(fit_random_bits(random) >> 12) + 0.5) / 4503599627370496.0;
}

LENS_FN double fit_normal(struct fit_random *random)
{
    double radius = sqrt(-2 * log(fit_uniform(random)));
    return radius * cos(2 * M_PI * fit_uniform(random));
}

#endif
