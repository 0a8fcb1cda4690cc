/* Solving the initial equations. */

enum { RELAXATION_ROUNDS = 12, RELAXATION_STEPS = 25 };
static const double RELAXATION_TOLERANCE = 1e-3;
static const double LEAST_HOMOTOPY_STRIDE = 1e-6;

/* Each solution starts from the start values, so it does not depend on what an importer has asked for before. */
static bool take_start_values(Instance *m) {
    const System *system = model.initial_sensitivity;
    for (int k = 0; k < system->size; k++) m->values[system->unknowns[k]] = model.start_values[system->unknowns[k]];
    if (!run_program(m, &model.preparation)) return false;
    for (int i = 0; i < model.moving_nominal_count; i++) {
        const MovingNominal *nominal = &model.moving_nominals[i];
        const double value = fabs(m->values[nominal->source]);
        m->values[model.slot_count + nominal->slot] = value > 0 && isfinite(value) ? value : 1;
    }
    return true;
}

static bool relax(Instance *m) {
    for (int i = 0; i < RELAXATION_STEPS; i++) {
        if (!evaluate(m, VALID_ALL) || !prepare_matrix(m)) return false;
        Step step = step_between(m, m->values[SLOT_TIME], m->values[SLOT_TIME] + 1e12);
        begin_step(&step);
        if (!take_rodas_step(&step)) return false;
    }
    return true;
}

/* From rough start values Newton's method may miss a steady state that the model finds by itself. So let the model
 * run, and try again from time to time with where it has got to as the guess. */
static bool solve_after_relaxing(Instance *m) {
    const System *system = model.initial_sensitivity;
    const size_t size = (size_t)model.slot_count * sizeof(double);
    const Progress progress = m->progress;
    double *given = allocate(2, size), *relaxed = given ? given + model.slot_count : NULL;
    bool solved = false;
    if (!given) return false;
    memcpy(given, m->values, size);
    memcpy(relaxed, m->values, size);
    m->progress.tolerance = RELAXATION_TOLERANCE;
    m->progress.step_size = 1e-6;
    for (int round = 0; round < RELAXATION_ROUNDS && !solved; round++) {
        memcpy(m->values, relaxed, size);
        signal_phase(m, PHASE_TRIAL);
        invalidate(m);
        if (!relax(m)) break;
        signal_phase(m, PHASE_INITIAL);
        memcpy(relaxed, m->values, size);
        memcpy(m->values, given, size);
        for (int k = 0; k < system->size; k++) m->values[system->unknowns[k]] = relaxed[system->unknowns[k]];
        solved = run_program(m, &model.initial);
    }
    if (!solved) memcpy(m->values, given, size);
    m->progress = progress;
    free(given);
    return solved;
}

/* Follow the solution from the simplified model to the actual one, in shorter steps where it gets lost. */
static bool solve_by_homotopy(Instance *m) {
    const size_t size = (size_t)model.slot_count * sizeof(double);
    double *reached = allocate(1, size), stride = 0.25;
    m->values[SLOT_HOMOTOPY] = 0;
    bool solved = reached && run_program(m, &model.initial);
    while (solved && m->values[SLOT_HOMOTOPY] < 1) {
        memcpy(reached, m->values, size);
        m->values[SLOT_HOMOTOPY] = fmin(reached[SLOT_HOMOTOPY] + stride, 1);
        if (run_program(m, &model.initial)) {
            stride = fmin(1.5 * stride, 0.25);
        } else {
            memcpy(m->values, reached, size);
            solved = (stride /= 4) > LEAST_HOMOTOPY_STRIDE;
        }
    }
    m->values[SLOT_HOMOTOPY] = 1;
    free(reached);
    return solved;
}

/* Far guesses come last, since they may lead to any solution. */
static bool solve_by_searching(Instance *m) {
    m->progress.phase = PHASE_SEARCH;
    const bool solved = (model.uses_homotopy && take_start_values(m) && solve_by_homotopy(m)) ||
                        (take_start_values(m) && run_program(m, &model.initial));
    m->progress.phase = PHASE_INITIAL;
    return solved;
}

static bool solve_initial(Instance *m) {
    const bool followed = model.uses_homotopy && take_start_values(m) && solve_by_homotopy(m);
    if (!followed && !take_start_values(m)) return false;
    if (!followed && !run_program(m, &model.initial)) {
        char cause[MESSAGE_SIZE];
        if (blame_assertion(m, model.initial_sensitivity) || blame_program(m, &model.preparation, model.preparation.count))
            return false;
        strcpy(cause, m->message);
        const bool relaxed = model.state_count > 0 && take_start_values(m) && solve_after_relaxing(m);
        if (!relaxed && !solve_by_searching(m)) return fail(m, "%s", cause);
    }
    assign(&model.latch, m->values);
    m->progress.validity = VALID_ALL;
    return true;
}

static bool finish_initialisation(Instance *m) {
    if (!accept_point(m) || !derivatives_are_finite(m)) return false;
    remember(m);
    start_scales(m);
    set_phase(m, PHASE_EVENT);
    return true;
}
