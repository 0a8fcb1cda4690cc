/* Algebraic loops, by Newton's method with the affine-invariant damping of Deuflhard (2004). */

static const double NEWTON_TOLERANCE = 1e-11;
/* A correction this small is not worth another pass through the inner equations. */
static const double NEWTON_ACCURACY = 2e-14;
/* The tolerance is relative even for an unknown this far below its nominal value, such as that of a pH of 11. */
static const double NEWTON_LEAST_SHARE = 1e-12;
/* A step this small that brings no progress has met the rounding errors of the equations. */
static const double NEWTON_NOISE = 1e-8;
/* A matrix serves while each correction is at most this share of the last. */
static const double NEWTON_QUICK = 0.03;
/* Over this share of the unknowns the equations are straight, so a shorter step would do no better. */
static const double NEWTON_STRAIGHT = 1e-6;
static const double NEWTON_LEAST_DAMPING = 1e-7;
static const double NEWTON_LONG_STEP = 100;
/* An unknown is beyond its min or max if it is so by more than this share of its size. */
static const double LIMIT_SLACK = 1e-6;
enum { NEWTON_ITERATIONS = 150, NEWTON_CORRECTIONS = 3 };

typedef struct {
    Instance *instance;
    const Loop *loop;
    Matrix *matrix;
    int size;         /* of the torn unknowns */
    double *residual; /* by row */
    double *step, *correction, *origin; /* by column */
    double *stretches; /* by torn unknown */
    bool switches;    /* whether the loop has relations that depend on its unknowns */
    bool regularises; /* whether a singular matrix is replaced by one nearby */
    bool singular;
    bool is_factored; /* whether the matrix has been, in this solution */
} Newton;

static int torn_slot(const Newton *s, int i) {
    return s->loop->system->unknowns[s->loop->torn[i]];
}

static double torn_nominal(const Newton *s, int i) {
    return nominal_of(s->instance->values, torn_slot(s, i));
}

static double lower_limit(const Loop *loop, const double *values, int i) {
    const int slot = loop->moving_limits ? loop->moving_limits[2 * i] : 0;
    return slot && values[slot] > loop->lower[i] ? values[slot] : loop->lower[i];
}

static double upper_limit(const Loop *loop, const double *values, int i) {
    const int slot = loop->moving_limits ? loop->moving_limits[2 * i + 1] : 0;
    return slot && values[slot] < loop->upper[i] ? values[slot] : loop->upper[i];
}

static bool newton_residuals(Newton *s) {
    double *values = s->instance->values, *found = s->correction;
    assign(&s->loop->inner, values);
    compute(&s->loop->residuals, values, found);
    memset(s->residual, 0, (size_t)s->loop->system->size * sizeof(double));
    for (int i = 0; i < s->size; i++) {
        if (!isfinite(found[i])) {
            if (blame_assignment(s->instance, &s->loop->inner)) return false;
            fail(s->instance, "An equation has no finite value");
            append_call_in(s->instance, &s->loop->residuals, i);
            return false;
        }
        s->residual[s->loop->rows[i]] = found[i];
    }
    return true;
}

static bool newton_is_exact(const Newton *s) {
    for (int i = 0; i < s->size; i++) {
        if (s->residual[s->loop->rows[i]] != 0) return false;
    }
    return true;
}

/* The length of a step, relative to each unknown but at least to a share of its nominal value. */
static double newton_norm(const Newton *s, const double *step, double share) {
    double sum = 0;
    for (int i = 0; i < s->size; i++) {
        const int column = s->loop->torn[i];
        const double relative = step[column] / larger(fabs(s->origin[column]), share * torn_nominal(s, i));
        sum += relative * relative;
    }
    return sqrt(sum / s->size);
}

/* A step past a bound stops just short of it, since a bound of 0 is often a pole. */
static void newton_place(Newton *s, int i, double from, double value) {
    const double lower = lower_limit(s->loop, s->instance->values, i), upper = upper_limit(s->loop, s->instance->values, i);
    if (!s->loop->linear && value < lower) value = lower + 0.01 * larger(from - lower, 0);
    if (!s->loop->linear && value > upper) value = upper - 0.01 * larger(upper - from, 0);
    s->instance->values[torn_slot(s, i)] = value;
}

static void newton_mark_origin(Newton *s) {
    for (int i = 0; i < s->size; i++) s->origin[s->loop->torn[i]] = s->instance->values[torn_slot(s, i)];
}

static void newton_move(Newton *s, const double *step, double damping) {
    for (int i = 0; i < s->size; i++) {
        const int column = s->loop->torn[i];
        newton_place(s, i, s->origin[column], s->origin[column] - damping * step[column]);
    }
}

static bool newton_finish(Newton *s, const double *step) {
    newton_mark_origin(s);
    newton_move(s, step, 1);
    assign(&s->loop->inner, s->instance->values);
    return true;
}

static bool newton_fail(Newton *s, const char *what) {
    Instance *m = s->instance;
    fail(m, "The equations for");
    for (int i = 0; i < s->size && i < 4; i++) append(m, "%s %s", i ? "," : "", model.names[torn_slot(s, i)]);
    if (s->size > 4) append(m, " and %d more", s->size - 4);
    append(m, " %s", what);
    int worst = 0;
    matrix_scale(s->matrix, m->values, 1);
    for (int i = 0; i < s->size; i++) {
        const int *rows = s->loop->rows;
        const double *scales = s->matrix->row_scales;
        if (fabs(s->residual[rows[i]] * scales[rows[i]]) > fabs(s->residual[rows[worst]] * scales[rows[worst]])) worst = i;
    }
    append_call_in(m, &s->loop->residuals, worst);
    for (int i = 0; i < s->size && !s->loop->linear; i++) {
        const double value = m->values[torn_slot(s, i)], near = 1e-4 * torn_nominal(s, i);
        const double lower = lower_limit(s->loop, m->values, i);
        const double limit = value - lower < near ? lower : upper_limit(s->loop, m->values, i);
        if (fabs(value - limit) >= near) continue;
        append(m, "; %s is at its limit of %g", model.names[torn_slot(s, i)], limit);
        break;
    }
    return false;
}

/* Steps with a singular matrix ignore some equations. Between two closed valves, those hold all the same. */
static bool newton_is_consistent(Newton *s) {
    const Matrix *matrix = s->matrix;
    double *terms = s->step;
    if (!newton_residuals(s)) return false;
    memset(terms, 0, (size_t)s->loop->system->size * sizeof(double));
    for (int e = 0; e < matrix->entry_count; e++) {
        const int slot = matrix->entries[e].slot;
        const double value = larger(fabs(s->instance->values[slot]), NEWTON_LEAST_SHARE * nominal_of(s->instance->values, slot));
        if (isfinite(matrix->partials[e])) terms[matrix->entries[e].row] += fabs(matrix->partials[e]) * value;
    }
    for (int row = 0; row < s->loop->system->size; row++) {
        if (fabs(s->residual[row]) > NEWTON_NOISE * terms[row]) return newton_fail(s, "are singular");
    }
    return true;
}

/* Over Newton's step an unknown's slope has changed by twice the ratio of its correction to that step (Ostrowski, 1960). */
static void stretch_correction(Newton *s, bool is_first) {
    for (int i = 0; i < s->size; i++) {
        const int column = s->loop->torn[i];
        const double step = s->step[column], correction = s->correction[column];
        if (is_first) s->stretches[i] = fabs(correction) < NEWTON_QUICK * fabs(step) ? step / (step - 2 * correction) : 1;
        s->correction[column] *= s->stretches[i];
    }
}

/* After a full step. Go on with the same matrix while the corrections shrink fast, as they cost far less than a new one.
 * False if it takes a new one, with the residuals at hand. */
static bool newton_converges(Newton *s, double last) {
    for (int count = 0;; count++) {
        newton_mark_origin(s);
        const double remaining = newton_norm(s, s->correction, NEWTON_LEAST_SHARE);
        if (remaining < NEWTON_ACCURACY) return true;
        if (remaining < NEWTON_TOLERANCE || s->loop->linear) return newton_finish(s, s->correction);
        if (s->singular || count == NEWTON_CORRECTIONS || !(remaining < NEWTON_QUICK * last)) return false;
        stretch_correction(s, count == 0);
        double *step = s->correction;
        s->correction = s->step, s->step = step, last = remaining;
        newton_move(s, s->step, 1);
        if (!newton_residuals(s)) {
            newton_move(s, s->step, 0);
            newton_residuals(s);
            return false;
        }
        matrix_solve(s->matrix, s->residual, s->correction);
    }
}

static bool newton_iterate(Newton *s) {
    if (!newton_residuals(s)) return false;
    double reach = INFINITY, size = INFINITY; /* the longest step to try, and the length of the last */
    for (int iteration = 0; iteration < NEWTON_ITERATIONS; iteration++) {
        /* Start values that happen to fit are not spared the matrix, which tells whether others would fit too. */
        const bool is_exact = !s->loop->linear && newton_is_exact(s);
        if (is_exact && (iteration > 0 || s->instance->values[SLOT_INITIAL] == 0)) return true;
        LuStatus status = factor_loop(s->matrix, s->instance->values, s->instance->pivot_orders[s->loop->system->id]);
        s->singular = status == LU_SINGULAR, s->is_factored = status == LU_DONE;
        if (s->singular && s->regularises) status = matrix_factor_nearby(s->matrix, s->instance->values);
        if (status == LU_NO_MEMORY) return fail(s->instance, "Out of memory");
        if (is_exact) return true;
        if (status == LU_SINGULAR && !matrix_has_gap(s->matrix)) return newton_fail(s, "are singular");
        matrix_solve(s->matrix, s->residual, s->step);
        newton_mark_origin(s);
        const double relative_size = newton_norm(s, s->step, NEWTON_LEAST_SHARE);
        if (relative_size < NEWTON_TOLERANCE) return newton_finish(s, s->step);

        /* A step is good if the same matrix then asks for a shorter one. */
        size = newton_norm(s, s->step, 1);
        double damping = size > reach ? reach / size : 1;
        for (;;) {
            newton_move(s, s->step, damping);
            if (newton_residuals(s)) {
                matrix_solve(s->matrix, s->residual, s->correction);
                if (newton_norm(s, s->correction, 1) <= (1 - damping / 4) * size) break;
                const bool is_minute = size < NEWTON_TOLERANCE && relative_size < NEWTON_STRAIGHT;
                if (size < NEWTON_NOISE && (damping < 0.1 || s->loop->linear || is_minute)) return true;
            }
            if (s->loop->linear) return newton_fail(s, "are singular");
            if (!(damping * larger(size, 1) >= NEWTON_LEAST_DAMPING))
                return newton_fail(s, "have no solution that could be found");
            /* Where a slope nearly vanishes, the step is too long by many orders of magnitude. */
            damping = damping * size > 2 * NEWTON_LONG_STEP ? NEWTON_LONG_STEP / size : damping / 2;
        }
        reach = damping < 1 ? 4 * damping * size : INFINITY;
        if (damping == 1 && newton_converges(s, relative_size)) return true;
    }
    return size < NEWTON_TOLERANCE || newton_fail(s, "have no solution that could be found");
}

/* A start value of 0 is often just where a slope vanishes or a function ends, so others nearby are tried too. They
 * are this many nominal values from the guess, and the far ones this many from 0. */
static const double NUDGES[] = {0, 0.01, 1, -0.3, 0, 0.1, -1, 10, -10, 1e2, -1e2, 1e4, -1e4};
enum { NEAR_ATTEMPTS = 4, ALL_ATTEMPTS = sizeof NUDGES / sizeof *NUDGES };

/* The last resort, in which loops try far guesses too. The equations go on seeing the phase that was signalled. */
enum { PHASE_SEARCH = -1 };

static void newton_start(Newton *s, int attempt) {
    const Loop *loop = s->loop;
    for (int i = 0; i < s->size; i++) {
        const double *values = s->instance->values, guess = attempt < NEAR_ATTEMPTS ? values[torn_slot(s, i)] : 0;
        const double lower = lower_limit(loop, values, i), upper = upper_limit(loop, values, i);
        const double from = guess < lower ? lower : guess > upper ? upper : guess;
        const double nudge = NUDGES[attempt] * torn_nominal(s, i) * (1 + (i % 7) / 10.0);
        newton_place(s, i, from, loop->linear ? 0 : from + nudge);
    }
}

/* Newton's method keeps only the torn unknowns within their limits. The fallback has the limits of all. */
static bool is_within_limits(const Instance *m, const Loop *loop) {
    const Loop *whole = loop->fallback;
    for (int i = 0; whole && i < whole->system->size; i++) {
        const int slot = whole->system->unknowns[whole->torn[i]];
        const double value = m->values[slot], slack = LIMIT_SLACK * magnitude(m->values, slot);
        if (value < lower_limit(whole, m->values, i) - slack || value > upper_limit(whole, m->values, i) + slack) return false;
    }
    return true;
}

/* At a root like that of q*abs(q) = 0 only a slope vanishes, and the matrix is regular nearby. */
static bool is_singular_nearby(Newton *s) {
    const System *system = s->loop->system;
    double *values = s->instance->values, *solution = s->origin;
    for (int k = 0; k < system->size; k++) solution[k] = values[system->unknowns[k]];
    newton_start(s, 1);
    assign(&s->loop->inner, values);
    const LuStatus status = factor_loop(s->matrix, values, NULL);
    place_guess(s->instance, system, solution);
    return status == LU_SINGULAR;
}

static void note_free_unknown(Newton *s) {
    const bool is_free = s->singular && !s->instance->progress.has_free_unknown && (s->loop->linear || is_singular_nearby(s));
    set_free_unknown(s->instance, s->matrix, is_free ? s->loop->system->unknowns[s->matrix->failed_column] : 0);
}

static bool newton_solve(Newton *s, int attempt, const double *guess) {
    const System *system = s->loop->system;
    newton_start(s, attempt);
    bool solved = newton_iterate(s);
    if (solved && s->singular && s->loop->linear) { /* which starts from 0, but what is left open is to keep its value */
        place_guess(s->instance, system, guess);
        solved = newton_iterate(s);
    }
    solved = solved && (!s->singular || newton_is_consistent(s));
    if (solved) note_free_unknown(s);
    if (solved || !s->singular || !s->switches) return solved;
    /* The search for the right relations must go on even from a setting that has no solution. */
    place_guess(s->instance, system, guess);
    s->regularises = true;
    newton_start(s, attempt);
    return newton_iterate(s);
}
