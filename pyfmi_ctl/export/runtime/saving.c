/* Saving and restoring an instance. A saved state is one block of memory, which is also its serialisation. */

typedef struct {
    uint64_t origin;   /* tells the FMU and its interface; first, since another FMU's state may be shorter */
    uint64_t checksum; /* of all that follows */
    uint64_t size, inverted_size; /* twice, since the checksum reads that far */
    Progress progress;
    double values[]; /* and then for each history its count and gauge, and its points */
} SavedState;

enum { HISTORY_HEAD = 1 + sizeof(Gauge) / sizeof(double), POINT_LENGTH = sizeof(Point) / sizeof(double) };

static size_t least_saved_size(void) {
    return sizeof(SavedState) + (stored_value_count() + HISTORY_HEAD * (size_t)model.delay_count) * sizeof(double);
}

static size_t saved_size(const Instance *m) {
    size_t size = least_saved_size();
    for (int i = 0; i < model.delay_count; i++) size += m->histories[i].count * sizeof(Point);
    return size;
}

static void save_histories(const Instance *m, double *to) {
    for (const History *h = m->histories; h != m->histories + model.delay_count; to += HISTORY_HEAD + POINT_LENGTH * h->count, h++) {
        to[0] = (double)h->count;
        memcpy(to + 1, &h->gauge, sizeof h->gauge);
        if (h->count > 0) memcpy(to + HISTORY_HEAD, h->points, h->count * sizeof(Point));
    }
}

static bool restore_histories(Instance *m, const double *from) {
    for (History *h = m->histories; h != m->histories + model.delay_count; from += HISTORY_HEAD + POINT_LENGTH * h->count, h++) {
        if (!make_room(h, (size_t)from[0])) return fail(m, "Out of memory");
        h->count = (size_t)from[0];
        memcpy(&h->gauge, from + 1, sizeof h->gauge);
        if (h->count > 0) memcpy(h->points, from + HISTORY_HEAD, h->count * sizeof(Point));
    }
    return true;
}

/* The 64-bit FNV-1a hash, by words. */
static uint64_t hash_words(const void *data, size_t size) {
    uint64_t hash = 0xcbf29ce484222325u, word;
    for (size_t at = 0; at + sizeof word <= size; at += sizeof word) {
        memcpy(&word, (const char *)data + at, sizeof word);
        hash = (hash ^ word) * 0x100000001b3u;
        hash ^= hash >> 32;
    }
    return hash;
}

static uint64_t origin_of(const Instance *m) {
    return hash_words(model.guid, strlen(model.guid)) + ((const Component *)m)->co_simulation;
}

static uint64_t checksum_of(const SavedState *saved) {
    return hash_words(&saved->size, (size_t)saved->size - offsetof(SavedState, size));
}

static bool is_own(Instance *m, const SavedState *saved) {
    return saved->origin == origin_of(m) || fail(m, "The saved state is damaged, or is from another FMU or interface");
}

static bool is_sound(Instance *m, const SavedState *saved) {
    if (!is_own(m, saved)) return false;
    const bool sound = saved->size == ~saved->inverted_size && saved->checksum == checksum_of(saved);
    return sound || fail(m, "The saved state is damaged");
}

static bool save_state(Instance *m, void **state, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, state, function) || (*state && !is_own(m, *state))) return false;
    SavedState *saved = *state;
    if (!saved || saved->size != saved_size(m)) {
        if (!(saved = calloc(1, saved_size(m)))) return fail(m, "Out of memory");
        free(*state);
        *state = saved;
    }
    saved->size = saved_size(m), saved->inverted_size = ~saved->size;
    save_histories(m, saved->values + stored_value_count());
    saved->origin = origin_of(m);
    saved->progress = m->progress;
    memcpy(saved->values, m->values, stored_value_count() * sizeof(double));
    saved->checksum = checksum_of(saved);
    return true;
}

/* BDF goes on with the factors that it had, which are made again from the values that it had then. */
static bool prepare_solver(Instance *m, const SavedState *saved) {
    const Solver *solver = &m->progress.solver;
    if (solver->work > 0 && !prepare_matrix(m)) return false;
    if (solver->weight == 0) return true;
    memcpy(m->values, m->linearised, (size_t)model.slot_count * sizeof(double));
    factor_for_bdf(m, solver->weight);
    memcpy(m->values, saved->values, (size_t)model.slot_count * sizeof(double));
    if (m->host) m->host->failure[0] = 0;
    return true;
}

static bool restore_state(Instance *m, const SavedState *saved, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, saved, function) || !is_sound(m, saved)) return false;
    if (!restore_histories(m, saved->values + stored_value_count())) return false;
    invalidate(m);
    m->progress = saved->progress;
    memcpy(m->values, saved->values, stored_value_count() * sizeof(double));
    if (m->host && saved->progress.mode != MODE_INSTANTIATED) { /* this instance may not have made its tables yet */
        run_program(m, &model.preparation);
        memcpy(m->values, saved->values, stored_value_count() * sizeof(double));
    }
    if (!prepare_solver(m, saved)) return false;
    if (m->progress.mode == MODE_CONTINUOUS) keep_accepted_point(m);
    return true;
}

static bool free_state(Instance *m, void **state) {
    if (m && state) {
        free(*state);
        *state = NULL;
    }
    return m;
}

static bool serialised_size(Instance *m, const SavedState *saved, size_t *size, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, saved && size, function)) return false;
    *size = is_own(m, saved) ? (size_t)saved->size : least_saved_size();
    return true;
}

static bool has_saved_size(Instance *m, size_t size, size_t needed, bool exactly) {
    if (exactly ? size == needed : size >= needed) return true;
    return fail(m, "A saved state takes %lu bytes, not %lu", (unsigned long)needed, (unsigned long)size);
}

static bool serialise(Instance *m, const SavedState *saved, void *bytes, size_t size, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, saved && bytes, function)) return false;
    return is_sound(m, saved) && has_saved_size(m, size, (size_t)saved->size, false) && memcpy(bytes, saved, (size_t)saved->size);
}

static bool deserialise(Instance *m, const void *bytes, size_t size, void **state, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, bytes && state, function)) return false;
    if (!has_saved_size(m, size, least_saved_size(), model.delay_count == 0)) return false;
    SavedState *saved = malloc(size);
    if (!saved) return fail(m, "Out of memory");
    memcpy(saved, bytes, size);
    if ((saved->size == size || fail(m, "The saved state is damaged")) && is_sound(m, saved)) return (*state = saved);
    free(saved);
    return false;
}
