/* FMI 2.0: saving and restoring an instance. A saved state is one block of memory, which is also its serialisation. */

typedef struct {
    uint64_t checksum; /* of the GUID and of all that follows */
    int64_t type;
    Progress progress;
    double values[];
} SavedState;

static size_t saved_size(void) {
    return sizeof(SavedState) + stored_value_count() * sizeof(double);
}

/* The 64-bit FNV-1a hash. */
static uint64_t hash_bytes(uint64_t hash, const void *data, size_t size) {
    for (size_t i = 0; i < size; i++) hash = (hash ^ ((const unsigned char *)data)[i]) * 0x100000001b3u;
    return hash;
}

static uint64_t checksum_of(const void *bytes) {
    const uint64_t hash = hash_bytes(0xcbf29ce484222325u, model.guid, strlen(model.guid));
    return hash_bytes(hash, (const char *)bytes + sizeof(uint64_t), saved_size() - sizeof(uint64_t));
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    Instance *m = c;
    if (!allowed(m, MODES_ALL, __func__) || !given(m, state, __func__)) return outcome(m, false);
    if (!*state && !(*state = calloc(1, saved_size()))) return outcome(m, fail(m, "Out of memory"));
    SavedState *saved = *state;
    saved->type = ((Component *)c)->type;
    saved->progress = m->progress;
    memcpy(saved->values, m->values, stored_value_count() * sizeof(double));
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    Instance *m = c;
    const SavedState *saved = state;
    if (!allowed(m, MODES_ALL, __func__) || !given(m, state, __func__)) return outcome(m, false);
    if (saved->type != ((Component *)c)->type) return outcome(m, fail(m, "The state is from the other interface"));
    invalidate(m);
    m->progress = saved->progress;
    memcpy(m->values, saved->values, stored_value_count() * sizeof(double));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (!c) return fmi2Error;
    if (state) {
        free(*state);
        *state = NULL;
    }
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    if (!allowed(c, MODES_ALL, __func__) || !given(c, state && size, __func__)) return outcome(c, false);
    *size = saved_size();
    return fmi2OK;
}

static bool has_saved_size(Instance *m, size_t size, bool exactly) {
    if (exactly ? size == saved_size() : size >= saved_size()) return true;
    return fail(m, "A saved state takes %lu bytes, not %lu", (unsigned long)saved_size(), (unsigned long)size);
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size) {
    if (!allowed(c, MODES_ALL, __func__) || !given(c, state && bytes, __func__) || !has_saved_size(c, size, false))
        return outcome(c, false);
    const uint64_t checksum = checksum_of(state);
    memcpy(bytes, state, saved_size());
    memcpy(bytes, &checksum, sizeof checksum);
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state) {
    Instance *m = c;
    if (!allowed(m, MODES_ALL, __func__) || !given(m, bytes && state, __func__) || !has_saved_size(m, size, true))
        return outcome(m, false);
    const uint64_t checksum = checksum_of(bytes);
    if (memcmp(bytes, &checksum, sizeof checksum) != 0)
        return outcome(m, fail(m, "The saved state is damaged, or is from another FMU"));
    if (!(*state = malloc(size))) return outcome(m, fail(m, "Out of memory"));
    memcpy(*state, bytes, size);
    return fmi2OK;
}
