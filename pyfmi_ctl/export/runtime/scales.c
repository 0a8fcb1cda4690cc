/* A state without a nominal value is measured against the most that it has been, but at most against 1. */

static const double FIRST_SCALE = 1e-6; /* of a state that starts at 0 */

static inline double scale_of(const Instance *m, int state) {
    return m->scales[state] == 0 ? nominal_of(m->values, SLOT_STATES + state) : m->scales[state];
}

static inline bool has_small_scale(const Instance *m, int state) {
    return !model.has_nominal[state] && m->scales[state] > 0 && m->scales[state] < 1;
}

static void raise_scale(Instance *m, int state, double size) {
    m->scales[state] = fmin(larger(size, m->scales[state]), 1);
}

static void start_scales(Instance *m) {
    for (int i = 0; i < model.state_count; i++) {
        const double size = fabs(m->values[SLOT_STATES + i]);
        m->scales[i] = model.has_nominal[i] ? nominal_of(m->values, SLOT_STATES + i) : size == 0 ? FIRST_SCALE : fmin(size, 1);
    }
}

static inline void follow_scales(Instance *m) {
    const double *states = m->values + SLOT_STATES, *scales = m->scales;
    EACH_LEFT(i, bounded_lanes(states, scales)) {
        if (scales[i] < 1 && fabs(states[i]) > scales[i] && has_small_scale(m, (int)i)) raise_scale(m, (int)i, fabs(states[i]));
    }
}
