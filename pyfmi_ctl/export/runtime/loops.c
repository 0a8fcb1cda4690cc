/* Solving a loop: which method is tried, and from which guesses. */

/* On failure the unknowns keep their values, which are the next attempt's guess, and the first cause is reported. */
static bool try_guesses(Instance *m, const Loop *loop, int attempts, bool within_limits) {
    const int n = loop->system->size;
    const int *slots = loop->system->unknowns;
    Matrix *matrix = matrix_of(m, loop->system);
    if (!matrix) return false;
    double *vectors = matrix->vectors, *guess = vectors + 4 * (size_t)n;
    char first_cause[MESSAGE_SIZE];
    for (int k = 0; k < n; k++) guess[k] = m->values[slots[k]];
    for (int attempt = 0; attempt < attempts; attempt++) {
        for (const Loop *way = loop; way; way = way->fallback) {
            Newton s = {m, way, matrix, way->residuals.total, vectors, vectors + n, vectors + 2 * n, vectors + 3 * n,
                        vectors + 5 * n, loop->relations.total > 0, false, false, false};
            if (newton_solve(&s, attempt, guess) && (!within_limits || is_within_limits(m, loop))) {
                if (way == loop && s.is_factored && m->inverses[loop->system->id]) keep_inverse(&s, m->inverses[loop->system->id]);
                return true;
            }
            if (s.singular && !way->linear && attempts == 1) attempts = 2;
            if (attempt == 0 && way == loop) strcpy(first_cause, m->message);
            place_guess(m, loop->system, guess);
        }
    }
    return fail(m, "%s", first_cause);
}

/* The run follows the solution that it starts on, so there one within all limits goes before any other. */
static bool prefer_limits(Instance *m, const Loop *loop, int attempts) {
    const System *system = loop->system;
    const double *guess = m->matrices[system->id]->vectors + 4 * (size_t)system->size;
    place_guess(m, system, guess);
    return try_guesses(m, loop, ALL_ATTEMPTS, true) || try_guesses(m, loop, attempts, false);
}

/* Pivots that were planned may be to blame for a failure, which the first attempt at a linear loop has met already. */
static bool try_pivots(Instance *m, const Loop *loop, int attempts) {
    Matrix *matrix = matrix_of(m, loop->system);
    if (!matrix) return false;
    if (!loop->linear && try_guesses(m, loop, attempts, false)) return true;
    if (!loop->linear && !has_exchanges(m->pivot_orders[loop->system->id], loop->system->size)) return false;
    matrix->must_pivot = true;
    const bool solved = try_guesses(m, loop, attempts, false);
    matrix->must_pivot = false;
    return solved;
}

static bool solve_loop(Instance *m, const Loop *loop) {
    if (loop->linear && solve_linear_loop(m, loop)) return true;
    const int phase = m->progress.phase;
    double *kept = m->inverses[loop->system->id];
    if (kept && kept[0] != 0 && phase == PHASE_HELD && solve_by_broyden(m, loop, kept + 1)) return true;
    if (kept) kept[0] = 0;
    /* Within a step other guesses might lead to another solution, and a shorter step cures all but a vanishing slope. */
    const int attempts = loop->linear || phase == PHASE_HELD ? 1 : phase == PHASE_SEARCH ? ALL_ATTEMPTS : NEAR_ATTEMPTS;
    if (!try_pivots(m, loop, attempts)) return false;
    /* With the relations held, a solution is only a step of their search. */
    const bool starts = m->values[SLOT_INITIAL] != 0 && m->values[SLOT_LIVE] != 0;
    return !starts || is_within_limits(m, loop) || prefer_limits(m, loop, attempts);
}
