/* cmocka, and assertions on doubles and text. */
#ifndef TESTS_SUPPORT_CHECK_H
#define TESTS_SUPPORT_CHECK_H

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

/* The product has a fail() of its own, and tests use check(). */
#undef fail

#define check(condition, ...)                                                                      \
    ((condition)                                                                                   \
         ? (void)0                                                                                 \
         : (print_error(__VA_ARGS__), print_error("\n"), check_failed(__FILE__, __LINE__)))

static inline _Noreturn void check_failed(const char *file, int line)
{
    _fail(file, line);
    __builtin_trap();
}

/* All of these fail on a NaN. */
static inline void check_range(double value, double low, double high, const char *text,
                               const char *file, int line)
{
    if (value >= low && value <= high)
        return;
    print_error("%s is %.15g, outside %.15g to %.15g\n", text, value, low, high);
    check_failed(file, line);
}

#define assert_between(value, low, high) check_range(value, low, high, #value, __FILE__, __LINE__)
#define assert_at_most(value, limit) assert_between(value, -INFINITY, limit)
#define assert_at_least(value, limit) assert_between(value, limit, INFINITY)
#define assert_near(value, expected, tolerance)                                                    \
    assert_between(value, (expected) - (tolerance), (expected) + (tolerance))
#define assert_contains(text, part)                                                                \
    check(strstr(text, part), "'%s' does not contain '%s'", text, part)

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))
#define TEST(name) static void name(__attribute__((unused)) void **state)

#endif
