/* Small loops in a model with compiled functions, such as a medium's. There a Jacobian costs as much as ten passes
 * through the equations. So within a step, the inverse of the last one serves, with Broyden's update (1965).
 *
 * It is stored with the values: whether there is one, and then by rows how the torn unknowns follow the residuals. */

enum { BROYDEN_ITERATIONS = 6 };
/* Each correction must be at most this share of the last, or else Newton's method takes over. */
static const double BROYDEN_CONTRACTION = 0.1;
/* Even this one is made, since a flow may magnify what is left in a pressure. */
static const double BROYDEN_LAST_CORRECTION = 1e-12;

static void keep_inverse(const Newton *s, double *kept) {
    const int size = s->loop->system->size;
    for (int j = 0; j < s->size; j++) {
        memset(s->residual, 0, (size_t)size * sizeof(double));
        s->residual[s->loop->rows[j]] = 1;
        matrix_solve(s->matrix, s->residual, s->step);
        for (int i = 0; i < s->size; i++) kept[1 + i * s->size + j] = s->step[s->loop->torn[i]];
    }
    kept[0] = 1;
}

/* Gives the length of the correction, relative to the sizes. */
static double apply_inverse(const double *inverse, int n, const double *residuals, const double *sizes, double *correction) {
    double sum = 0;
    for (int i = 0; i < n; i++) {
        correction[i] = 0;
        for (int j = 0; j < n; j++) correction[i] += inverse[i * n + j] * residuals[j];
        sum += correction[i] / sizes[i] * (correction[i] / sizes[i]);
    }
    return sqrt(sum / n);
}

/* After the correction `last`, the inverse asks for `next`. Change it so that it would have seen that coming. */
static void update_inverse(double *inverse, int n, const double *last, const double *next, const double *sizes) {
    double weighted[MOST_BROYDEN_UNKNOWNS], divisor = 0;
    for (int i = 0; i < n; i++) weighted[i] = last[i] / sizes[i] / sizes[i], divisor += weighted[i] * (last[i] - next[i]);
    for (int j = 0; j < n; j++) {
        double factor = 0;
        for (int i = 0; i < n; i++) factor += weighted[i] * inverse[i * n + j];
        for (int i = 0; i < n; i++) inverse[i * n + j] += next[i] * factor / divisor;
    }
}

/* On failure the torn unknowns keep their values. */
static bool solve_by_broyden(Instance *m, const Loop *loop, double *inverse) {
    enum { MOST = MOST_BROYDEN_UNKNOWNS };
    const int n = loop->residuals.total, *slots = loop->system->unknowns;
    double *values = m->values, guess[MOST], sizes[MOST], residuals[MOST], last[MOST] = {0}, next[MOST], last_length = INFINITY;
    for (int i = 0; i < n; i++) {
        guess[i] = values[slots[loop->torn[i]]];
        sizes[i] = larger(fabs(guess[i]), NEWTON_LEAST_SHARE * nominal_of(values, slots[loop->torn[i]]));
    }
    bool is_inside = true;
    for (int iteration = 0; iteration < BROYDEN_ITERATIONS && is_inside; iteration++) {
        assign(&loop->inner, values);
        compute(&loop->residuals, values, residuals);
        const double length = apply_inverse(inverse, n, residuals, sizes, next);
        if (length < DBL_EPSILON) return true;
        if (!(length < BROYDEN_CONTRACTION * last_length)) break;
        if (iteration > 0 && last_length > NEWTON_NOISE) {
            update_inverse(inverse, n, last, next, sizes);
            apply_inverse(inverse, n, residuals, sizes, next);
        }
        for (int i = 0; i < n; i++) {
            const double value = values[slots[loop->torn[i]]] -= last[i] = next[i];
            is_inside = is_inside && value >= lower_limit(loop, values, i) && value <= upper_limit(loop, values, i);
        }
        if (length < BROYDEN_LAST_CORRECTION && is_inside) {
            assign(&loop->inner, values);
            return true;
        }
        last_length = length;
    }
    for (int i = 0; i < n; i++) values[slots[loop->torn[i]]] = guess[i];
    assign(&loop->inner, values);
    if (m->host) m->host->failure[0] = 0;
    return false;
}
