/* The states over the last step, as a polynomial in Newton's form. It is saved with the instance, and is both the
 * history of the multistep method and what is left of a step that has passed a communication point. */

static inline double *difference_of(const Instance *m, int order) {
    return m->differences + (size_t)order * model.state_count;
}

/* The first `count` of Newton's basis polynomials at a time, and their slopes. */
static void newton_basis(const double *nodes, double time, int count, double *values, double *slopes) {
    values[0] = 1, slopes[0] = 0;
    for (int j = 1; j < count; j++) {
        values[j] = values[j - 1] * (time - nodes[j - 1]);
        slopes[j] = slopes[j - 1] * (time - nodes[j - 1]) + values[j - 1];
    }
}

/* `rates` may be NULL. */
static void evaluate_polynomial(const Instance *m, int degree, double time, double *states, double *rates) {
    double values[MOST_ORDER + 1], slopes[MOST_ORDER + 1];
    newton_basis(m->progress.solver.nodes, time, degree + 1, values, slopes);
    combine(states, 1, m->differences, difference_of(m, 1), values + 1, degree);
    if (rates) combine(rates, 0, m->differences, difference_of(m, 1), slopes + 1, degree);
}

/* Put the interpolant of a one-step method into that form. Its nodes go back evenly from the end to the start. */
static void keep_as_polynomial(const Step *s) {
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    const int degree = solver->degree = s->interpolant->degree;
    double weights[MOST_STAGES], *nodes = solver->nodes;
    blend(s->right, 1, s->origin, -1, s->solution);
    for (int j = 0; j <= degree; j++) { /* as moves from the end, which keeps the differences free of its rounding */
        nodes[j] = j == degree ? s->start : s->end - (s->end - s->start) * j / degree;
        const double share = (nodes[j] - s->start) / (s->end - s->start);
        weigh_stages(s, share, weights);
        combine(difference_of(m, j), 1 - share, s->right, s->stages, weights, j == 0 || j == degree ? 0 : s->interpolant->stages);
    }
    for (int order = 1; order <= degree; order++) {
        for (int j = degree; j >= order; j--) {
            const double factor = 1 / (nodes[j] - nodes[j - order]);
            blend(difference_of(m, j), factor, difference_of(m, j), -factor, difference_of(m, j - 1));
        }
    }
    copy_vector(m->differences, s->solution);
}

/* Put the states of a time within the step in place. They are exact at both ends. */
static void place_within(const Step *s, double time) {
    double weights[MOST_STAGES], *x = states_of(s->instance);
    if (!s->interpolant) {
        evaluate_polynomial(s->instance, s->instance->progress.solver.degree, time, x, NULL);
        return;
    }
    const double share = (time - s->start) / (s->end - s->start);
    weigh_stages(s, share, weights);
    blend(x, 1, s->solution, -1, s->origin);
    combine(x, share < 0.5 ? share : share - 1, x, s->stages, weights, s->interpolant->stages);
    blend(x, 1, x, 1, share < 0.5 ? s->origin : s->solution);
}

static bool evaluate_within(const Step *s, double time) {
    place_within(s, time);
    return evaluate_trial(s->instance, time, VALID_ALL);
}
