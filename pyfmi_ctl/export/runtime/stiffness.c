/* How the derivatives answer small moves of the states, by differences. That needs no matrix. */

enum { POWER_ITERATIONS = 8, LEAST_POWER_ITERATIONS = 3 };
static const double PROBE_SHARE = 1e-7; /* of each state's size */

/* Between 0.25 and 1 in magnitude, with no pattern that a regular grid could share. */
static double scattered(int state, int round) {
    uint32_t hash = ((uint32_t)state * 4u + (uint32_t)round + 1u) * 0x9e3779b1u;
    hash = (hash ^ hash >> 15) * 0x85ebca6bu;
    hash ^= hash >> 13;
    return (hash & 1024 ? -1 : 1) * (0.25 + 0.75 * (hash & 1023) / 1023);
}

/* The largest magnitude of an eigenvalue of the Jacobian at the step's origin, by power iteration. It gives up once
 * that is far above what is of interest. */
static double spectral_radius(const Step *s, double of_interest) {
    Instance *m = s->instance;
    double *move = s->right, *weights = s->end_slope, radius = INFINITY, growth = 0;
    weigh_by_size(weights, 1 / PROBE_SHARE, s->origin, m->scales);
    for (int i = 0; i < model.state_count; i++) move[i] = scattered(i, 0) / weights[i];
    for (int round = 1; round <= POWER_ITERATIONS; round++) {
        const double size = weighted_norm(move, weights), earlier = growth;
        if (size == 0) return 0;
        blend(states_of(m), 1, s->origin, 1 / size, move);
        m->progress.solver.work += model.dynamics_cost;
        if (!evaluate_trial(m, s->start, VALID_DERIVATIVES)) return INFINITY;
        blend(move, 1, derivatives_of(m), -1, s->slope);
        growth = weighted_norm(move, weights);
        radius = sqrt(growth * earlier); /* an oscillation goes to and fro between states of different scales */
        if (round >= LEAST_POWER_ITERATIONS && smaller(growth, earlier) > 10 * of_interest) break;
    }
    return radius;
}

/* For each state, by how much errors of the size of the tolerance change its derivative, at the step's origin. */
static void measure_sensitivities(const Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    memset(m->sensitivities, 0, (size_t)n * sizeof(double));
    for (int round = 1; round <= 3; round++) {
        for (int i = 0; i < n; i++)
            states_of(m)[i] = s->origin[i] + scattered(i, round) * m->progress.tolerance * larger(fabs(s->origin[i]), m->scales[i]);
        if (!evaluate_trial(m, s->start, VALID_DERIVATIVES)) continue;
        for (int i = 0; i < n; i++) m->sensitivities[i] = larger(m->sensitivities[i], fabs(derivatives_of(m)[i] - s->slope[i]));
    }
}
