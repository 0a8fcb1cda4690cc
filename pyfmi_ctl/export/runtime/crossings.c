/* Finding the first event or violated assertion within a step. */

/* A relation that changes and changes back within a step shows only at points inside it. Without states, nothing
 * shortens the step, so there are more. */
enum { INNER_CHECKS = 3, INNER_CHECKS_WITHOUT_STATES = 31 };
/* Each step with a crossing adds 1 to the unrest, and every step leaves this share of it. */
static const double CALMING = 0.95, RESTLESS = 3;
/* An event indicator is near 0 if it would get there within so many spans between points, at its present rate. */
static const double NEAR_CROSSING = 2;
/* One whose rate grows so many times from point to point may be at the foot of a pulse. */
static const double SUDDEN_RATE = 10;
/* Events that could each wait for less than this share of a step would creep, and hide that the model chatters. */
static const double LEAST_DELAY = 1e-3;
static const double TREMBLING = 0.1; /* of the tolerance */

static bool needs_attention(Instance *m) {
    return must_stop(m) || crossed_indicator(m) >= 0;
}

/* A flow that is 0 within the tolerance crosses 0 in every step. If the derivatives hardly care, as with the enthalpy
 * that it carries, the event can wait. Gives for how long. */
static double harmless_delay(Instance *m, const Step *s) {
    const double *slope = m->values + SLOT_STATES + model.state_count, time = m->values[SLOT_TIME];
    if (m->progress.unrest < RESTLESS || model.state_count == 0 || model.delay_count > 0 || must_stop(m)) return 0;
    /* Beyond a real crossing there may be a second one, and between the two a pulse. */
    compute(&model.indicators, m->values, m->outcomes);
    for (int i = 0; i < model.indicators.total; i++) {
        if (m->outcomes[i] < -TREMBLING * m->progress.tolerance) return 0;
    }
    memcpy(s->end_slope, slope, (size_t)model.state_count * sizeof(double));
    signal_phase(m, PHASE_TRIAL);
    bool harmless = evaluate_trial(m, time, VALID_ALL) && !must_stop(m);
    compute(&model.indicators, m->values, m->outcomes);
    for (int i = model.memoryless_indicators; i < model.indicators.total; i++)
        harmless = harmless && m->outcomes[i] > 0;
    double delay = harmless ? INFINITY : 0;
    for (int i = 0; i < model.state_count && harmless; i++) {
        if (slope[i] != s->end_slope[i]) delay = smaller(delay, 0.1 * allowed_error(s, i) / fabs(slope[i] - s->end_slope[i]));
    }
    signal_phase(m, PHASE_HELD);
    invalidate(m);
    return delay;
}

/* Locate the first zero crossing, by the Illinois method on the event indicators. Gives the time just past it, or one
 * that is at most `delay` later. */
static double locate_event(Instance *m, const Step *s, double before, double after, double delay) {
    const int count = model.indicators.total;
    double *early = m->bracket, *late = early + count, weight = 1, earlier_width = INFINITY;
    bool has_early = false, has_late = false, moved_late = false;
    for (int round = 0;; round++) {
        const double width = after - before, resolution = larger(larger(time_resolution(after), 1e-14 * (s->end - s->start)), delay);
        if (width <= resolution) return after;
        const bool lags = round % 4 == 3 && width > earlier_width / 8; /* as where an event indicator jumps */
        if (round % 4 == 3 && !lags) earlier_width = width;
        double share = INFINITY;
        for (int i = 0; has_early && has_late && !lags && i < count; i++) {
            if (late[i] <= 0 && early[i] > 0) share = fmin(share, early[i] / (early[i] - weight * late[i]));
        }
        const double least = resolution / 2;
        const double time = before + fmin(larger((share <= 1 ? share : 0.5) * width, least), width - least);
        const bool evaluated = evaluate_within(s, time), is_late = evaluated && needs_attention(m);
        if (evaluated) compute(&model.indicators, m->values, is_late ? late : early);
        weight = is_late != moved_late || !(share <= 1) ? 1 : is_late ? 2 * weight : weight / 2;
        moved_late = is_late;
        *(is_late ? &after : &before) = time;
        *(is_late ? &has_late : &has_early) = evaluated;
    }
}

/* Whether an event indicator is so near 0, for how fast it moves, that it may have been there since the last point.
 * Their present values are in m->outcomes, and become those of the last point. */
static bool may_hide_crossing(Instance *m, double span) {
    const int count = model.indicators.total;
    double *last = m->last_indicators, *rates = last + count;
    int32_t *known = &m->progress.solver.known_indicators;
    const double per_time = 1 / span;
    bool may = *known < 2, stirs = false;
    for (int i = 0; i < count; i++) {
        const double rate = fabs(m->outcomes[i] - last[i]) * per_time;
        may |= smaller(last[i], m->outcomes[i]) < NEAR_CROSSING * span * larger(rate, rates[i]);
        stirs |= rate > SUDDEN_RATE * rates[i] && rate * span > 1e-9 * m->outcomes[i];
        last[i] = m->outcomes[i], rates[i] = rate;
    }
    *known = *known == 2 && stirs ? 1 : *known + (*known < 2);
    return may || stirs;
}

/* Go back to just past the first event or violated assertion in a part of a step, if there is one. The values at its
 * end are in place. Where such parts are `dense`, as rows and the steps of BDF are, most need no look inside. */
static bool stop_at_first_event(Instance *m, const Step *s, double from, double to, bool dense, int *crossed) {
    double before = from, after = to;
    const bool stops = must_stop(m);
    *crossed = crossed_indicator(m);
    bool crosses = stops || *crossed >= 0;
    if (!crosses && (model.indicators.total == 0 || (dense && !may_hide_crossing(m, to - from)))) {
        m->progress.unrest *= CALMING;
        return true;
    }
    if (crosses || !dense) m->progress.solver.known_indicators = 0;
    double delay = crosses ? harmless_delay(m, s) : INFINITY;
    bool found = delay < to - from, is_soon = false;
    /* After a reset, a ball is a little below its floor. It may rise above that and fall again well before any check. */
    for (double share = 1e-8; from == m->progress.reset_time && share < 0.1 && !is_soon; share *= 100) {
        const double soon = from + share * (to - from);
        if (soon > from && evaluate_within(s, soon) && needs_attention(m)) after = soon, delay = 0, found = is_soon = true;
    }
    const int checks = is_soon ? 0 : model.state_count > 0 ? INNER_CHECKS : INNER_CHECKS_WITHOUT_STATES;
    for (int i = 1; i <= checks; i++) {
        const double time = from + (to - from) * i / (checks + 1);
        const bool has_crossed = evaluate_within(s, time) && needs_attention(m);
        crosses = crosses || has_crossed;
        const double own_delay = has_crossed ? harmless_delay(m, s) : INFINITY;
        if (own_delay < to - from) {
            after = time, delay = own_delay;
            found = true;
            break;
        }
        before = time;
    }
    if (!is_soon) m->progress.unrest = fmin(CALMING * m->progress.unrest + crosses, 2 * RESTLESS);
    if (!evaluate_within(s, found ? locate_event(m, s, before, after, delay > LEAST_DELAY * (to - from) ? delay : 0) : after)) return false;
    *crossed = crossed_indicator(m);
    return true;
}
