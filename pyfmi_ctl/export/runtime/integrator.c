/* The step size of RODAS, and the way past points where a model is not smooth, such as an empty tank or a shut valve. */

/* From the edge of a function's domain the stages may overshoot however short the step is. That is taken to be so
 * when a step fails at this share of the way to go, or of the time where little of the way is left. */
static const double STRAIGHT_STEP_SHARE = 1e-6, STRAIGHT_TIME_SHARE = 1e-9;
/* The share of its nominal value by which a variable is moved off 0 to give its equation a slope. */
static const double OFF_ZERO = 1e-10;
enum { EDGE_HALVINGS = 64 };

static void differentiate_step(Step *s) {
    matrix_differentiate(s->matrix, s->instance->values);
    matrix_drop_non_finite(s->matrix);
}

static void move_unknowns(const Step *s, double from, double to) {
    const System *system = s->matrix->system;
    for (const int *slot = system->unknowns; slot != system->unknowns + system->size; slot++) {
        double *value = &s->instance->values[*slot];
        const double nominal = nominal_of(s->instance->values, *slot);
        if (*value == from * nominal) *value = to * nominal;
    }
}

/* Whether the factors of a singular matrix serve. They do between closed valves, while the equations that they ignore
 * hold anyway. */
static bool may_ignore_equations(const Step *s) {
    const Matrix *matrix = s->matrix;
    bool keeps_states = true;
    for (int k = 0; k < matrix->system->size; k++)
        keeps_states = keeps_states && !(matrix->factors->inverse_pivots[k] == 0 && is_derivative(matrix->system->unknowns[k]));
    return s->instance->progress.has_free_unknown && !s->is_contradictory && keeps_states && matrix_has_gap(matrix);
}

static bool factor_step(Step *s, bool is_beside_zero) {
    const LuStatus status = matrix_factor(s->matrix, s->instance->values, 1 / (GAMMA * (s->end - s->start)));
    if (status == LU_SINGULAR && may_ignore_equations(s)) return true;
    if (status == LU_SINGULAR && !is_beside_zero) return false;
    if (status != LU_SINGULAR || model.most_relations == 0) return status == LU_DONE;
    return matrix_factor_nearby(s->matrix, s->instance->values) == LU_DONE;
}

/* An equation such as q*abs(q) = p has no slope at q = 0, so there the slope just beside it serves. */
static void differentiate_beside_zero(Step *s) {
    memcpy(s->instance->values + SLOT_STATES, s->origin, (size_t)model.state_count * sizeof(double));
    evaluate_trial(s->instance, s->start, VALID_DERIVATIVES);
    move_unknowns(s, 0, OFF_ZERO);
    differentiate_step(s);
    move_unknowns(s, OFF_ZERO, 0);
}

/* A huge slope that holds only at the step's origin, as that of sqrt(x) near 0, freezes a state and hides the error.
 * It shows in a last stage that the matrix damped and that left its own equation unsolved. Rounding errors do the
 * same to a state that is really stiff, but then a move by the tolerance outweighs what is left. */
static bool is_falsely_stiff(Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    const double scale = GAMMA * (s->end - s->start), *last = stage_of(s, RODAS_STAGES - 1);
    double *x = m->values + SLOT_STATES, *slope = x + n, *left = s->right;
    bool suspect = false, outweighed = true;
    for (int i = 0; i < n; i++) {
        const double rest = fabs(scale * slope[i] + GAMMA * earlier_stages(s, RODAS_STAGES - 1, i) - last[i]);
        const bool unsolved = rest > larger(10 * fabs(last[i]), 0.5 * scale * fabs(s->right[i]));
        left[i] = unsolved && rest > 1e-4 * allowed_error(s, i) ? rest / scale : 0;
        suspect = suspect || left[i] != 0;
    }
    if (!suspect) return false;
    memcpy(s->end_slope, slope, (size_t)n * sizeof(double));
    for (int i = 0; i < n; i++) x[i] += left[i] == 0 ? 0 : copysign(allowed_error(s, i), slope[i]);
    const bool evaluated = evaluate_trial(m, s->end, VALID_DERIVATIVES);
    for (int i = 0; i < n && evaluated; i++) outweighed = outweighed && fabs(slope[i] - s->end_slope[i]) >= left[i];
    memcpy(x, s->solution, (size_t)n * sizeof(double));
    return !evaluate_trial(m, s->end, needed_at_end(s)) || !outweighed;
}

static bool evaluate_with_state(const Step *s, int state, double value) {
    s->instance->values[SLOT_STATES + state] = value;
    return evaluate_trial(s->instance, s->end, VALID_DERIVATIVES);
}

/* Move a state as far towards `outside` as the model can be evaluated. True if it comes to rest there. */
static bool rest_at_edge(const Step *s, int state, double outside) {
    double inside = s->origin[state];
    /* Halving would not arrive at 0, where most edges are. */
    if ((inside > 0) != (outside > 0)) *(evaluate_with_state(s, state, 0) ? &inside : &outside) = 0;
    const double *rate = &s->instance->values[SLOT_STATES + model.state_count + state];
    for (int i = 0; i < EDGE_HALVINGS; i++) {
        const double middle = inside + (outside - inside) / 2;
        if (middle == inside || middle == outside) break;
        *(evaluate_with_state(s, state, middle) ? &inside : &outside) = middle;
    }
    return evaluate_with_state(s, state, inside) && *rate * copysign(1, s->slope[state]) <= 0;
}

/* A tank empties in a finite time, and any step that gets there goes too far. */
static bool stop_at_edges(const Step *s) {
    Instance *m = s->instance;
    memcpy(m->values + SLOT_STATES, s->origin, (size_t)model.state_count * sizeof(double));
    if (!evaluate_trial(m, s->end, VALID_DERIVATIVES)) return false;
    for (int i = 0; i < model.state_count; i++) {
        const double value = s->origin[i] + (s->end - s->start) * s->slope[i];
        if (value != s->origin[i] && !evaluate_with_state(s, i, value) && !rest_at_edge(s, i, value)) return false;
    }
    return evaluate_trial(m, s->end, VALID_ALL);
}

/* Where a loop's solution ends without an event, another may be far away. */
static bool evaluate_widely(const Step *s) {
    Instance *m = s->instance;
    const int phase = m->progress.phase;
    m->progress.phase = PHASE_SEARCH;
    const bool found = evaluate_trial(m, s->end, VALID_ALL);
    m->progress.phase = phase;
    return found;
}

static bool evaluate_straight_end(const Step *s) {
    char cause[MESSAGE_SIZE];
    if (evaluate_trial(s->instance, s->end, VALID_ALL) || evaluate_widely(s)) return true;
    strcpy(cause, s->instance->message);
    return stop_at_edges(s) || fail(s->instance, "%s", cause);
}

/* A step along the slope, which needs no Jacobian. As its order is low, it is held to a hundredth of the tolerance. */
static double attempt_straight_step(Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    const double h = s->end - s->start;
    for (int i = 0; i < n; i++) m->values[SLOT_STATES + i] = s->origin[i] + h * s->slope[i];
    restore_guesses(s);
    if (!evaluate_straight_end(s)) return INFINITY;
    for (int i = 0; i < n; i++) s->right[i] = 100 * h * (m->values[SLOT_STATES + n + i] - s->slope[i]) / 2;
    s->interpolant = &STRAIGHT_LINE;
    return judge_step(s, s->right);
}

/* A state that is nothing but rounding errors would stall the solver. So see what moving all states by their last digits
 * does to the rates, and allow each state that much over a longer step. */
static void allow_for_noise(const Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    for (int trial = 0; trial < 2; trial++) {
        for (int i = 0; i < n; i++) m->values[SLOT_STATES + i] = s->origin[i] * (1 + ((i * 7 + trial * 3) % 5 - 2) * 2 * DBL_EPSILON);
        if (!evaluate_trial(m, s->start * (1 + (trial + 1) * 2 * DBL_EPSILON), VALID_DERIVATIVES)) continue;
        for (int i = 0; i < n; i++) {
            const double noise = fabs(m->values[SLOT_STATES + n + i] - s->slope[i]);
            if (has_small_scale(m, i)) raise_scale(m, i, 100 * noise * (s->end - s->start) / m->progress.tolerance);
        }
    }
}

/* A valve that starts to open passes a flow by its slope, while the pressure behind it is still left open. That flow
 * would leak through another valve that is closed. After the shortest of steps the pressure has its equation. */
static bool step_off_singular_point(Step *s) {
    s->end = fmin(fmin(s->end, s->row), s->start + larger(1e-9 * (s->end - s->start), 64 * time_resolution(s->start)));
    s->instance->progress.opened_time = s->end;
    return attempt_straight_step(s) <= 1;
}

static bool fail_step(Step *s) {
    Instance *m = s->instance;
    char cause[MESSAGE_SIZE];
    strcpy(cause, m->message);
    fail(m, "The solver cannot go on from t = %.9g: ", s->start);
    if (cause[0]) append(m, "%s", cause);
    else append(m, "%s = %.6g changes too fast", model.names[SLOT_STATES + s->worst_state], s->origin[s->worst_state]);
    return false;
}

static bool take_step_without_states(Step *s) {
    s->interpolant = &STRAIGHT_LINE;
    return evaluate_trial(s->instance, s->end, VALID_ALL) || evaluate_widely(s);
}

/* One attempt, with no care for what may go wrong. All values are those of the origin. */
static bool try_rodas_step(Step *s, double h) {
    s->end = s->start + h;
    differentiate_step(s);
    return matrix_factor(s->matrix, s->instance->values, 1 / (GAMMA * (s->end - s->start))) == LU_DONE &&
           attempt_rodas_step(s) <= 1 && !is_falsely_stiff(s);
}

/* All values are those of the origin. */
static bool take_rodas_step(Step *s) {
    Instance *m = s->instance;
    differentiate_step(s);
    const double room = smaller(s->row, s->limit) - s->start;
    const double tiny = larger(STRAIGHT_STEP_SHARE * room, STRAIGHT_TIME_SHARE * fabs(s->start));
    double wanted = m->progress.step_size > 0 ? m->progress.step_size : 1e-3 * room, most_growth = 6;
    wanted = larger(wanted, 2 * time_resolution(s->start));
    for (bool straight = false, is_beside_zero = false;;) {
        s->end = end_of_step(s->start, wanted, s->limit);
        const double h = s->end - s->start;
        const bool is_factored = !straight && factor_step(s, is_beside_zero);
        double error = is_factored ? attempt_rodas_step(s) : INFINITY;
        if ((s->is_contradictory || !is_factored) && !straight && !is_beside_zero) {
            if (s->is_contradictory && s->start != m->progress.opened_time && step_off_singular_point(s)) return true;
            is_beside_zero = true;
            restore_guesses(s);
            differentiate_beside_zero(s);
            continue;
        }
        straight = !is_factored;
        if (error <= 1) straight = is_falsely_stiff(s);
        if ((straight || isinf(error)) && s->end > s->row) { /* the trouble may lie beyond, where the run will never be */
            s->limit = s->row, straight = false;
            restore_guesses(s);
            continue;
        }
        if (straight || (isinf(error) && h < tiny)) error = attempt_straight_step(s);
        const double growth = error > 0 ? 0.9 / sqrt(sqrt(error)) : INFINITY;
        if (error <= 1) {
            /* A step that the limit cut short is no reason to forget the longer one. */
            const double longest = larger(most_growth * h, wanted);
            m->progress.step_size = growth * h < longest ? growth * h : longest;
            return true;
        }
        /* A step mostly fails just after an input has jumped, where the error falls with about the square of it. */
        wanted = h * larger(0.9 / sqrt(error), 0.2);
        most_growth = 1;
        restore_guesses(s);
        if (isfinite(error) && has_small_scale(m, s->worst_state)) {
            allow_for_noise(s);
            restore_guesses(s);
            m->message[0] = 0;
        }
        /* Where a rate jumps without an event, the time is too coarse for a small scale. */
        const bool is_too_fine = wanted < 100 * time_resolution(s->start) && isfinite(error) && has_small_scale(m, s->worst_state);
        if (is_too_fine) raise_scale(m, s->worst_state, 10 * m->scales[s->worst_state]);
        if (is_too_fine) wanted = h;
        if (wanted < time_resolution(s->start)) return fail_step(s);
    }
}
