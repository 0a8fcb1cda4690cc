/* The points that an importer's solver tries in Model Exchange. Some belong to steps that it goes on to reject, and
 * some lie just outside the model's domain. */

/* A state that has to be moved back by more than this share of its tolerance is reset at an event. */
static const double NOTABLE_OVERSHOOT = 0.1;

static void keep_values(Instance *m, double *copy) {
    memcpy(copy, m->values, (size_t)model.slot_count * sizeof(double));
}

static void keep_accepted_point(Instance *m) {
    keep_values(m, m->accepted);
    keep_values(m, m->passed);
}

/* A solver that goes on to a later time has taken the present point, and one that goes back has not. From the solution
 * at a rejected point, a loop might find another branch than the one that it is on. */
static void prepare_guesses(Instance *m, double time) {
    const System *system = model.sensitivity;
    if (time > m->values[SLOT_TIME] && m->progress.validity >= VALID_DERIVATIVES) keep_values(m, m->passed);
    if (time >= m->values[SLOT_TIME]) return;
    if (time < m->passed[SLOT_TIME]) memcpy(m->passed, m->accepted, (size_t)model.slot_count * sizeof(double));
    for (int k = 0; k < system->size; k++) m->values[system->unknowns[k]] = m->passed[system->unknowns[k]];
}

/* Move the states from `first` up to `end` to their tried values, or else to an edge. Halving finds the few that
 * cannot go all the way. */
static bool move_states(const Step *s, const double *tried, int first, int end) {
    double *states = s->instance->values + SLOT_STATES;
    const int count = end - first;
    if (count == 0 || (count == 1 && s->slope[first] == 0)) return true;
    memcpy(states + first, tried + first, (size_t)count * sizeof(double));
    if (evaluate_trial(s->instance, s->end, VALID_DERIVATIVES)) return true;
    if (count == 1) return isfinite(s->slope[first]) && rest_at_edge(s, first, tried[first]);
    memcpy(states + first, s->origin + first, (size_t)count * sizeof(double));
    invalidate(s->instance);
    return move_states(s, tried, first, first + count / 2) && move_states(s, tried, first + count / 2, end);
}

/* A tank empties in a finite time, and any step that gets there goes too far. Where a state comes to rest at the edge
 * of the domain, or turns back, the model beyond is taken to be as it is at the edge. */
static bool evaluate_at_edges(Instance *m, Validity wanted) {
    const size_t n = (size_t)model.state_count;
    double *states = m->values + SLOT_STATES, *tried = m->integration, *move = tried + n;
    const Step s = {.instance = m, .end = m->values[SLOT_TIME], .origin = m->passed + SLOT_STATES, .slope = move};
    char cause[MESSAGE_SIZE];
    strcpy(cause, m->message);
    for (size_t i = 0; i < n; i++) tried[i] = states[i], move[i] = states[i] - s.origin[i], states[i] = s.origin[i];
    const bool found = evaluate_trial(m, s.end, VALID_DERIVATIVES) && move_states(&s, tried, 0, model.state_count);
    bool is_notable = false;
    for (int i = 0; i < model.state_count && found; i++)
        is_notable |= fabs(states[i] - tried[i]) > NOTABLE_OVERSHOOT * allowed_error(&s, i);
    if (found && evaluate(m, wanted)) {
        m->progress.has_overshot = is_notable;
        return true;
    }
    memcpy(states, tried, n * sizeof(double));
    invalidate(m);
    return fail(m, "%s", cause);
}

static bool evaluate_tried_point(Instance *m, Validity wanted) {
    return evaluate(m, wanted) || (m->progress.mode == MODE_CONTINUOUS && evaluate_at_edges(m, wanted));
}
