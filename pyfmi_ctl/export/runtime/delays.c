/* Keeping the histories of delay() and spatialDistribution() up to date, and within the tolerance. */

enum { MOST_HALVINGS = 20 };
/* Where a step is checked and split. In its very middle, a symmetric or periodic signal would hide its error. */
static const double SPLIT = 0.4713;
/* Shares of the delay: the spacing after a jump, and the least and the greatest that error control may choose. */
static const double FIRST_SPACING = 1e-3, LEAST_SPACING = 1e-6, MOST_SPACING = 0.5;
/* A delay that changes may come to zero. The spacing then stays at this share of the longest delay. */
static const double SHORTEST_DELAY = 1e-3;
/* The finest detail of a profile, in tolerances. */
static const double PROFILE_BLUR = 1e-2;
/* A completed step of the importer's gives a point if the indicator is below this, since it would soon ask for one. */
static const double WORTH_A_POINT = 0.3;
/* An importer that starts its solver afresh for each point adds an error each time, which must not ask for ever more
 * points. Between points, the cubic is off by a 25th of this slack. */
static const double RESTART_SLACK = 100;
/* A signal that strays by this many times its slack at once has jumped. */
static const double JUMP_MISFIT = 100;

static double value_of(const Instance *m, SignedSlot variable) {
    return variable.sign * m->values[variable.slot];
}

/* The point that the present values would add. */
static Point present_point(const Instance *m, int number) {
    const Delay *d = &model.delays[number];
    const double time = m->values[SLOT_TIME];
    const double at = d->profile ? m->histories[number].gauge.direction * value_of(m, d->position) : time;
    return (Point){at, {value_of(m, d->input)}, 1, 0, time};
}

static bool fill_profile(const Instance *m, const Delay *d, History *h) {
    const double position = value_of(m, d->position);
    h->gauge.direction = 1;
    for (const SignedSlot *to = d->profile + 2 * d->profile_count - 2; to != d->profile; to -= 2) {
        const Point far = {position - value_of(m, to[0]), {value_of(m, to[1])}, 1, 0, -INFINITY};
        const Point near = {position - value_of(m, to[-2]), {value_of(m, to[-1])}, 1, 0, -INFINITY};
        if (!add_segment(h, far, near)) return false;
    }
    return true;
}

static bool prepare_profile(Instance *m, const Delay *d, History *h) {
    const double position = value_of(m, d->position), tolerance = m->progress.tolerance;
    if (!isfinite(position)) return fail_not_finite(m, d->position.slot);
    h->gauge.least = fmax(PROFILE_BLUR * tolerance, 1e3 * DBL_EPSILON * fmax(fabs(position), 1));
    if (h->count == 0 && !fill_profile(m, d, h)) return fail(m, "Out of memory");
    if (h->count == 0) return fail(m, "x = %g of spatialDistribution is too large (%s)", position, model.places[d->place]);
    const double travel = h->gauge.direction * position;
    if (last_point(h)->at - travel > sqrt(tolerance) + 10 * tolerance * fabs(travel))
        return fail(m, "At t = %.9g, x of spatialDistribution has %s although positiveVelocity is %s (%s)", m->values[SLOT_TIME],
                    h->gauge.direction > 0 ? "fallen" : "risen", h->gauge.direction > 0 ? "true" : "false", model.places[d->place]);
    if (value_of(m, d->direction) != h->gauge.direction) turn_round(h, travel);
    return true;
}

static double present_delay(const Instance *m, const Delay *d) {
    return fmax(value_of(m, d->time), SHORTEST_DELAY * value_of(m, d->longest));
}

static bool record_point(Instance *m, int number) {
    const Delay *d = &model.delays[number];
    History *h = &m->histories[number];
    if (!isfinite(m->values[d->input.slot])) return fail_not_finite(m, d->input.slot);
    if (h->is_cut) return h->gauge.latest = value_of(m, d->input), true;
    forget_after(h, m->values[SLOT_TIME]);
    h->gauge.tolerance = m->progress.tolerance;
    if (d->profile && !prepare_profile(m, d, h)) return false;
    const Point point = present_point(m, number);
    if (!d->profile)
        h->gauge.least = fmax(fmin(LEAST_SPACING, h->gauge.tolerance) * present_delay(m, d), 16 * resolution_at(h, point.at));
    /* The importer's search for the event indicator's root has closed in on a jump that makes no event of its own. */
    if (h->gauge.slack != 0 && fabs(point.at - h->gauge.foreseen) <= h->gauge.least &&
        h->gauge.foreseen > last_point(h)->at && misfit(h, point.at, point.taylor[0]) > JUMP_MISFIT * h->gauge.slack &&
        !add_point(h, (Point){point.at, {moved(*last_point(h), point.at).taylor[0]}, 1, 0, point.time}))
        return fail(m, "Out of memory");
    if (!add_point(h, point)) return fail(m, "Out of memory");
    h->gauge.latest = point.taylor[0];
    forget_before(h, point.at - 2 * (d->profile ? 1 : value_of(m, d->longest))); /* the last step may be looked at again */
    return true;
}

static double divided_difference(const Point *p, size_t count) {
    if (count == 1) return p->taylor[0];
    return (divided_difference(p + 1, count - 1) - divided_difference(p, count - 1)) / (p[count - 1].at - p->at);
}

/* From the error of the cubic, which the next divided difference tells. */
static double next_spacing(const History *h, double delay) {
    const Point *last = last_point(h);
    const double allowed = h->gauge.tolerance * h->gauge.size + DBL_MIN;
    double spacing = FIRST_SPACING * delay;
    if (h->count > 1 && last[-1].piece == last->piece) spacing = fmax(2 * (last->at - last[-1].at), h->gauge.spacing);
    if (h->count > STENCIL && last[-STENCIL].piece == last->piece)
        spacing = fmin(spacing, 0.7 * sqrt(sqrt(allowed / fabs(divided_difference(last - STENCIL, STENCIL + 1)))));
    return fmin(fmax(spacing, LEAST_SPACING * delay), MOST_SPACING * delay);
}

/* The time for half the pipe at the last speed. That spares most searches for the root of the event indicator. */
static double half_passage(const History *h) {
    const Point *last = last_point(h);
    const bool moves = h->count > 1 && last[-1].piece == last->piece && last[-1].time < last->time;
    return moves ? MOST_SPACING * (last->time - last[-1].time) / (last->at - last[-1].at) : INFINITY;
}

/* At a point that the solution passes through: before an event there, and again after it. */
static bool record_all(Instance *m, bool for_importer) {
    (void)read_history; /* a model without delays has no kernel that calls it */
    if (model.delay_count > 0 && !evaluate(m, VALID_ALL)) return false;
    for (int i = 0; i < model.delay_count; i++) {
        const Delay *d = &model.delays[i];
        History *h = &m->histories[i];
        const double now = m->values[SLOT_TIME];
        if (!record_point(m, i)) return false;
        if (d->profile) h->gauge.spacing = for_importer ? INFINITY : half_passage(h);
        else h->gauge.spacing = for_importer ? MOST_SPACING * present_delay(m, d) : next_spacing(h, present_delay(m, d));
        h->gauge.due = now + fmax(h->gauge.spacing, 1024 * DBL_EPSILON * fabs(now));
        h->gauge.anchor = present_point(m, i).at;
        if (for_importer && h->gauge.slack == 0) h->gauge.slack = 1, h->gauge.asked = -INFINITY;
    }
    return true;
}

/* When a history needs its next point. That also keeps every step shorter than the delays. */
static double next_record(const Instance *m) {
    double next = INFINITY;
    for (const History *h = m->histories; h != m->histories + model.delay_count; h++) {
        if (h->count > 0 && !h->is_cut) next = fmin(next, h->gauge.due);
    }
    return next;
}

/* Analysis needs the equations without the delays. Setting the Real with this value reference, which no variable has,
 * cuts them all: the output of each then keeps its value, can be set, and is a known in directional derivatives. */
static const unsigned CUT_REFERENCE = 4000000000u;

static bool cut_delays(Instance *m) {
    if (!evaluate(m, VALID_ALL)) return false;
    for (int i = 0; i < model.delay_count; i++) {
        m->histories[i].given = value_of(m, model.delays[i].output);
        m->histories[i].is_cut = true;
    }
    invalidate(m);
    return true;
}

/* The number of the cut delay whose output is in a slot, or -1. */
static int cut_delay_at(const Instance *m, int slot) {
    for (int i = 0; i < model.delay_count; i++) {
        if (m->histories[i].is_cut && model.delays[i].output.slot == slot) return i;
    }
    return -1;
}

/* Co-Simulation, where the FMU can look into the step that it has taken */

static inline bool record_delays(Instance *m) {
    return model.delay_count == 0 || record_all(m, false);
}

static bool is_interpolated_well(const Instance *m, int number, double from) {
    const History *h = &m->histories[number];
    const Point point = present_point(m, number), *before = last_point(h);
    while (before != h->points && before->time > from) before--;
    const bool stands_still = h->gauge.direction != 0 && last_point(h)->at - before->at <= blur_of(h);
    return stands_still || misfit(h, point.at, point.taylor[0]) <= 0.1;
}

/* Record a part of a step, in halves until the history is right in the middle. It ends with the values at `to`. */
static bool record_step(Instance *m, const Step *s, double from, double to, int halvings) {
    const double middle = from + SPLIT * (to - from);
    if (!evaluate_within(s, to) || !record_delays(m)) return false;
    const bool is_short = halvings == MOST_HALVINGS || to - from < 1e3 * time_resolution(to);
    const bool can_check = evaluate_within(s, middle);
    for (int i = 0; i < model.delay_count && can_check; i++) {
        if (is_interpolated_well(m, i, from)) continue;
        if (!is_short) return record_step(m, s, from, middle, halvings + 1) && record_step(m, s, middle, to, halvings + 1);
        straighten_end(&m->histories[i]);
    }
    return evaluate_within(s, to);
}

/* Model Exchange, where an event indicator has the importer look into its step */

static bool record_for_importer(Instance *m) {
    return record_all(m, true);
}

static void note_predictions(Instance *m) {
    for (int i = 0; i < model.delay_count; i++) {
        History *h = &m->histories[i];
        const Point point = present_point(m, i);
        if (misfit(h, point.at, point.taylor[0]) <= h->gauge.slack) h->gauge.foreseen = point.at;
    }
}

static bool record_completed_step(Instance *m) {
    for (int i = 0; i < model.delay_count; i++) {
        History *h = &m->histories[i];
        const Point point = present_point(m, i);
        const bool stands_still = h->gauge.direction != 0 && point.at - last_point(h)->at <= blur_of(h);
        const double indicator = prediction_indicator(h, point.at, point.taylor[0]);
        if ((stands_still || !(indicator >= WORTH_A_POINT)) && !record_point(m, i)) return false;
        if (indicator <= 0) h->gauge.asked = point.time, h->gauge.slack = 1;
        h->gauge.latest = point.taylor[0];
        if (h->gauge.direction != 0) invalidate(m);
    }
    return evaluate(m, VALID_ALL);
}

static bool record_before_event(Instance *m) {
    if (model.delay_count == 0) return true;
    if (!evaluate(m, VALID_ALL) || !record_completed_step(m)) return false;
    for (int i = 0; i < model.delay_count; i++) {
        Gauge *gauge = &m->histories[i].gauge;
        if (gauge->asked != m->values[SLOT_TIME] || model.state_count == 0) continue;
        gauge->slack = RESTART_SLACK;
        gauge->size = fmax(gauge->size, nominal_of(m->values, model.delays[i].input.slot)); /* as in the solver's error */
    }
    return record_for_importer(m);
}
