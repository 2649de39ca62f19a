/* Dual numbers: a value, and its derivative along one direction or several. A formula that is
 * compiled with them gives derivatives that are exact to rounding, in any precision.
 *
 * This folder is C++, for its operators alone. It is compiled for each instruction set and for
 * CUDA.
 */
#ifndef LENS_DUAL_DUAL_H
#define LENS_DUAL_DUAL_H

#include "lens/portable.h"

#ifdef __CUDACC__
#define DUAL_FN __forceinline__ __device__
#else
#define DUAL_FN inline __attribute__((always_inline))
#endif

#define DUAL_ASSIGNMENT(op)                                                                        \
    DUAL_FN dual &operator op##=(dual b)                                                           \
    {                                                                                              \
        return *this = *this op b;                                                                 \
    }

/* Each instruction set has its own copy of everything here, which must not be merged. */
namespace duals
{
namespace
{

/* V and T are each a scalar or a SIMD vector. */
template <typename V, typename T> struct dual {
    V value;
    T tangent;

    dual() = default;
    DUAL_FN dual(V v, T t) : value(v), tangent(t)
    {
    }
    DUAL_FN dual(V constant) : value(constant), tangent()
    {
    }

    friend DUAL_FN dual operator-(dual a)
    {
        return {-a.value, -a.tangent};
    }
    friend DUAL_FN dual operator+(dual a, dual b)
    {
        return {a.value + b.value, a.tangent + b.tangent};
    }
    friend DUAL_FN dual operator-(dual a, dual b)
    {
        return {a.value - b.value, a.tangent - b.tangent};
    }
    friend DUAL_FN dual operator*(dual a, dual b)
    {
        return {a.value * b.value, a.tangent * b.value + a.value * b.tangent};
    }
    friend DUAL_FN dual operator*(dual a, V b)
    {
        return {a.value * b, a.tangent * b};
    }
    friend DUAL_FN dual operator*(V a, dual b)
    {
        return b * a;
    }
    friend DUAL_FN dual operator/(dual a, dual b)
    {
        V inverse = 1 / b.value, quotient = a.value * inverse;
        return {quotient, (a.tangent - quotient * b.tangent) * inverse};
    }
    DUAL_ASSIGNMENT(+)
    DUAL_ASSIGNMENT(-)
    DUAL_ASSIGNMENT(*)
};

/* What only scalars can do. */
template <typename T> using scalar_dual = dual<double, T>;

#define DUAL_COMPARISON(op)                                                                        \
    template <typename T> DUAL_FN bool operator op(scalar_dual<T> a, scalar_dual<T> b)             \
    {                                                                                              \
        return a.value op b.value;                                                                 \
    }                                                                                              \
    template <typename T> DUAL_FN bool operator op(scalar_dual<T> a, double b)                     \
    {                                                                                              \
        return a.value op b;                                                                       \
    }

DUAL_COMPARISON(<)
DUAL_COMPARISON(<=)
DUAL_COMPARISON(>)
DUAL_COMPARISON(>=)
DUAL_COMPARISON(==)
DUAL_COMPARISON(!=)

/* `slope` may use the argument's value x, and the result's y. */
#define DUAL_FUNCTION(name, slope)                                                                 \
    template <typename T> DUAL_FN scalar_dual<T> name(scalar_dual<T> a)                            \
    {                                                                                              \
        double x = a.value, y = ::name(x);                                                         \
        return {y, a.tangent * (slope)};                                                           \
    }

DUAL_FUNCTION(fabs, x < 0 ? -1.0 : 1.0)
DUAL_FUNCTION(sqrt, y > 0 ? 0.5 / y : 0.0)
DUAL_FUNCTION(cbrt, y != 0 ? y / (3 * x) : 0.0)
DUAL_FUNCTION(exp, y)
DUAL_FUNCTION(log, 1 / x)
DUAL_FUNCTION(log1p, 1 / (1 + x))
DUAL_FUNCTION(atan, 1 / (1 + x * x))
DUAL_FUNCTION(sin, ::cos(x))
DUAL_FUNCTION(cos, -::sin(x))
DUAL_FUNCTION(sinh, ::cosh(x))
DUAL_FUNCTION(cosh, ::sinh(x))

template <typename T> DUAL_FN double lens_value(scalar_dual<T> a)
{
    return a.value;
}

template <typename T> DUAL_FN scalar_dual<T> lens_change(scalar_dual<T> a)
{
    return {0, a.tangent};
}

template <typename T> DUAL_FN bool lens_within(scalar_dual<T> a, double low, double high)
{
    return ::lens_within(a.value, low, high);
}

DUAL_FN bool lens_stays_at(scalar_dual<double> a, double constant)
{
    return a.value == constant && a.tangent == 0;
}

} // namespace
} // namespace duals

using duals::dual;

#endif
