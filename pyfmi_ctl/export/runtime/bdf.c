/* Backward differentiation formulas of orders up to 5, in the form with a fixed leading coefficient of Brenan, Campbell
 * and Petzold, Numerical Solution of Initial-Value Problems in Differential-Algebraic Equations (1996).
 *
 * A step costs a fraction of one of RODAS, but needs a smooth past. The polynomial P through the last points predicts
 * the states, and Newton's method finds the correction e with P' + weight e = f(P + e). */

enum { MOST_BDF_ATTEMPTS = 4, MOST_CORRECTIONS = 4 };
static const double HARMONIC_SUMS[MOST_ORDER + 1] = {0, 1, 3.0 / 2, 11.0 / 6, 25.0 / 12, 137.0 / 60};
/* The share of the tolerance with which its results are about as accurate as those of RODAS. */
static const double BDF_SHARE = 0.3;
/* Shares of the allowed error: what a step aims at, and what Newton's method may leave with and without a last solution. */
static const double BDF_AIM = 0.1, LAST_CORRECTION = 0.3, NEGLIGIBLE_RESIDUAL = 0.01;
/* A new step size needs new factors, so it must be worth it. */
static const double LEAST_GROWTH = 1.3, MOST_GROWTH = 4;

typedef struct {
    Step *step;
    double weight;         /* of the correction in the rates */
    double error_constant; /* from the correction to the error */
    double *rates, *correction, *first_residual, *residual, *move, *error_weights; /* by state */
    bool has_new_jacobian;
} Corrector;

static bool factor_for_bdf(Instance *m, double weight) {
    Matrix *matrix = m->matrices[model.integration->id];
    matrix_differentiate(matrix, m->values);
    matrix_drop_non_finite(matrix);
    m->progress.solver.weight = matrix_factor(matrix, m->values, weight) == LU_DONE ? weight : 0;
    return m->progress.solver.weight != 0;
}

/* The factors are not saved, but the values from which they were made are. */
static bool renew_factors(Corrector *c) {
    Instance *m = c->step->instance;
    memcpy(m->linearised, m->values, (size_t)model.slot_count * sizeof(double));
    m->progress.solver.work += m->factoring_cost;
    c->has_new_jacobian = true;
    return factor_for_bdf(m, c->weight);
}

/* A matrix that is far too stiff for a state, as after a valve has shut, asks for no move and so feigns convergence.
 * It shows in a residual that matters, and that the iteration has left as it was. */
static bool has_unsolved_state(const Corrector *c) {
    bool found = false;
    for (int i = 0, n = model.state_count; i < n; i++) {
        const double residual = c->residual[i];
        found |= (fabs(residual) * c->error_weights[i] > c->weight) & (fabs(residual - c->first_residual[i]) < 0.5 * fabs(residual));
    }
    return found;
}

/* The error as a multiple of what is allowed, or infinite if Newton's method fails. It ends at an evaluated point. */
static double correct(Corrector *c) {
    Step *s = c->step;
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    double *x = states_of(m);
    evaluate_polynomial(m, solver->order, s->end, x, c->rates);
    if (!evaluate_trial(m, s->end, VALID_DERIVATIVES)) return INFINITY;
    /* Factors for a slightly different weight slow the iteration, which pays only where they are dear. */
    const double mismatch = m->factoring_cost > 3 * m->costs[METHOD_BDF] ? 0.3 : 0.01;
    if (fabs(solver->weight - c->weight) > mismatch * c->weight && !renew_factors(c)) return INFINITY;
    blend(c->first_residual, 1, derivatives_of(m), -1, c->rates);
    solve_for_states(m, s->matrix, c->first_residual, 0, c->correction);
    double size = weighted_norm(c->correction, c->error_weights), error = c->error_constant * size;
    if (error > 2) return error;
    for (int round = 1; round < MOST_CORRECTIONS; round++) {
        blend(x, 1, x, 1, round == 1 ? c->correction : c->move);
        if (!evaluate_trial(m, s->end, VALID_DERIVATIVES)) break;
        combine(c->residual, 1, derivatives_of(m), c->rates, (const double[]){-1, -c->weight}, 2);
        const double residual = weighted_norm(c->residual, c->error_weights) / c->weight, earlier = size;
        if (residual <= NEGLIGIBLE_RESIDUAL) return error;
        solve_for_states(m, s->matrix, c->residual, 0, c->move);
        blend(c->correction, 1, c->correction, 1, c->move);
        size = weighted_norm(c->move, c->error_weights);
        error = c->error_constant * weighted_norm(c->correction, c->error_weights);
        const bool is_slow = size > 0.1 * earlier && size > NEGLIGIBLE_RESIDUAL;
        if (is_slow && !c->has_new_jacobian) solver->weight = 0; /* so the next step gets new factors */
        if (size > 0.7 * earlier && size > NEGLIGIBLE_RESIDUAL) break;
        if (size <= LAST_CORRECTION && (residual <= 1 || !has_unsolved_state(c))) return error;
    }
    solver->weight = 0;
    return INFINITY;
}

static void choose_coefficients(Corrector *c, const Solver *solver) {
    const double end = c->step->end, h = end - c->step->start, oldest = h / (end - solver->nodes[solver->order]);
    double unevenness = -HARMONIC_SUMS[solver->order];
    for (int j = 0; j < solver->order; j++) unevenness += h / (end - solver->nodes[j]);
    c->weight = HARMONIC_SUMS[solver->order] / h;
    c->error_constant = larger(oldest, fabs(oldest + unevenness));
}

/* By how much the step could grow at an order, given the next divided difference. */
static double growth_at(const Corrector *c, int order, const double *difference, double aim) {
    const double h = c->step->end - c->step->start;
    double error = h * weighted_norm(difference, c->error_weights);
    for (int j = 1; j <= order; j++) error *= j * h;
    return pow(aim / (error + 1e-12), 1.0 / (order + 1));
}

/* Add the new point to the polynomial. If asked, gives the growth that the next higher order would allow. */
static double extend_polynomial(const Corrector *c, bool judges_higher_order) {
    Instance *m = c->step->instance;
    Solver *solver = &m->progress.solver;
    const int k = solver->degree = solver->order;
    double *nodes = solver->nodes, product = 1, growth = 0;
    const double end = c->step->end;
    for (int j = 0; j <= k; j++) product *= end - nodes[j];
    if (judges_higher_order) {
        const double span = end - nodes[k + 1];
        blend(c->move, 1 / (product * span), c->correction, -1 / span, difference_of(m, k + 1));
        growth = growth_at(c, k + 1, c->move, 0.7 * BDF_AIM);
    }
    scale_vector(difference_of(m, k + 1), 1 / product, c->correction);
    for (int j = k; j >= 0; j--) {
        blend(difference_of(m, j), 1, difference_of(m, j), end - nodes[j], difference_of(m, j + 1));
        nodes[j + 1] = nodes[j];
    }
    nodes[0] = end;
    return growth;
}

static void accept_bdf_step(const Corrector *c, double error, double wanted) {
    Instance *m = c->step->instance;
    Solver *solver = &m->progress.solver;
    const int k = solver->order;
    const bool is_settled = ++solver->steps_alike > 1, must_shrink = error > 0.6;
    const double higher = extend_polynomial(c, is_settled && k < MOST_ORDER), h = c->step->end - c->step->start;
    if (!is_settled && !must_shrink) return;
    const double lower = k > 1 ? growth_at(c, k - 1, difference_of(m, k), BDF_AIM) : 0;
    const double same = growth_at(c, k, difference_of(m, k + 1), BDF_AIM), best = larger(same, larger(lower, higher));
    const double next = must_shrink ? h * smaller(best, 0.85) : h * smaller(best, MOST_GROWTH);
    if (!must_shrink && next < LEAST_GROWTH * wanted) return;
    solver->order += best == same ? 0 : best == lower ? -1 : 1;
    solver->steps_alike = 0;
    m->progress.step_size = next;
}

/* False if the step is better left to RODAS. */
static bool take_bdf_step(Step *s) {
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    Corrector c = {s, 0, 0, stage_of(s, 0), stage_of(s, 1), stage_of(s, 2), stage_of(s, 3), stage_of(s, 4), stage_of(s, 5), false};
    double *wanted = &m->progress.step_size;
    weigh_errors(s, BDF_SHARE, c.error_weights);
    for (int attempt = 0; attempt < MOST_BDF_ATTEMPTS; attempt++) {
        s->end = end_of_step(s->start, *wanted, s->limit);
        const double h = s->end - s->start;
        if (h < 100 * time_resolution(s->start)) break;
        choose_coefficients(&c, solver);
        c.has_new_jacobian = false;
        const double error = correct(&c);
        solver->work += m->costs[METHOD_BDF];
        if (error <= 1 && evaluate(m, needed_at_end(s))) {
            accept_bdf_step(&c, error, *wanted);
            s->interpolant = NULL;
            return true;
        }
        restore_guesses(s);
        if (isinf(error) && !c.has_new_jacobian && attempt == 0) {
            solver->weight = 0;
            continue;
        }
        /* The past points stay where they are, so the error falls more slowly than the order says. */
        *wanted = h * (error > 1 && isfinite(error) ? larger(pow(BDF_AIM / error, 1.0 / solver->order), 0.2) : 0.3);
        if (attempt > 0 && solver->order > 2) solver->order--;
        solver->steps_alike = 0;
    }
    return false;
}

/* Go on from a step of RODAS, whose interpolant stands in for the past. */
static void start_bdf(const Step *s) {
    Solver *solver = &s->instance->progress.solver;
    keep_as_polynomial(s);
    solver->order = solver->degree;
    solver->steps_alike = 0;
    solver->weight = 0;
    s->instance->progress.step_size = (s->end - s->start) / 4;
}
