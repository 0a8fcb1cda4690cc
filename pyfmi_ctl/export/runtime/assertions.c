/* Checking the assertions. */

static void compute_violations(Instance *m) {
    Batches checked = model.violations;
    if (m->values[SLOT_INITIAL] == 0) checked.count = model.violation_batches_in_run;
    memset(m->outcomes, 0, (size_t)checked.total * sizeof(double));
    compute(&checked, m->values, m->outcomes);
}

static void describe_assertion(Instance *m, int index) {
    static const char *const kinds[] = {"Assertion failed", "Warning", "The model ends the run"};
    const Assertion *assertion = &model.assertions[index];
    fail(m, "%s at t = %.9g: %s", kinds[assertion->level], m->values[SLOT_TIME], assertion->texts[0]);
    for (int i = 0; i < assertion->values.count; i++) {
        const Batches one = {1, 1, &assertion->values.items[i]};
        double value;
        compute(&one, m->values, &value);
        append(m, "%g%s", value, assertion->texts[i + 1]);
    }
    append_call_in(m, &model.violations, index);
}

/* Whether an assertion that would end the run is violated. */
static bool must_stop(Instance *m) {
    bool holds = true;
    if (m->assertions_hold) return false;
    compute_violations(m);
    for (int i = 0; i < model.violations.total; i++) {
        if (m->outcomes[i] != 0 && model.assertions[i].level != LEVEL_WARNING) return true;
        holds = holds && m->outcomes[i] == 0;
    }
    m->assertions_hold = holds && m->progress.phase == PHASE_HELD;
    return false;
}

/* Within an event, only those of when-clauses count: the others may hold again once it is over. */
static bool check_assertions(Instance *m, bool within_event) {
    if (model.violations.total == 0 || m->assertions_hold) return true;
    double *has_warned = m->values + 2 * (size_t)model.slot_count;
    compute_violations(m);
    for (int i = 0; i < model.violations.total; i++) {
        const Assertion *assertion = &model.assertions[i];
        if (m->outcomes[i] == 0 || has_warned[i] != 0 || (within_event && !assertion->in_when)) continue;
        describe_assertion(m, i);
        if (assertion->level == LEVEL_ERROR) return false;
        m->progress.terminated |= assertion->level == LEVEL_TERMINATE;
        has_warned[i] = !assertion->in_when || assertion->level == LEVEL_TERMINATE;
        m->warn(m);
    }
    return true;
}

static void warn_of_free_unknown(Instance *m) {
    fail(m, "Warning at t = %.9g: the equations leave %s open, like the pressure between two closed valves or the torque "
            "on one of two brakes that hold. It keeps the value %.6g, and others would fit as well",
         m->values[SLOT_TIME], model.names[m->free_slot], m->values[m->free_slot] + 0.0);
    m->warn(m);
    m->progress.has_free_unknown = true;
}

/* When a system could not be solved, a violated assertion that needs none of its unknowns tells why. */
static bool blame_assertion(Instance *m, const System *unsolved) {
    double *is_unknown = m->seeds;
    int blamed = -1, index = 0;
    for (int k = 0; k < unsolved->size; k++) is_unknown[unsolved->unknowns[k]] = 1;
    compute_violations(m);
    for (int b = 0; b < model.violations.count; b++) {
        const Batch *batch = &model.violations.items[b];
        for (int i = 0; i < batch->count; i++, index++) {
            bool decisive = blamed < 0 && m->outcomes[index] != 0 && model.assertions[index].level == LEVEL_ERROR;
            for (int j = 0; j < batch->kernel->arity; j++) decisive = decisive && is_unknown[call_of(batch, i)[j]] == 0;
            if (decisive) blamed = index;
        }
    }
    memset(is_unknown, 0, (size_t)model.slot_count * sizeof(double));
    if (blamed >= 0) describe_assertion(m, blamed);
    return blamed >= 0;
}

static inline bool evaluate_or_blame(Instance *m) {
    if (evaluate(m, VALID_ALL)) return true;
    if (m->progress.phase != PHASE_INITIAL) blame_assertion(m, model.sensitivity);
    return false;
}
