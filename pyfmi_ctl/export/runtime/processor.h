/* Whether this processor can run what lanes.h has been compiled for. */
#include <stdbool.h>

#if LANES == 4
#include <cpuid.h>

static bool has_lanes; /* a fact of the machine, which is settled when the library is loaded */

/* The processor must have AVX2, and the system must keep the wide registers. */
__attribute__((constructor)) static void look_for_lanes(void) {
    unsigned a, b, c, d;
    if (__get_cpuid_max(0, NULL) < 7) return;
    __cpuid(1, a, b, c, d);
    if (!(c & bit_OSXSAVE) || !(c & bit_AVX)) return;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & 6) != 6) return;
    __cpuid_count(7, 0, a, b, c, d);
    has_lanes = b & bit_AVX2;
}
#else
static const bool has_lanes = LANES > 0;
#endif
