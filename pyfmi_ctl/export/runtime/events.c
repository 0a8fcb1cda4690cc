/* The event iteration of the Modelica specification, and accepting a point as part of the solution. */

enum { MOST_EVENT_ROUNDS = 200 };

/* Make pre(v) of each v. The slot of a discrete variable that had changed, or -1. */
static int remember(Instance *m) {
    int changed = -1;
    for (const Memory *memory = model.memories; memory != model.memories + model.memory_count; memory++) {
        const double value = memory->sign * m->values[memory->slot], before = m->values[memory->pre];
        const bool differs = value != before && !(isnan(value) && isnan(before));
        if (memory->discrete && differs && (changed < 0 || model.is_variable[memory->slot])) changed = memory->slot;
        m->values[memory->pre] = value;
    }
    return changed;
}

/* Carry out reinit. The slot of a state that it has changed, or -1. */
static int reset_states(Instance *m) {
    int changed = -1;
    for (int i = 0; i < model.resets.total; i++) {
        if (m->values[model.reset_slots[i]] != m->outcomes[i]) changed = model.reset_slots[i];
        m->values[model.reset_slots[i]] = m->outcomes[i];
    }
    m->progress.states_were_reset |= changed >= 0;
    return changed;
}

static bool iterate_event(Instance *m) {
    for (int round = 0;; round++) {
        if (!evaluate_or_blame(m) || !check_assertions(m, true)) return false;
        compute(&model.resets, m->values, m->outcomes);
        const int changed = remember(m), reset = reset_states(m);
        if (changed < 0 && reset < 0) return true;
        if (round == MOST_EVENT_ROUNDS)
            return fail(m, "The event at t = %.9g does not end: %s changes again and again", m->values[SLOT_TIME],
                        model.names[changed < 0 ? reset : changed]);
        invalidate(m);
    }
}

/* Evaluate a point that the solution really passes through, unlike a solver's trial. */
static bool accept_point(Instance *m) {
    if (m->progress.validity == VALID_CHECKED) return true;
    const bool iterates = m->progress.phase == PHASE_EVENT && model.memory_count > 0;
    if (!(iterates ? iterate_event(m) : evaluate_or_blame(m)) || !check_assertions(m, false)) return false;
    if (m->free_slot && !m->progress.has_free_unknown) warn_of_free_unknown(m);
    m->progress.validity = VALID_CHECKED;
    return true;
}

/* Begin an event. The values just before it become those of pre(). */
static void enter_event(Instance *m) {
    if (model.memory_count > 0 && m->progress.phase == PHASE_HELD && evaluate(m, VALID_ALL)) remember(m);
    set_phase(m, PHASE_EVENT);
}

/* At a communication point a master may read, set inputs and read again. The event there is to happen once, with the
 * inputs that the next step gets, so until that step it can be taken back. */
static bool accept_for_now(Instance *m) {
    if (model.memory_count > 0 && !m->progress.provisional && m->progress.phase != PHASE_HELD) {
        memcpy(m->before_event, m->values, (size_t)model.slot_count * sizeof(double));
        m->progress.provisional = true;
    }
    return accept_point(m);
}

static void take_event_back(Instance *m) {
    if (!m->progress.provisional) return;
    memcpy(m->values, m->before_event, (size_t)model.slot_count * sizeof(double));
    m->progress.provisional = false;
}

/* when terminal() acts once more. */
static bool end_run(Instance *m) {
    if (!model.uses_terminal) return true;
    enter_event(m);
    if (!accept_point(m)) return false;
    m->values[SLOT_TERMINAL] = 1;
    invalidate(m);
    return accept_point(m);
}
