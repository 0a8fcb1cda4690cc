/* Bringing the values up to date. */

static bool blame_program(Instance *m, const Program *program, int stages) {
    for (int i = 0; i < stages; i++) {
        if (blame_assignment(m, &program->stages[i].assignments)) return true;
    }
    return false;
}

/* Say where a value that is not finite first arose. Always false. */
static bool fail_not_finite(Instance *m, int slot) {
    const bool initial = m->progress.phase == PHASE_INITIAL;
    const Program *first = initial ? &model.preparation : &model.dynamics;
    const Program *second = initial ? &model.initial : &model.remainder;
    if (blame_program(m, first, first->count) || blame_program(m, second, second->count)) return false;
    return fail(m, "%s is not finite", model.names[slot]);
}

static bool run_program(Instance *m, const Program *program) {
    for (int i = 0; i < program->count; i++) {
        const Stage *stage = &program->stages[i];
        assign(&stage->assignments, m->values);
        if (stage->loop && !solve_any_loop(m, stage->loop)) {
            blame_program(m, program, i + 1); /* a NaN that went into the loop is the deeper cause */
            return false;
        }
    }
    return true;
}

static bool derivatives_are_finite(Instance *m) {
    if (is_finite_pair(m->values + SLOT_STATES)) return true;
    for (int slot = SLOT_STATES; slot < SLOT_STATES + 2 * model.state_count; slot++) {
        if (!isfinite(m->values[slot])) return fail_not_finite(m, slot);
    }
    return true;
}

static bool solve_initial(Instance *m);

static bool evaluate_programs(Instance *m, Validity wanted) {
    if (m->progress.validity < VALID_DERIVATIVES) {
        if (!run_program(m, &model.dynamics) || !derivatives_are_finite(m)) return false;
        m->progress.validity = VALID_DERIVATIVES;
    }
    if (wanted >= VALID_ALL && !run_program(m, &model.remainder)) return false;
    m->progress.validity = wanted;
    return true;
}

/* In any phase but PHASE_HELD, VALID_ALL includes the relations' held values. */
static bool evaluate(Instance *m, Validity wanted) {
    const int phase = m->progress.phase;
    if (m->progress.validity >= (int)wanted) return true;
    if (phase == PHASE_INITIAL) return solve_initial(m);
    if (evaluate_programs(m, wanted)) {
        if (phase == PHASE_EVENT && wanted >= VALID_ALL) assign(&model.latch, m->values);
        return true;
    }
    if (phase != PHASE_HELD || model.indicators.total == 0) return false;
    /* A held relation may lead outside a function's domain, as in `if x > 0 then sqrt(x) else 0` just past its
     * event. There the relation's true value serves. */
    signal_phase(m, PHASE_TRIAL);
    invalidate(m);
    const bool found = evaluate_programs(m, wanted);
    signal_phase(m, PHASE_HELD);
    return found;
}

static void set_phase(Instance *m, int phase) {
    /* Held values are right where they were just latched; in every other case the relations may differ. */
    const int before = m->progress.phase;
    const bool latched = before == PHASE_EVENT && m->progress.validity >= VALID_ALL;
    const bool eventless = model.latch.total == 0 && model.memory_count == 0 && before != PHASE_INITIAL;
    signal_phase(m, phase);
    if (!(before == phase || latched || eventless)) invalidate(m);
}

/* The first relation whose held value is out of date, or -1. */
static int crossed_indicator(Instance *m) {
    compute(&model.indicators, m->values, m->outcomes);
    for (int i = 0; i < model.indicators.total; i++) {
        if (m->outcomes[i] <= 0) return i;
    }
    return -1;
}

/* The next time at which a relation on time changes; infinite if there is none. */
static double next_instant(Instance *m) {
    const double now = m->values[SLOT_TIME] + 8 * DBL_EPSILON * fabs(m->values[SLOT_TIME]); /* as the relations have it */
    double next = INFINITY;
    compute(&model.instants, m->values, m->outcomes);
    for (int i = 0; i < model.instants.total; i++) {
        if (m->outcomes[i] > now && m->outcomes[i] < next) next = m->outcomes[i];
    }
    return next;
}
