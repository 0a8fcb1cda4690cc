/* Vectors for the kernels that run several calls at once. Each lane gets just the operations of the plain kernel, so
 * the numbers are the same with them and without. Compile with -DLANES=0 to go without. */
#ifndef LANES_H
#define LANES_H

#if defined(LANES)
#elif defined(__x86_64__) && defined(__GNUC__) && (defined(__clang__) || !defined(_WIN32))
#define LANES 4 /* only if the processor turns out to have AVX2. GCC cannot align the stack for it on Windows */
#elif (defined(__x86_64__) || defined(__aarch64__)) && defined(__GNUC__)
#define LANES 2
#else
#define LANES 0
#endif

#if LANES == 4
#define WITH_LANES __attribute__((target("avx2")))
#define EACH_LANE(f) f(0), f(1), f(2), f(3)
#define LEAVE_LANES() __builtin_ia32_vzeroupper() /* or plain code would be slow after it */
#else
#define WITH_LANES
#define EACH_LANE(f) f(0), f(1)
#define LEAVE_LANES() (void)0
#endif

#if LANES
#define VECTOR_KERNEL(name) WITH_LANES KERNEL(name)
#define LANE_FUNCTION static inline WITH_LANES __attribute__((always_inline, unused))

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef long long Mask __attribute__((vector_size(8 * LANES)));
typedef double UnalignedLanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define LANES_AT(address) (*(UnalignedLanes *)(address))

/* There are at least 4 calls, and none reads another's result. So the last round may repeat some. */
#define FOR_LANES(i, count)                                                                                            \
    for (ptrdiff_t next = 0, last = count - LANES, i = 0; next < count; next += LANES, i = next < last ? next : last)

LANE_FUNCTION Lanes lanes_of(double x) {
#define SAME(k) x
    return (Lanes){EACH_LANE(SAME)};
#undef SAME
}

LANE_FUNCTION Lanes gather(const double *values, const int *slots, int width) {
#define READ(k) values[slots[k * width]]
    return (Lanes){EACH_LANE(READ)};
#undef READ
}

LANE_FUNCTION void scatter(double *values, const int *slots, int width, Lanes x) {
#define WRITE(k) values[slots[k * width]] = x[k]
    EACH_LANE(WRITE);
#undef WRITE
}

LANE_FUNCTION void spread(double *out, int width, Lanes x) {
#define WRITE(k) out[k * width] = x[k]
    EACH_LANE(WRITE);
#undef WRITE
}

LANE_FUNCTION Lanes lanes_if(Mask condition, Lanes then, Lanes otherwise) {
    return (Lanes)((condition & (Mask)then) | (~condition & (Mask)otherwise));
}

LANE_FUNCTION Lanes lanes_fabs(Lanes x) {
    return (Lanes)((Mask)x & ~(Mask)lanes_of(-0.0));
}

LANE_FUNCTION Lanes lanes_sqrt(Lanes x) {
#define ROOT(k) sqrt(x[k])
    return (Lanes){EACH_LANE(ROOT)};
#undef ROOT
}
#endif

#endif
