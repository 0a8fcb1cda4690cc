/* A co-simulation step: integration from event to event. */

enum { MOST_STEPS = 10000000, CHATTER_EVENTS = 200 };
/* That many events within this share of a communication step would never end. */
static const double CHATTER_SPAN = 1e-6;

/* Resets of the states pile up if each comes sooner than the last, until their gaps have shrunk to this share. With
 * fewer than so many, the last gaps must have shrunk by about the same ratio. */
static const double PILE_SHARE = 1e-3, PILE_EVENTS = 6, PILE_LIKENESS = 3;
/* After so many steps of one communication step, the state that holds them short may be noise that cannot be measured. */
enum { STALLED_STEPS = 10000 };
enum { RESTLESS_STEPS = 20 }; /* in one communication step, after which crossings are taken to be trembling */

static void watch_resets(Instance *m) {
    Progress *p = &m->progress;
    const double now = m->values[SLOT_TIME], gap = now - p->reset_time;
    if (!p->states_were_reset || gap == 0) return;
    p->states_were_reset = false;
    p->reset_count = gap < p->reset_gap ? p->reset_count + 1 : 0;
    if (p->reset_count == 0) p->first_reset_gap = gap;
    const double ratio = gap / p->reset_gap, likeness = ratio / p->reset_ratio;
    const bool is_geometric = p->reset_count >= 2 && likeness < PILE_LIKENESS && likeness > 1 / PILE_LIKENESS;
    p->reset_time = now, p->reset_gap = gap, p->reset_ratio = ratio;
    if ((p->reset_count < PILE_EVENTS && !is_geometric) || !(gap < PILE_SHARE * p->first_reset_gap)) return;
    fail(m, "Events pile up at t = %.6g, as those of a bouncing ball do. They cannot all be found, so what follows is wrong "
            "unless the model comes to rest by itself", now);
    m->warn(m);
    p->first_reset_gap = 0;
}

static void start_slopes(Instance *m) {
    m->progress.slope_time = NAN;
    for (int i = 0; i < model.input_count; i++) {
        m->slope_origins[i] = m->values[SLOT_STATES + 2 * model.state_count + i];
        if (m->slopes[i] != 0) m->progress.slope_time = m->values[SLOT_TIME];
    }
}

/* The sum of a master's steps may miss an instant that it is meant to reach by its rounding errors. */
static double snapped(double end, double instant, double span) {
    return fabs(instant - end) <= larger(1e-9 * span, 100 * time_resolution(end)) ? instant : end;
}

/* Only RODAS tells which state holds its step short, so it takes the step before the scale is raised. */
static void relieve_stall(Instance *m, const Step *s, int steps) {
    if (steps == STALLED_STEPS - 1) change_method(m, METHOD_RODAS);
    if (steps == 0 && has_small_scale(m, s->worst_state)) raise_scale(m, s->worst_state, 10 * m->scales[s->worst_state]);
}

/* Where the next step must end at the latest. */
static double limit_of_step(Instance *m, double stop) {
    const double due = model.delay_count > 0 ? next_record(m) : INFINITY;
    const double limit = due >= stop ? stop : fmin(due, (m->values[SLOT_TIME] + stop) / 2); /* and no sliver is left */
    return model.guard_count > 0 ? fmin(limit, next_guard(m)) : limit;
}

typedef struct {
    double row;     /* the communication point, or an instant before it */
    double horizon; /* how far a step may go */
    bool passes_rows;
    int steps;
    int crossed; /* the event indicator at which the last move has ended, or -1 */
} Course;

/* Go on to the end of a step, or to the row or the first event within it. */
static bool move_on(Instance *m, Course *course) {
    const double from = m->values[SLOT_TIME];
    Step step;
    if (course->passes_rows) copy_vector(m->accepted_states, states_of(m));
    if (m->progress.solver.reach <= from) {
        const double limit = limit_of_step(m, course->horizon);
        if (limit - from <= time_resolution(limit)) {
            m->values[SLOT_TIME] = smaller(limit, course->row);
            invalidate(m);
            forget_steps(m);
            return true;
        }
        if (!take_step(m, course->row, limit, &step)) return false;
        if (step.end > course->row) keep_step(&step);
        if (model.state_count > 0) relieve_stall(m, &step, (course->steps + 1) % STALLED_STEPS);
    }
    const bool is_kept = m->progress.solver.reach > from;
    if (is_kept) step = kept_step(m);
    const double to = smaller(step.end, course->row);
    if (is_kept && !(to < step.end ? interpolate_row(&step, to) : evaluate_within(&step, to))) {
        course->passes_rows = false;
        return give_up_step(&step, from);
    }
    if (is_kept && to == step.end) m->progress.solver.row_wait *= 0.9;
    if (!is_watched()) return true;
    if (!stop_at_first_event(m, &step, from, to, course->passes_rows || !step.interpolant, &course->crossed)) return false;
    if (m->values[SLOT_TIME] < to) forget_steps(m); /* even if the crossing was noise, and has gone at a second look */
    return (model.delay_count == 0 || record_step(m, &step, from, m->values[SLOT_TIME], 0)) &&
           watch_constraints(m, &m->progress.step_size);
}

/* Before a value is set at a communication point. If the point was interpolated, its event has not begun yet. */
static void prepare_for_change(Instance *m, bool is_stepping) {
    take_event_back(m);
    m->progress.solver.is_undisturbed = false;
    if (is_stepping && m->progress.phase == PHASE_HELD && !m->progress.wants_event) enter_event(m);
}

/* Starts in PHASE_EVENT if an input has changed, so that the relations follow it. It stops where the model ends the run. */
static bool advance(Instance *m, double end) {
    const double span = end - m->values[SLOT_TIME];
    double burst_start = -INFINITY;
    int burst_events = 0;
    if (!accept_point(m) || !record_delays(m)) return false;
    m->progress.provisional = m->progress.wants_event = false;
    start_slopes(m);
    Course course = {.passes_rows = may_pass_rows(m)};
    while (m->values[SLOT_TIME] < end && !m->progress.terminated) {
        const double instant = model.instants.total > 0 ? next_instant(m) : INFINITY;
        end = snapped(end, instant, span);
        course.row = smaller(instant, end);
        /* Where relations keep crossing, a long step's interpolant may be what makes a stiff one tremble. */
        const bool goes_ahead = course.passes_rows && (m->progress.unrest < RESTLESS || course.steps < RESTLESS_STEPS);
        course.horizon = goes_ahead ? smaller(instant, horizon_after(m, end, span)) : course.row;
        course.crossed = -1;
        if (model.resets.total > 0) watch_resets(m);
        if (course.steps >= MOST_STEPS)
            return fail(m, "The solver is at t = %.9g after %d steps of one communication step", m->values[SLOT_TIME], course.steps);
        if (m->progress.phase != PHASE_HELD && model.constraint_count > 0 && !watch_constraints(m, &m->progress.step_size)) return false;
        set_phase(m, PHASE_HELD);
        if (!move_on(m, &course)) return false;
        course.steps++;
        const double now = m->values[SLOT_TIME];
        if (course.crossed >= 0 && model.state_count > 0) {
            if (now - burst_start > CHATTER_SPAN * span) {
                burst_start = now;
                burst_events = 0;
            }
            if (++burst_events > CHATTER_EVENTS) {
                fail(m, "The model chatters at t = %.9g: a relation switches back and forth without end", now);
                append_call_in(m, &model.indicators, course.crossed);
                return false;
            }
        }
        if (!record_delays(m)) return false;
        const bool has_event = course.crossed >= 0 || now == instant;
        if (has_event) forget_steps(m);
        m->progress.wants_event = m->hands_events_over && has_event && (now >= end || m->returns_early);
        if (m->progress.wants_event) return true;
        if (has_event || (now == end && !course.passes_rows)) enter_event(m);
        if (now >= end) return accept_for_now(m);
        const bool needs_no_look = !has_event && !is_watched() && !m->free_slot && m->progress.validity >= VALID_DERIVATIVES;
        if (!needs_no_look && !(accept_point(m) && record_delays(m))) return false;
    }
    return true;
}
