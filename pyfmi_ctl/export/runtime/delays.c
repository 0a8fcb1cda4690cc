/* Keeping the histories of delay() up to date. */

enum { MOST_HALVINGS = 20 };
/* An importer's solver starts afresh at each point that is asked of it. Its noise must not ask for ever more. */
static const double EXCHANGE_SLACK = 30;

static double signal_of(const Instance *m, int number) {
    return model.delays[number].signal_sign * m->values[model.delays[number].signal];
}

static bool record_with(Instance *m, double tolerance) {
    if (!evaluate(m, VALID_ALL)) return false;
    const double *v = m->values;
    for (int i = 0; i < model.delay_count; i++) {
        const Delay *d = &model.delays[i];
        if (!isfinite(v[d->signal])) return fail_not_finite(m, d->signal);
        if (!add_point(&m->histories[i], v[SLOT_TIME], signal_of(m, i), tolerance, d->time_sign * v[d->time],
                       d->longest_sign * v[d->longest]))
            return fail(m, "Out of memory");
    }
    return true;
}

/* At a point that the solution passes through: before an event there, and again after it. */
static bool record_delays(Instance *m) {
    return model.delay_count == 0 || record_with(m, m->progress.tolerance);
}

/* An importer's step cannot be looked into afterwards, so no spacing may be long enough to hide a corner. */
static bool record_for_importer(Instance *m) {
    if (model.delay_count == 0) return true;
    if (!record_with(m, EXCHANGE_SLACK * m->progress.tolerance)) return false;
    for (int i = 0; i < model.delay_count; i++) {
        const double longest = fabs(m->values[model.delays[i].longest]);
        m->histories[i].spacing = fmin(m->histories[i].spacing, longest * sqrt(sqrt(m->progress.tolerance)));
    }
    return true;
}

static bool is_interpolated_well(const Instance *m) {
    for (int i = 0; i < model.delay_count; i++) {
        const History *h = &m->histories[i];
        const double kept = read_history(m->values, i, 0, m->values[SLOT_TIME], h->points[h->count - 1].piece);
        if (!(fabs(kept - signal_of(m, i)) <= 0.1 * m->progress.tolerance * h->size)) return false;
    }
    return true;
}

/* Record a part of a step, in halves until the history is right in the middle. It ends with the values at `to`. */
static bool record_step(Instance *m, const Step *s, double from, double to, int halvings) {
    const double middle = from + (to - from) / 2;
    if (!evaluate_within(s, to) || !record_delays(m)) return false;
    if (halvings == MOST_HALVINGS || to - from < 1e3 * time_resolution(to)) return true;
    if (!evaluate_within(s, middle) || is_interpolated_well(m)) return evaluate_within(s, to);
    return record_step(m, s, from, middle, halvings + 1) && record_step(m, s, middle, to, halvings + 1);
}

/* When a history needs its next point. That also keeps every step shorter than the delays. */
static double next_record(const Instance *m) {
    double next = INFINITY;
    for (const History *h = m->histories; h != m->histories + model.delay_count; h++) {
        if (h->count == 0) continue;
        const double now = h->points[h->count - 1].time;
        next = fmin(next, now + fmax(h->spacing, 1024 * DBL_EPSILON * fabs(now)));
    }
    return next;
}
