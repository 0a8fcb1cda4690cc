/* Bringing the values up to date, and checking the assertions. */

static bool blame_program(Instance *m, const Program *program, int stages) {
    for (int i = 0; i < stages; i++) {
        if (blame_assignment(m, &program->stages[i].assignments)) return true;
    }
    return false;
}

/* Say where a value that is not finite first arose. Always false. */
static bool fail_not_finite(Instance *m, int slot) {
    const bool initial = m->values[SLOT_PHASE] == PHASE_INITIAL;
    const Program *first = initial ? &model.preparation : &model.dynamics;
    const Program *second = initial ? &model.initial : &model.remainder;
    if (blame_program(m, first, first->count) || blame_program(m, second, second->count)) return false;
    return fail(m, "%s is not finite", model.names[slot]);
}

static bool run_program(Instance *m, const Program *program) {
    for (int i = 0; i < program->count; i++) {
        const Stage *stage = &program->stages[i];
        assign(&stage->assignments, m->values);
        if (stage->loop && !solve_loop(m, stage->loop)) {
            blame_program(m, program, i + 1); /* a NaN that went into the loop is the deeper cause */
            return false;
        }
    }
    return true;
}

static bool derivatives_are_finite(Instance *m) {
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
    double *phase = &m->values[SLOT_PHASE];
    if (m->progress.validity >= (int)wanted) return true;
    if (*phase == PHASE_INITIAL) return solve_initial(m);
    if (evaluate_programs(m, wanted)) {
        if (*phase == PHASE_EVENT && wanted >= VALID_ALL) assign(&model.latch, m->values);
        return true;
    }
    if (*phase != PHASE_HELD || model.margins.total == 0) return false;
    /* A held relation may lead outside a function's domain, as in `if x > 0 then sqrt(x) else 0` just past its
     * event. There the relation's true value serves. */
    *phase = PHASE_EVENT;
    invalidate(m);
    const bool found = evaluate_programs(m, wanted);
    *phase = PHASE_HELD;
    return found;
}

static void set_phase(Instance *m, int phase) {
    /* Held values are right where they were just latched; in every other case the relations may differ. */
    const bool latched = m->values[SLOT_PHASE] == PHASE_EVENT && m->progress.validity >= VALID_ALL;
    const bool same = m->values[SLOT_PHASE] == phase || latched || model.latch.total == 0;
    m->values[SLOT_PHASE] = phase;
    if (!same) invalidate(m);
}

static void describe_assertion(Instance *m, int index) {
    const Assertion *assertion = &model.assertions[index];
    fail(m, "%s at t = %.9g: %s", assertion->warning ? "Warning" : "Assertion failed", m->values[SLOT_TIME],
         assertion->texts[0]);
    for (int i = 0; i < assertion->values.count; i++) {
        const Batches one = {1, 1, &assertion->values.items[i]};
        double value;
        compute(&one, m->values, &value);
        append(m, "%g%s", value, assertion->texts[i + 1]);
    }
    append_call_in(m, &model.violations, index);
}

/* The first violated assertion of level error, or -1. */
static int violated_assertion(Instance *m) {
    compute(&model.violations, m->values, m->outcomes);
    for (int i = 0; i < model.violations.total; i++) {
        if (m->outcomes[i] != 0 && !model.assertions[i].warning) return i;
    }
    return -1;
}

/* When a system could not be solved, a violated assertion that needs none of its unknowns tells why. */
static bool blame_assertion(Instance *m, const System *unsolved) {
    double *is_unknown = m->seeds;
    int blamed = -1, index = 0;
    for (int k = 0; k < unsolved->size; k++) is_unknown[unsolved->unknowns[k]] = 1;
    compute(&model.violations, m->values, m->outcomes);
    for (int b = 0; b < model.violations.count; b++) {
        const Batch *batch = &model.violations.items[b];
        for (int i = 0; i < batch->count; i++, index++) {
            bool decisive = blamed < 0 && m->outcomes[index] != 0 && !model.assertions[index].warning;
            for (int j = 0; j < batch->kernel->arity; j++) decisive = decisive && is_unknown[call_of(batch, i)[j]] == 0;
            if (decisive) blamed = index;
        }
    }
    memset(is_unknown, 0, (size_t)model.slot_count * sizeof(double));
    if (blamed >= 0) describe_assertion(m, blamed);
    return blamed >= 0;
}

/* Evaluate a point that the solution really passes through, unlike a solver's trial. */
static bool accept_point(Instance *m) {
    if (m->progress.validity == VALID_CHECKED) return true;
    if (!evaluate(m, VALID_ALL)) {
        if (m->values[SLOT_PHASE] != PHASE_INITIAL) blame_assertion(m, model.sensitivity);
        return false;
    }
    const int violated = violated_assertion(m);
    if (violated >= 0) {
        describe_assertion(m, violated);
        return false;
    }
    double *has_warned = m->values + model.slot_count;
    for (int i = 0; i < model.violations.total; i++) {
        if (m->outcomes[i] == 0 || has_warned[i] != 0) continue;
        has_warned[i] = 1;
        describe_assertion(m, i);
        m->warn(m);
    }
    m->progress.validity = VALID_CHECKED;
    return true;
}

/* The first relation whose held value is out of date, or -1. */
static int crossed_margin(Instance *m) {
    compute(&model.margins, m->values, m->outcomes);
    for (int i = 0; i < model.margins.total; i++) {
        if (m->outcomes[i] <= 0) return i;
    }
    return -1;
}

/* The next time at which a relation on time changes; infinite if there is none. */
static double next_instant(Instance *m) {
    double next = INFINITY;
    compute(&model.instants, m->values, m->outcomes);
    for (int i = 0; i < model.instants.total; i++) {
        if (m->outcomes[i] > m->values[SLOT_TIME] && m->outcomes[i] < next) next = m->outcomes[i];
    }
    return next;
}
