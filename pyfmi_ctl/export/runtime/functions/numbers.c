/* The operations on numbers that carry derivatives. The exporter defines ORDER before this text. */
#include "numbers.h"
#if ORDER == 1 && LANES == 4
#include "processor.h"
#endif

/* Through the parts of a mixed derivative. Those of the first order have none but themselves. */
#define NEXT_SUBSET(t, s) (ORDER == 1 ? 0 : (t - 1) & s)

/* A direction in which nothing moves stays so, even at an infinite derivative. */
static inline double times(double a, double b) {
    return a == 0 || b == 0 ? 0 : a * b;
}

static real careful_product(real a, real b) {
    real c = {{a.part[0] * b.part[0]}};
    for (int s = 1; s < PARTS; s++) {
        c.part[s] = times(a.part[0], b.part[s]);
        for (int t = s; t > 0; t = NEXT_SUBSET(t, s)) c.part[s] += times(a.part[t], b.part[s ^ t]);
    }
    return c;
}

static real careful_quotient(real a, real b) {
    a.part[0] /= b.part[0];
    for (int s = 1; s < PARTS; s++) {
        for (int t = s; t > 0; t = NEXT_SUBSET(t, s)) a.part[s] -= times(b.part[t], a.part[s ^ t]);
        if (a.part[s] != 0) a.part[s] /= b.part[0];
    }
    return a;
}

/* A number as the processor works on it best. Written part by part, it could not be read whole without a stall.
 * These products leave out the care of `times`, so after a NaN the careful ones must follow. */
#if ORDER == 1 && defined(__GNUC__)
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef struct {
    Pair low, high;
} Packed;

static inline Packed packed(const real *x) {
    return (Packed){*(const Pair *)x->part, *(const Pair *)(x->part + 2)};
}

static inline real unpacked(Packed x) {
    real whole;
    *(Pair *)whole.part = x.low, *(Pair *)(whole.part + 2) = x.high;
    return whole;
}

static inline Packed constant(double x) {
    return (Packed){{x, 0}, {0, 0}};
}

static inline int has_nan(Packed x) {
    return isunordered(x.low[0], x.low[1]) | isunordered(x.high[0], x.high[1]);
}

static inline Packed plus(Packed a, Packed b) {
    return (Packed){a.low + b.low, a.high + b.high};
}

static inline Packed minus(Packed a) {
    return (Packed){-a.low, -a.high};
}

static inline Packed scaled(Packed a, double factor) {
    return (Packed){a.low * factor, a.high * factor};
}

static inline Packed with_value(Packed a, double value) {
    return (Packed){{value, a.low[1]}, a.high};
}

static inline Packed product(Packed a, Packed b) {
    return plus(scaled(a, b.low[0]), scaled(with_value(b, 0), a.low[0]));
}

static inline Packed quotient(Packed a, Packed b) {
    const double value = a.low[0] / b.low[0];
    return with_value(scaled(plus(a, scaled(b, -value)), 1 / b.low[0]), value);
}
#else
typedef real Packed;
#define packed(x) (*(x))
#define unpacked(x) (x)
#define constant(x) ((real){{x}})
#define has_nan(x) 0
#define scaled(a, factor) careful_product(a, constant(factor))
#define product careful_product
#define quotient careful_quotient

static real plus(real a, real b) {
    for (int s = 0; s < PARTS; s++) a.part[s] += b.part[s];
    return a;
}

static real minus(real a) {
    for (int s = 0; s < PARTS; s++) a.part[s] = -a.part[s];
    return a;
}

static real with_value(real a, double value) {
    a.part[0] = value;
    return a;
}
#endif

real REAL(double x) {
    return unpacked(constant(x));
}

real r_add(real a, real b) {
    return unpacked(plus(packed(&a), packed(&b)));
}

real r_sub(real a, real b) {
    return unpacked(plus(packed(&a), minus(packed(&b))));
}

real r_neg(real a) {
    return unpacked(minus(packed(&a)));
}

real r_mul(real a, real b) {
    const Packed c = product(packed(&a), packed(&b));
    return has_nan(c) ? careful_product(a, b) : unpacked(c);
}

real r_div(real a, real b) {
    const Packed c = quotient(packed(&a), packed(&b));
    return has_nan(c) ? careful_quotient(a, b) : unpacked(c);
}

/* f(x), given f and its first three derivatives at the value of x. */
static inline real taylor(real x, double f0, double f1, double f2, double f3) {
    const Packed first = with_value(scaled(packed(&x), f1), f0);
    if (ORDER == 1 && !has_nan(first)) return unpacked(first);
    const double factors[] = {f1, f2 / 2, f3 / 6};
    real sum = {{f0}}, power;
    x.part[0] = 0;
    power = x;
    for (int k = 0; k < ORDER; k++) {
        for (int s = 1; s < PARTS; s++) sum.part[s] += times(factors[k], power.part[s]);
        if (k + 1 < ORDER) power = r_mul(power, x);
    }
    return sum;
}

#define UNARY(name, first, second, third)                                                                              \
    real r_##name(real a) {                                                                                  \
        const double x = VALUE(a), f = name(x), d = first;                                                             \
        return taylor(a, f, d, ORDER > 1 ? second : 0, ORDER > 2 ? third : 0);                                         \
    }

UNARY(sqrt, 0.5 / f, -0.5 * d / x, 0.75 * d / (x * x))
UNARY(exp, f, f, f)
UNARY(log, 1 / x, -d * d, 2 * d * d * d)
UNARY(log10, 1 / (x * log(10.0)), -d / x, 2 * d / (x * x))
UNARY(sin, cos(x), -f, -d)
UNARY(cos, -sin(x), -f, -d)
UNARY(tan, 1 + f * f, 2 * f * d, 2 * d * (1 + 3 * f * f))
UNARY(asin, 1 / sqrt(1 - x * x), x * pow(d, 3), (1 + 2 * x * x) * pow(d, 5))
UNARY(acos, -1 / sqrt(1 - x * x), x * pow(d, 3), (1 + 2 * x * x) * pow(d, 5))
UNARY(atan, 1 / (1 + x * x), -2 * x * d * d, (6 * x * x - 2) * pow(d, 3))
UNARY(sinh, cosh(x), f, d)
UNARY(cosh, sinh(x), f, d)
UNARY(tanh, 1 - f * f, -2 * f * d, 2 * d * (3 * f * f - 1))

/* x to the power of n - 1, given that of n. */
static double power_below(double x, double n, double power) {
    return fabs(power) > 1e-290 && fabs(power) < 1e290 ? power / x : pow(x, n - 1);
}

real r_pow(real a, real b) {
    const double x = VALUE(a), n = VALUE(b), f = quick_pow(x, n);
    if (!is_constant(b) && ORDER > 1) return taylor(r_mul(b, r_log(a)), f, f, f, f);
    real power = REAL(f);
    if (!is_constant(a))
        power = taylor(a, f, times(n, power_below(x, n, f)), ORDER > 1 ? times(n * (n - 1), pow(x, n - 2)) : 0,
                       ORDER > 2 ? times(n * (n - 1) * (n - 2), pow(x, n - 3)) : 0);
    for (int s = 1; s < PARTS; s++) {
        if (b.part[s] != 0) power.part[s] += times(times(f, log(x)), b.part[s]);
    }
    return power;
}

real r_atan2(real y, real x) {
    real angle = fabs(VALUE(x)) >= fabs(VALUE(y)) ? r_atan(r_div(y, x)) : r_neg(r_atan(r_div(x, y)));
    VALUE(angle) = atan2(VALUE(y), VALUE(x));
    return angle;
}

real r_abs(real a) {
    return VALUE(a) < 0 ? r_neg(a) : a;
}

/* A number of m->order + 1 directions as two of m->order: what it is, and its tangent in the last direction. */
real base_of(const Machine *m, real x) {
    for (int s = 1 << m->order; s < PARTS; s++) x.part[s] = 0;
    return x;
}

real tangent_of(const Machine *m, real x) {
    real tangent = {{0}};
    for (int s = 0; s < 1 << m->order; s++) tangent.part[s] = x.part[s + (1 << m->order)];
    return tangent;
}

real with_tangent(const Machine *m, real base, real tangent) {
    for (int s = 0; s < 1 << m->order; s++) base.part[s + (1 << m->order)] = tangent.part[s];
    return base;
}

/* The longest step along the tangent that is still right for a central difference. */
double difference_step(const Machine *m, real x, double step) {
    const double tangent = fabs(x.part[1 << m->order]);
    return tangent > 0 ? fmin(step, 1e-5 * (fabs(VALUE(x)) > 0 ? fabs(VALUE(x)) : 1) / tangent) : step;
}

/* An input, seeded in each direction that `by` names it for. */
real seeded(const double *inputs, const int *by, int input) {
    static const real directions[] = {{{[1] = 1}}, {{[2] = 1}}, {{[ORDER == 3 ? 4 : 3] = 1}}};
    Packed x = constant(inputs[input]);
    for (int k = 0; by[k] >= 0; k++) {
        if (by[k] == input) x = plus(x, packed(&directions[k]));
    }
    return unpacked(x);
}

/* `outputs` has `count` places for each direction of a first derivative. */
void put_output(const Machine *m, double *outputs, int count, const int *by, real x) {
    outputs[0] = x.part[(1 << m->order) - 1];
    for (int k = 1; ORDER == 1 && by[0] >= 0 && by[k] >= 0; k++) outputs[k * count] = x.part[1 + k];
}

enum { MULTIPLY_ADD, END, DIVIDE, POWER, FIRST_FUNCTION };

static real careful_step(const real *frame, const TapeStep *step) {
    static real (*const functions[])(real) = {r_sqrt, r_exp,  r_log,  r_log10, r_sin,  r_cos,  r_tan,
                                              r_asin, r_acos, r_atan, r_sinh,  r_cosh, r_tanh, r_abs};
    const real a = frame[step->a], b = frame[step->b];
    switch (step->operation) {
    case MULTIPLY_ADD: return r_add(r_add(r_mul(r_mul(a, b), REAL(step->scale)), frame[step->c]), REAL(step->offset));
    case DIVIDE: return r_div(a, b);
    case POWER: return r_pow(a, b);
    default: return functions[step->operation - FIRST_FUNCTION](a);
    }
}

#if ORDER == 1 && LANES == 4
/* With the same arithmetic as below, up to a step that is of another kind or gives a NaN. */
static WITH_LANES const TapeStep *run_in_lanes(real *frame, const TapeStep *step) {
    const Mask tangents = {0, -1, -1, -1};
    for (; step->operation == MULTIPLY_ADD; step++) {
        const double *a = frame[step->a].part, *b = frame[step->b].part;
        const Lanes ab = LANES_AT(a) * b[0] + (Lanes)((Mask)LANES_AT(b) & tangents) * a[0];
        const Lanes x = ab * step->scale + LANES_AT(frame[step->c].part) + (Lanes){step->offset};
        if (__builtin_ia32_movmskpd256((Lanes)(x != x))) break;
        LANES_AT(frame[step->target].part) = x;
    }
    LEAVE_LANES();
    return step;
}
#endif

void run_tape(real *frame, const TapeStep *step) {
    frame[-2] = REAL(1), frame[-1] = REAL(0);
    for (;; step++) {
#if ORDER == 1 && LANES == 4
        if (has_lanes) step = run_in_lanes(frame, step);
#endif
        if (step->operation == END) return;
        if (step->operation <= DIVIDE) {
            const Packed a = packed(frame + step->a), b = packed(frame + step->b), c = packed(frame + step->c);
            const Packed x = step->operation == DIVIDE ? quotient(a, b)
                                                       : plus(plus(scaled(product(a, b), step->scale), c), constant(step->offset));
            if (!has_nan(x)) {
                frame[step->target] = unpacked(x);
                continue;
            }
        }
        frame[step->target] = careful_step(frame, step);
    }
}
