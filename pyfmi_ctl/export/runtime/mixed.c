/* Algebraic loops whose relations depend on their unknowns, as with friction or an ideal valve. */

/* Changing all relations at once is quick, but can go round in circles, which changing only the first does not for a
 * passive system (Murty, 1974). */
enum { ROUNDS_CHANGING_ALL = 4, MOST_MIXED_ROUNDS = 100, MOST_ENUMERATED_RELATIONS = 10 };

static bool update_relations(Instance *m, const Loop *loop, bool only_first) {
    bool changed = false;
    compute(&loop->relations, m->values, m->relations);
    for (int i = 0; i < loop->relations.total && !(changed && only_first); i++) {
        changed = changed || m->values[loop->held[i]] != m->relations[i];
        m->values[loop->held[i]] = m->relations[i];
    }
    return changed;
}

static bool solve_held(Instance *m, const Loop *loop) {
    m->values[SLOT_LIVE] = 0;
    const bool solved = solve_loop(m, loop);
    m->values[SLOT_LIVE] = 1;
    return solved;
}

/* With positive feedback, as in a Schmitt trigger, no solution leads to the setting that is right. */
static bool try_every_setting(Instance *m, const Loop *loop) {
    const int count = loop->relations.total;
    for (int setting = 0; count <= MOST_ENUMERATED_RELATIONS && setting < 1 << count; setting++) {
        for (int i = 0; i < count; i++) m->values[loop->held[i]] = setting >> i & 1;
        if (solve_held(m, loop) && !update_relations(m, loop, false)) return true;
    }
    return false;
}

/* Solve with the relations held, until the solution bears them out. */
static bool search_relations(Instance *m, const Loop *loop) {
    for (int round = 0; round < MOST_MIXED_ROUNDS; round++) {
        if (!update_relations(m, loop, round > ROUNDS_CHANGING_ALL) && round > 0) return true;
        if (!solve_held(m, loop)) return false;
    }
    if (try_every_setting(m, loop)) return true;
    fail(m, "No setting of the relations agrees with the solution that it gives");
    append_call_in(m, &loop->relations, 0);
    return false;
}

/* Newton's method can also follow the relations as it goes. That suits rough start values, whereas at an event the
 * search stays closest to what held before. */
static bool solve_any_loop(Instance *m, const Loop *loop) {
    const bool switches = loop->relations.total > 0;
    if (m->progress.phase != PHASE_EVENT)
        return solve_loop(m, loop) || (switches && m->values[SLOT_INITIAL] != 0 && search_relations(m, loop));
    if ((switches && search_relations(m, loop)) || solve_loop(m, loop)) return true;
    return !loop->linear && try_guesses(m, loop, ALL_ATTEMPTS, false);
}
