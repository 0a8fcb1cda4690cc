/* Which method takes the next step. RODAS copes with everything, so it begins, and takes over when another fails.
 * The others run while they cost less for the same stretch of time. Costs are counted and not timed, so that a run
 * repeats itself exactly. */

/* A run that has done less than so many operations, about a millisecond's worth, has nothing to gain. */
#ifndef SHORT_RUN
#define SHORT_RUN 3e6
#endif
/* Dormand and Prince's method is stable up to 3.3 on the real axis. Well below that, it also damps the fast modes. */
static const double STABLE_PRODUCT = 2.6;
/* So many steps of BDF go as far as one of a one-step method. */
static const double BDF_STEPS = 3;
/* In steps: the gaps between reviews, and a stint too short to have been worth the change. */
enum { FIRST_REVIEW = 20, LONGEST_REVIEW = 160, SHORT_STINT = 45, STEPS_BEFORE_BDF = 4 };
/* In steps of RODAS: how long a method must wait after its stint. That doubles with each short one. */
static const double LEAST_WAIT = 2, LONGEST_WAIT = 500;

static void estimate_costs(Instance *m, const Matrix *matrix) {
    const double n = model.state_count, evaluation = model.dynamics_cost + 30 + n, solution = matrix_solve_cost(matrix);
    m->factoring_cost = model.partials_cost + matrix_factor_cost(matrix);
    m->costs[METHOD_RODAS] = m->factoring_cost + RODAS_STAGES * (evaluation + solution + 12 * n);
    m->costs[METHOD_EXPLICIT] = (DORMAND_PRINCE.stages - 1) * (evaluation + 6 * n);
    m->costs[METHOD_BDF] = m->factoring_cost / 8 + 2 * evaluation + 1.5 * solution + 40 * n + 200;
}

static bool prepare_matrix(Instance *m) {
    if (m->costs[METHOD_RODAS] > 0) return true;
    const Matrix *matrix = matrix_of(m, model.integration);
    if (matrix) estimate_costs(m, matrix);
    return matrix;
}

static bool is_long_run(const Instance *m) {
    return m->progress.solver.work >= SHORT_RUN;
}

static void change_method(Instance *m, Method method) {
    Solver *solver = &m->progress.solver;
    const int old = solver->method;
    if (old == (int)method) return;
    const double doubled = smaller(2 * larger(solver->waits[old], LEAST_WAIT), LONGEST_WAIT);
    /* RODAS only leads into BDF, which is no mark against it. */
    solver->waits[old] = solver->stint < SHORT_STINT && method != METHOD_BDF ? doubled : larger(solver->waits[old] / 4, LEAST_WAIT);
    solver->barred_until[old] = solver->work + solver->waits[old] * m->costs[METHOD_RODAS];
    if (old == METHOD_BDF) solver->mean_step *= BDF_STEPS, m->progress.step_size *= 2;
    if (method == METHOD_BDF) solver->mean_step /= BDF_STEPS;
    solver->method = method;
    solver->stint = 0;
    solver->next_review = FIRST_REVIEW;
    solver->weight = 0;
}

static bool is_barred(const Instance *m, Method method) {
    return m->progress.solver.work < m->progress.solver.barred_until[method];
}

/* After an event or a change from outside, the past tells nothing of the future. */
static void forget_steps(Instance *m) {
    Solver *solver = &m->progress.solver;
    solver->reach = -INFINITY;
    solver->smooth_steps = solver->known_indicators = 0;
    if (solver->method == METHOD_BDF) change_method(m, METHOD_RODAS);
}

/* Only RODAS knows how to go on from equations that leave an unknown open. */
static bool needs_rodas(const Instance *m) {
    return m->progress.has_free_unknown;
}

static bool could_use_bdf(const Instance *m) {
    return model.delay_count == 0 && !is_barred(m, METHOD_BDF) && m->progress.solver.smooth_steps >= STEPS_BEFORE_BDF &&
           m->costs[METHOD_BDF] * BDF_STEPS < 1.3 * m->costs[METHOD_RODAS];
}

/* Whether RODAS can take a step of this length. If so, it is taken. */
static bool rodas_wins(Step *s, double h) {
    Instance *m = s->instance;
    if (is_barred(m, METHOD_RODAS) || s->start + h > s->limit) return false;
    m->progress.solver.weight = 0;
    if (return_to_origin(s) && try_rodas_step(s, h)) {
        change_method(m, METHOD_RODAS);
        m->progress.step_size = h;
        return true;
    }
    return false;
}

/* Compare the present method with the others at the step's origin. True if RODAS has taken the step on the way. */
static bool review_method(Step *s) {
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    const Method method = (Method)solver->method;
    const double *costs = m->costs, mean = solver->mean_step;
    solver->next_review = solver->stint + larger(FIRST_REVIEW, smaller(solver->stint, LONGEST_REVIEW));
    memset(m->sensitivities, 0, (size_t)model.state_count * sizeof(double));
    const double break_even_step = mean * costs[METHOD_EXPLICIT] / costs[method];
    if (method == METHOD_EXPLICIT) {
        solver->stable_step = STABLE_PRODUCT / spectral_radius(s, STABLE_PRODUCT / mean);
        /* RODAS need not win outright if it leads into BDF. */
        const double margin = could_use_bdf(m) ? 0.7 : 1.2, h = smaller(mean, solver->stable_step);
        return mean > 0.4 * solver->stable_step && rodas_wins(s, margin * h * costs[METHOD_RODAS] / costs[METHOD_EXPLICIT]);
    }
    if (!is_barred(m, METHOD_EXPLICIT) && !needs_rodas(m) && break_even_step < mean * (method == METHOD_BDF ? BDF_STEPS : 1)) {
        solver->stable_step = STABLE_PRODUCT / spectral_radius(s, STABLE_PRODUCT / break_even_step);
        if (solver->stable_step > 1.2 * break_even_step) change_method(m, METHOD_EXPLICIT);
    }
    return solver->method == METHOD_BDF && solver->stint > 0 &&
           rodas_wins(s, 1.3 * larger(mean, m->progress.step_size) * costs[METHOD_RODAS] / costs[METHOD_BDF]);
}

static bool take_step_by_best_method(Step *s) {
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    const double span = span_for_faded_states(s, 2 * smaller(m->progress.step_size, s->limit - s->start));
    if (isfinite(span)) {
        s->limit = smaller(s->limit, larger(s->row, s->start + span));
        change_method(m, METHOD_RODAS);
        return take_rodas_step(s);
    }
    const bool reviews = solver->stint >= solver->next_review && is_long_run(m);
    const bool has_left_origin = reviews || solver->method != METHOD_RODAS;
    if (needs_rodas(m)) change_method(m, METHOD_RODAS);
    if (reviews && review_method(s)) return true;
    if (reviews) restore_guesses(s);
    if (solver->method == METHOD_EXPLICIT && take_explicit_step(s)) return true;
    if (solver->method == METHOD_BDF && take_bdf_step(s)) return true;
    if (solver->method != METHOD_RODAS) solver->smooth_steps = 0;
    change_method(m, METHOD_RODAS);
    if ((has_left_origin && !return_to_origin(s)) || !take_rodas_step(s)) return false;
    const bool has_room = s->limit - s->end > 5 * m->progress.step_size;
    if (is_long_run(m) && has_room && s->interpolant == &RODAS_INTERPOLANT && could_use_bdf(m) && !needs_rodas(m)) {
        change_method(m, METHOD_BDF);
        start_bdf(s);
        solver->next_review = 0;
    }
    return true;
}

/* Take one step from a point whose derivatives are valid. It ends at the limit or before, and may pass the row. */
static bool take_step(Instance *m, double row, double limit, Step *s) {
    Solver *solver = &m->progress.solver;
    if (!prepare_matrix(m)) return false;
    *s = step_between(m, m->values[SLOT_TIME], limit);
    s->row = row;
    if (model.state_count == 0) return take_step_without_states(s);
    begin_step(s);
    solver->stint++;
    if (!take_step_by_best_method(s)) return false;
    solver->steps[!s->interpolant ? METHOD_BDF : solver->method == METHOD_EXPLICIT ? METHOD_EXPLICIT : METHOD_RODAS]++;
    follow_scales(m);
    solver->smooth_steps += solver->smooth_steps < STEPS_BEFORE_BDF;
    solver->mean_step += (s->end - s->start - solver->mean_step) / 6;
    return true;
}
