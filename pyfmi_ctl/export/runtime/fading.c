/* States that have faded to nearly 0 without ever changing their sign, like a concentration that is washed out. The
 * error control no longer sees them. A long step would take them below 0, or spoil them for when they grow again. */

/* A state has faded below so many times its allowed error, and below this share of its scale. */
static const double FADED_ERRORS = 1e3, FADED_SHARE = 1e-2;
static const double FADED_FALL = 10;     /* it must have been so many times above that */
static const double FADED_CHANGE = 0.25; /* the share by which a step may change it */

#if LANES
/* It stops at the first block that has a faded state which moves too fast. */
static WITH_LANES size_t follow_peaks_lanes(const Step *s, double share, double step) {
    double *peaks = s->instance->peaks;
    const double *scales = s->instance->scales, *origin = s->origin, *slope = s->slope;
    size_t i = 0;
    EACH_BLOCK(i, LANES) {
        const Lanes x = LANES_AT(origin + i), peak = LANES_AT(peaks + i), size = lanes_fabs(x), faded = share * LANES_AT(scales + i);
        const Mask is_fast = (Mask)(FADED_CHANGE * size < step * lanes_fabs(LANES_AT(slope + i)));
        if (any_lane((Mask)(size < faded) & (Mask)(lanes_fabs(peak) > FADED_FALL * faded) & is_fast)) break;
        LANES_AT(peaks + i) = lanes_if((Mask)(x * peak < lanes_of(0)), lanes_of(NAN), lanes_if((Mask)(size > lanes_fabs(peak)), x, peak));
    }
    LEAVE_LANES();
    return i;
}
#endif

/* The longest step that the faded states allow, if it is shorter than the given one; else infinite. */
static double span_for_faded_states(const Step *s, double step) {
    Instance *m = s->instance;
    const double share = smaller(FADED_ERRORS * m->progress.tolerance, FADED_SHARE);
    double span = INFINITY;
    EACH_LEFT(i, follow_peaks_lanes(s, share, step)) {
        const double x = s->origin[i], size = fabs(x), faded = share * m->scales[i];
        const double peak = m->peaks[i] = x * m->peaks[i] < 0 ? NAN : size > fabs(m->peaks[i]) ? x : m->peaks[i];
        if (size < faded && x != 0 && fabs(peak) > FADED_FALL * faded && FADED_CHANGE * size < step * fabs(s->slope[i]))
            span = smaller(FADED_CHANGE * size / fabs(s->slope[i]), span);
    }
    return span;
}
