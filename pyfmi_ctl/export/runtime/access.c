/* Getting and setting variables, and directional derivatives. */

/* What an importer's array holds. */
typedef enum { CELL_DOUBLE, CELL_INT, CELL_INT64, CELL_BOOL, CELL_TEXT } Cell;

typedef struct {
    int type;
    Cell cell;
    const unsigned *numbers;
    size_t count;
    const char *function;
} Request;

static const char *const TYPE_NAMES[] = {"Real", "Integer", "Boolean", "String", "Enumeration"};

static const Reference *find_reference(Instance *m, unsigned number, int type) {
    const Reference *found = number < (unsigned)model.reference_count ? &model.references[number] : NULL;
    if (found && (found->type == type || (FMI_VERSION == 2 && found->type == TYPE_ENUMERATION && type == TYPE_INTEGER)))
        return found;
    fail(m, "No %s variable has the value reference %u", TYPE_NAMES[type], number);
    return NULL;
}

static void compute_indicators(Instance *m, double *indicators) {
    compute(&model.indicators, m->values, indicators);
    for (int i = 0; i < model.indicators.total; i++) {
        if (!isfinite(indicators[i])) indicators[i] = 1; /* a relation in a branch that is not taken */
    }
}

static bool bring_up_to_date(Instance *m) {
    if (m->progress.mode != MODE_STEPPING) return evaluate_tried_point(m, VALID_ALL);
    return model.memory_count > 0 ? accept_for_now(m) : evaluate_or_blame(m);
}

/* In FMI 3, the time and then the event indicators are variables too. They follow the model's own. */
static bool read_extra(Instance *m, unsigned index, bool as_it_stands, double *out) {
    if (index > 0 && !as_it_stands && !bring_up_to_date(m)) return false;
    if (index > 0) compute_indicators(m, m->outcomes);
    *out = index > 0 ? m->outcomes[index - 1] : m->values[SLOT_TIME];
    return true;
}

/* Whether a variable has its value only once the model has been evaluated. */
static inline bool is_calculated(const Instance *m, const Reference *reference) {
    const int known = ACCESS_START | ACCESS_INPUT | (m->progress.mode == MODE_STEPPING ? ACCESS_STATE : 0);
    const int moved = ACCESS_FOLLOWS | (model.resets.total > 0 ? ACCESS_STATE : 0);
    return (reference->access & moved) || !(reference->access & known);
}

/* Copy Reals from number `i` on, and return the number of the first that takes more than that. */
static inline size_t copy_reals(const Instance *m, Request r, size_t i, bool is_up_to_date, double *out) {
    const double *const values = m->values;
    for (; i < r.count && r.numbers[i] < (unsigned)model.reference_count; i++) {
        const Reference *reference = &model.references[r.numbers[i]];
        if (reference->type != TYPE_REAL || (!is_up_to_date && is_calculated(m, reference))) break;
        const double value = reference->sign * values[reference->slot];
        if (!isfinite(value)) break;
        out[i] = value;
    }
    return i;
}

/* After an error the values are given as they stand, for finding its cause. */
static bool read_values_from(Instance *m, Request r, size_t first, void *out) {
    const int modes = FMI_VERSION == 2 ? MODES_READABLE : MODES_ALL;
    if (!allowed(m, modes, r.function) || !given(m, r.count == 0 || (r.numbers && out), r.function)) return false;
    const bool as_they_stand = m->progress.mode & (MODE_ERROR | MODE_INSTANTIATED);
    for (size_t i = first; i < r.count; i++) {
        const unsigned extra = r.numbers[i] - (unsigned)model.reference_count;
        if ((FMI_VERSION == 3 || model.reference_count == 0) && r.type == TYPE_REAL &&
            extra <= (unsigned)model.indicators.total) {
            if (!read_extra(m, extra, as_they_stand, (double *)out + i)) return false;
            continue;
        }
        const Reference *reference = find_reference(m, r.numbers[i], r.type);
        if (!reference) return false;
        if (r.cell == CELL_TEXT) {
            ((const char **)out)[i] = model.strings[reference->slot];
            continue;
        }
        const bool calculated = !as_they_stand && is_calculated(m, reference);
        if (calculated && !bring_up_to_date(m)) return false;
        const double value = reference->sign * m->values[reference->slot];
        if (calculated && !isfinite(value)) return fail_not_finite(m, reference->slot);
        if (r.cell == CELL_DOUBLE) {
            ((double *)out)[i] = value;
            i = copy_reals(m, r, i + 1, calculated, out) - 1;
        } else if (r.cell == CELL_BOOL) ((bool *)out)[i] = value != 0;
        else if (r.type == TYPE_BOOLEAN) ((int *)out)[i] = value != 0;
        else if (!(fabs(value) <= INT32_MAX)) return fail(m, "%s = %g is too large for an Integer", reference->name, value);
        else if (r.cell == CELL_INT) ((int *)out)[i] = (int)value;
        else ((int64_t *)out)[i] = (int64_t)value;
    }
    return true;
}

/* What a master reads after every step needs no further call. */
static inline bool read_values(Instance *m, Request r, void *out) {
    const bool is_usual = r.cell == CELL_DOUBLE && m && m->progress.mode == MODE_STEPPING && r.numbers && out;
    const size_t copied = is_usual ? copy_reals(m, r, 0, false, out) : 0;
    return (is_usual && copied == r.count) || read_values_from(m, r, copied, out);
}

static double cell_value(Request r, const void *in, size_t i) {
    switch (r.cell) {
    case CELL_DOUBLE: return ((const double *)in)[i];
    case CELL_BOOL: return ((const unsigned char *)in)[i] != 0;
    case CELL_INT64: return (double)((const int64_t *)in)[i];
    default: return r.type == TYPE_BOOLEAN ? ((const int *)in)[i] != 0 : ((const int *)in)[i];
    }
}

static inline void change_value(Instance *m, int slot, double value) {
    prepare_for_change(m, m->progress.mode == MODE_STEPPING);
    m->values[slot] = value;
    invalidate(m);
}

/* Every string is a constant, so none gets past its access. */
static bool write_any_values(Instance *m, Request r, const void *in) {
    if (!allowed(m, MODES_SETTABLE, r.function) || !given(m, r.count == 0 || (r.numbers && in), r.function)) return false;
    const int mode = m->progress.mode;
    const int access = mode & (MODE_INSTANTIATED | MODE_INITIALISING) ? ACCESS_INPUT | ACCESS_START
                       : mode == MODE_STEPPING                        ? ACCESS_INPUT | ACCESS_TUNABLE
                       : mode == MODE_EVENT                           ? ACCESS_INPUT | ACCESS_TUNABLE | ACCESS_STATE
                                                                      : ACCESS_INPUT | ACCESS_STATE;
    for (size_t i = 0; i < r.count; i++) {
        if (r.numbers[i] == CUT_REFERENCE && model.delay_count > 0 && mode == MODE_EVENT) return cut_delays(m);
        const Reference *reference = find_reference(m, r.numbers[i], r.type);
        if (!reference) return false;
        const int cut = r.type == TYPE_REAL ? cut_delay_at(m, reference->slot) : -1;
        if (cut >= 0) {
            m->histories[cut].given = reference->sign * model.delays[cut].output.sign * cell_value(r, in, i);
            invalidate(m);
            continue;
        }
        if (!(reference->access & access)) return fail(m, "%s cannot be set %s", reference->name, mode_name(mode));
        const double value = cell_value(r, in, i);
        if (isnan(value) || (isinf(value) && (reference->access & ~ACCESS_TUNABLE) != ACCESS_START))
            return fail(m, "%s cannot be set to %g", reference->name, value);
        if (m->values[reference->slot] == value) continue;
        if (mode == MODE_CONTINUOUS && r.type != TYPE_REAL)
            return fail(m, "%s is discrete, and can change only in Event Mode", reference->name);
        change_value(m, reference->slot, value);
        if ((reference->access & access & ACCESS_TUNABLE) && !run_program(m, &model.tuning)) return false;
    }
    return true;
}

/* What a master sets before every step needs no further call. Values that are set again change nothing. */
static inline bool write_values(Instance *m, Request r, const void *in) {
    const bool is_usual = r.cell == CELL_DOUBLE && m && m->progress.mode == MODE_STEPPING && r.numbers && in;
    size_t i = 0;
    for (; is_usual && model.delay_count == 0 && i < r.count && r.numbers[i] < (unsigned)model.reference_count; i++) {
        const Reference *reference = &model.references[r.numbers[i]];
        const double value = ((const double *)in)[i];
        const bool is_input = (reference->access & (ACCESS_INPUT | ACCESS_TUNABLE)) == ACCESS_INPUT;
        if (reference->type != TYPE_REAL || !is_input || !isfinite(value)) break;
        if (m->values[reference->slot] != value) change_value(m, reference->slot, value);
    }
    return (is_usual && i == r.count) || write_any_values(m, r, in);
}

static bool follow_seeds(Instance *m, Request unknowns, Request knowns, const double seeds[], double changes[]) {
    const int access = ACCESS_INPUT | (m->progress.phase == PHASE_INITIAL ? ACCESS_START : ACCESS_STATE);
    for (size_t i = 0; i < knowns.count; i++) {
        const Reference *known = find_reference(m, knowns.numbers[i], TYPE_REAL);
        if (!known) return false;
        if (!(known->access & access) && cut_delay_at(m, known->slot) < 0)
            return fail(m, "There is no derivative by %s %s", known->name, mode_name(m->progress.mode));
        m->seeds[known->slot] += known->sign * seeds[i];
    }
    if (!propagate_seeds(m)) return false;
    for (size_t i = 0; i < unknowns.count; i++) {
        const Reference *unknown = find_reference(m, unknowns.numbers[i], TYPE_REAL);
        if (!unknown) return false;
        changes[i] = unknown->sign * m->seeds[unknown->slot];
        if (!isfinite(changes[i])) return false;
    }
    return true;
}

static bool directional_derivative(Instance *m, Request unknowns, Request knowns, const double seeds[], double changes[]) {
    const bool complete =
        (unknowns.count == 0 || (unknowns.numbers && changes)) && (knowns.count == 0 || (knowns.numbers && seeds));
    if (!allowed(m, MODES_READABLE, knowns.function) || !given(m, complete, knowns.function)) return false;
    if (m->progress.mode == MODE_STEPPING && !bring_up_to_date(m)) return false;
    const bool found = follow_seeds(m, unknowns, knowns, seeds, changes);
    memset(m->seeds, 0, (size_t)model.slot_count * sizeof(double));
    return found;
}
