/* The type `real`. With ORDER 0 it is a double. Otherwise it also carries mixed derivatives in ORDER directions:
 * part s is the derivative in those directions whose bits are set in s. With ORDER 1, it carries first
 * derivatives in several directions. The same functions compile for all. */
#include "machine.h"

#if ORDER == 0

typedef double real;
#define REAL(x) ((double)(x))
#define VALUE(x) (x)
#define r_add(a, b) ((a) + (b))
#define r_sub(a, b) ((a) - (b))
#define r_mul(a, b) ((a) * (b))
#define r_div(a, b) ((a) / (b))
#define r_neg(a) (-(a))
#define r_pow quick_pow
#define r_sqrt sqrt
#define r_exp exp
#define r_log log
#define r_log10 log10
#define r_sin sin
#define r_cos cos
#define r_tan tan
#define r_asin asin
#define r_acos acos
#define r_atan atan
#define r_atan2 atan2
#define r_sinh sinh
#define r_cosh cosh
#define r_tanh tanh
#define r_abs fabs

#else

enum { PARTS = ORDER == 1 ? 1 + DIRECTIONS : 1 << ORDER };
typedef struct {
    double part[PARTS];
} real;
#define VALUE(x) ((x).part[0])

static inline int is_constant(real x) {
    for (int s = 1; s < PARTS; s++) {
        if (x.part[s] != 0) return 0;
    }
    return 1;
}

real REAL(double x);
real r_add(real, real), r_sub(real, real), r_mul(real, real), r_div(real, real), r_pow(real, real), r_atan2(real, real);
real r_neg(real), r_abs(real), r_sqrt(real), r_exp(real), r_log(real), r_log10(real), r_sin(real), r_cos(real), r_tan(real);
real r_asin(real), r_acos(real), r_atan(real), r_sinh(real), r_cosh(real), r_tanh(real);
real base_of(const Machine *m, real x);
real tangent_of(const Machine *m, real x);
real with_tangent(const Machine *m, real base, real tangent);
double difference_step(const Machine *m, real x, double step);
real seeded(const double *inputs, const int *by, int input);
void put_output(const Machine *m, double *outputs, int count, const int *by, real x);

/* Most steps assign a * b * scale + c + offset. Being all alike, they leave the processor no jump to foresee.
 * The operands are variables of the frame. Two places before its first hold 1 and 0. */
typedef struct {
    int operation, target, a, b, c;
    double scale, offset;
} TapeStep;

#if ORDER == 1 && LANES == 4
#define FRAME __attribute__((aligned(32))) real
#else
#define FRAME real
#endif

void run_tape(real *frame, const TapeStep *step);

#endif

/* Unlike fmin and fmax, these pass a NaN on. */
static inline real r_min(real a, real b) {
    return VALUE(a) < VALUE(b) || isnan(VALUE(a)) ? a : b;
}

static inline real r_max(real a, real b) {
    return VALUE(a) > VALUE(b) || isnan(VALUE(a)) ? a : b;
}

static inline double sign_of(double x) {
    return x > 0 ? 1 : x < 0 ? -1 : x;
}
