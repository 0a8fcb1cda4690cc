/* Dense output. While nothing is changed from outside, steps pass the communication points, and the states there are
 * interpolated. A change drops what is left of the step. */

/* How many communication steps a step may go ahead. More would save nothing, as each is evaluated anyway. */
static const double MOST_ROWS_AHEAD = 63;
static const double LEAST_QUIET_ROWS = 8; /* before a step goes ahead, if the time of the next change is not known */
/* With more steps than these between two points, a one-step method loses little by ending at each. */
static const double MOST_STEPS_IN_A_ROW = 4;
/* The interpolant may be off by about so many tolerances before it is refused. */
static const double DEFECT_SLACK = 10;
static const double LONGEST_ROW_WAIT = 64;

/* Called once for each communication step. */
static bool may_pass_rows(Instance *m) {
    Solver *solver = &m->progress.solver;
    const bool is_quiet = solver->is_undisturbed && isnan(m->progress.slope_time);
    if (!is_quiet) solver->last_quiet_rows = solver->quiet_rows;
    solver->quiet_rows = is_quiet ? solver->quiet_rows + 1 : 0;
    solver->is_undisturbed = isnan(m->progress.slope_time);
    if (!is_quiet || m->progress.phase != PHASE_HELD) forget_steps(m);
    if (solver->rows_to_wait > 0) return solver->rows_to_wait--, false;
    return is_quiet && is_long_run(m) && model.state_count > 0 && model.delay_count == 0;
}

/* How far a step may go. The stop time has no say, so that a longer run begins with the same numbers.
 *
 * Where a step is dropped, the run goes on from an interpolated point, and the errors of many such points would add up.
 * So no step passes the point at which a controller with a steady sample time would move again. */
static double horizon_after(const Instance *m, double row, double span) {
    const Solver *solver = &m->progress.solver;
    const double expected = solver->last_quiet_rows - solver->quiet_rows;
    const bool gains = solver->method == METHOD_BDF || m->progress.step_size > span / MOST_STEPS_IN_A_ROW;
    if (!gains || expected == 0 || (expected < 0 && solver->quiet_rows < LEAST_QUIET_ROWS)) return row;
    return row + (expected > 0 ? smaller(expected + 1e-9, MOST_ROWS_AHEAD) : MOST_ROWS_AHEAD) * span;
}

static void keep_step(const Step *s) {
    Solver *solver = &s->instance->progress.solver;
    if (s->interpolant) keep_as_polynomial(s);
    restore_guesses(s); /* the loops follow their solutions from row to row */
    solver->kept_start = s->start, solver->reach = s->end;
}

static Step kept_step(Instance *m) {
    Step s = step_between(m, m->progress.solver.kept_start, m->progress.solver.reach);
    s.origin = m->differences; /* for the sizes of the states */
    return s;
}

/* Whether the interpolant's rates agree with the model's, but for what errors within the tolerance would explain. */
static bool fits_model(const Step *s, const double *rates) {
    const Instance *m = s->instance;
    const double share = 4 * m->progress.tolerance / (s->end - s->start);
    double *defects = stage_of(s, 1);
    blend(defects, 1 / DEFECT_SLACK, derivatives_of(m), -1 / DEFECT_SLACK, rates);
    return stays_within(defects, m->sensitivities, share, states_of(m), m->scales);
}

/* Evaluate at a communication point within the step. The method has not looked there, so a pulse may have escaped it
 * that a step to this point would have found. False if so, or if the model cannot be evaluated. */
static bool interpolate_row(const Step *s, double row) {
    Instance *m = s->instance;
    double *rates = stage_of(s, 0);
    evaluate_polynomial(m, m->progress.solver.degree, row, states_of(m), rates);
    if (!evaluate_trial(m, row, VALID_ALL)) return false;
    if (fits_model(s, rates)) return true;
    Step probe = step_between(m, row, row);
    begin_step(&probe);
    measure_sensitivities(&probe);
    return return_to_origin(&probe) && evaluate(m, VALID_ALL) && fits_model(s, rates);
}

/* Go back to the last point that was accepted, and let the next steps end at the communication points. */
static bool give_up_step(const Step *s, double accepted) {
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    solver->rows_to_wait = solver->row_wait = smaller(2 * solver->row_wait + 1, LONGEST_ROW_WAIT);
    forget_steps(m);
    m->progress.step_size = (s->end - s->start) / 2;
    copy_vector(states_of(m), m->accepted_states);
    return evaluate_trial(m, accepted, VALID_ALL);
}
