/* Saving and restoring an instance. A saved state is one block of memory, which is also its serialisation. */

typedef struct {
    uint64_t origin;   /* tells the FMU and its interface; first, since another FMU's state may be shorter */
    uint64_t checksum; /* of all that follows */
    Progress progress;
    double values[];
} SavedState;

static size_t saved_size(void) {
    return sizeof(SavedState) + stored_value_count() * sizeof(double);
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
    return hash_words(&saved->progress, saved_size() - offsetof(SavedState, progress));
}

static bool is_own(Instance *m, const SavedState *saved) {
    return saved->origin == origin_of(m) || fail(m, "The saved state is damaged, or is from another FMU or interface");
}

static bool is_sound(Instance *m, const SavedState *saved) {
    return is_own(m, saved) && (saved->checksum == checksum_of(saved) || fail(m, "The saved state is damaged"));
}

static bool save_state(Instance *m, void **state, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, state, function) || (*state && !is_own(m, *state))) return false;
    if (!*state && !(*state = calloc(1, saved_size()))) return fail(m, "Out of memory");
    SavedState *saved = *state;
    saved->origin = origin_of(m);
    saved->progress = m->progress;
    memcpy(saved->values, m->values, stored_value_count() * sizeof(double));
    saved->checksum = checksum_of(saved);
    return true;
}

static bool restore_state(Instance *m, const SavedState *saved, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, saved, function) || !is_sound(m, saved)) return false;
    invalidate(m);
    m->progress = saved->progress;
    memcpy(m->values, saved->values, stored_value_count() * sizeof(double));
    if (m->host && saved->progress.mode != MODE_INSTANTIATED) { /* this instance may not have made its tables yet */
        run_program(m, &model.preparation);
        memcpy(m->values, saved->values, stored_value_count() * sizeof(double));
    }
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
    *size = saved_size();
    return true;
}

static bool has_saved_size(Instance *m, size_t size, bool exactly) {
    if (exactly ? size == saved_size() : size >= saved_size()) return true;
    return fail(m, "A saved state takes %lu bytes, not %lu", (unsigned long)saved_size(), (unsigned long)size);
}

static bool serialise(Instance *m, const SavedState *saved, void *bytes, size_t size, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, saved && bytes, function)) return false;
    return has_saved_size(m, size, false) && is_sound(m, saved) && memcpy(bytes, saved, saved_size());
}

static bool deserialise(Instance *m, const void *bytes, size_t size, void **state, const char *function) {
    if (!allowed(m, MODES_ALL, function) || !given(m, bytes && state, function) || !has_saved_size(m, size, true)) return false;
    SavedState *saved = malloc(size);
    if (!saved) return fail(m, "Out of memory");
    if (is_sound(m, memcpy(saved, bytes, size))) return (*state = saved);
    free(saved);
    return false;
}
