/* The twins of the package blocks. */

enum { MOST_INPUTS = 1000 }; /* as in blocks/static.py */

typedef struct {
    double *values;
    size_t count;
} Numbers;

/* As SharedRun in blocks/base.py. `settings` are those of `_twin_settings`, and empty while they are not valid. */
typedef struct {
    double dt, wanted, output, state;
    bool has_twin;
    Numbers inputs, settings;
} BlockRun;

/* The settings of a block with one output. */
typedef struct {
    double lower, upper;
    double own[];
} Single;

enum { SUM_BIAS, SUM_WEIGHTS };
enum { SELECT_RANK };
enum { RATIO_STATED }; /* NaN if it is remote, or taken at the start */
enum { LAG_GAIN, LAG_DIRECT_SHARE, LAG_STATE_SHARE };
enum { RATE_FALL, RATE_RISE };

/* The settings of a split range, for each output. */
typedef struct {
    double shut, full, lower, upper, slope;
} Segment;

static bool is_ready(const Twin *twin, const BlockRun *run) {
    return run->has_twin && run->settings.count > 0 && run->inputs.count == twin->input_count;
}

static double weighted_sum(const double *own, const double *inputs, size_t count) {
    double total = own[SUM_BIAS];
    for (size_t i = 0; i < count; i++) total += own[SUM_WEIGHTS + i] * inputs[i];
    return total;
}

/* The input that a stable sort puts at this place. */
static double ranked(const double *inputs, size_t count, size_t rank) {
    double lowest = inputs[0], highest = inputs[0];
    for (size_t i = 0; i < count; i++) {
        if (isnan(inputs[i])) return NAN;
        if (inputs[i] < lowest) lowest = inputs[i];
        if (inputs[i] >= highest) highest = inputs[i];
    }
    if (rank == 0 || rank == count - 1) return rank == 0 ? lowest : highest;
    for (size_t i = 0;; i++) {
        size_t before = 0;
        for (size_t k = 0; k < count; k++) before += k < i ? inputs[k] <= inputs[i] : inputs[k] < inputs[i];
        if (before == rank) return inputs[i];
    }
}

static double ratio_in_force(const BlockRun *run, const double *own, const double *inputs) {
    return run->inputs.count > 1 ? inputs[1] : isnan(own[RATIO_STATED]) ? run->state : own[RATIO_STATED];
}

/* As `_next`: the output before its limits. */
static double next_output(const Twin *twin, const double *own, const double *inputs, double *state) {
    switch (twin->law) {
    case SUM: return weighted_sum(own, inputs, twin->input_count);
    case SELECT: return ranked(inputs, twin->input_count, (size_t)own[SELECT_RANK]);
    case RATIO: return ratio_in_force(twin->state, own, inputs) * inputs[0];
    case FIRST_ORDER: {
        const double lagged = isnan(*state) ? inputs[0] : *state;
        *state = lagged + own[LAG_STATE_SHARE] * (inputs[0] - lagged);
        return own[LAG_GAIN] * (lagged + own[LAG_DIRECT_SHARE] * (inputs[0] - lagged));
    }
    default: return inputs[0];
    }
}

static bool sample_single_output(const Twin *twin, BlockRun *run, const double *inputs, int use) {
    const Single *settings = (const Single *)run->settings.values;
    const double *own = settings->own, last = run->output;
    double state = run->state;
    const double wanted = next_output(twin, own, inputs, &state);
    double output = wanted;
    if (twin->law == RATE_LIMIT && !isnan(last))
        output = clipped(wanted, last + own[RATE_FALL] * run->dt, last + own[RATE_RISE] * run->dt);
    output = clipped(output, settings->lower, settings->upper);
    if (!isfinite(output)) return false;
    twin->outputs[0] = output;
    if (twin->law == SELECT) {
        size_t selected = 0;
        while (inputs[selected] != wanted) selected++;
        twin->records[0] = (double)selected + 1;
    }
    if (use & KEEPS_STATE) run->wanted = wanted, run->output = output, run->state = state;
    return true;
}

static bool sample_split_range(const Twin *twin, const BlockRun *run, double u) {
    const Segment *one = (const Segment *)run->settings.values;
    if (isnan(u)) return false;
    for (size_t i = 0; i < twin->output_count; i++, one++)
        twin->outputs[i] = clipped(one->lower + one->slope * (u - one->shut), one->lower, one->upper);
    return true;
}

static bool sample_block(const Twin *twin, int use) {
    BlockRun *run = twin->state;
    double inputs[MOST_INPUTS];
    if (!is_ready(twin, run) || twin->input_count == 0 || twin->input_count > MOST_INPUTS) return false;
    for (size_t i = 0; i < twin->input_count; i++) inputs[i] = input(twin, i);
    if (!(twin->law == SPLIT_RANGE ? sample_split_range(twin, run, inputs[0]) : sample_single_output(twin, run, inputs, use)))
        return false;
    for (size_t i = 0; i < twin->input_count && (use & KEEPS_STATE); i++) run->inputs.values[i] = inputs[i];
    return true;
}

/* As `_inverse`. False if the input has no effect. */
static bool inverse(const Twin *twin, const BlockRun *run, size_t place, double output, double *value) {
    const double *own = ((const Single *)run->settings.values)->own, *inputs = run->inputs.values;
    double factor = 1;
    if (twin->law == SUM) factor = own[SUM_WEIGHTS + place];
    if (twin->law == FIRST_ORDER) factor = own[LAG_GAIN];
    if (twin->law == RATIO) factor = place ? inputs[0] : ratio_in_force(run, own, inputs);
    if (factor == 0 || isnan(factor)) return false;
    if (twin->law == SUM) *value = inputs[place] + (output - weighted_sum(own, inputs, twin->input_count)) / factor;
    else *value = output / factor;
    return true;
}

static Readback single_output_readback(const Twin *twin, const BlockRun *run, size_t place) {
    const double given = run->inputs.values[place];
    Readback held = read_back(twin->readers);
    if (held.kind == KNOWN_TO_PYTHON) return held;
    if (held.kind == ACTS && run->output != run->wanted) held = (Readback){HELD, run->output};
    if (twin->law == SELECT) return given == run->wanted ? held : (Readback){HELD, held.kind == ACTS ? run->output : held.value};
    return held.kind == ACTS || inverse(twin, run, place, held.value, &held.value) ? held : (Readback){OPEN, given};
}

static Readback split_range_readback(const Twin *twin, const BlockRun *run) {
    const Segment *one = (const Segment *)run->settings.values;
    const double u = run->inputs.values[0];
    double least = INFINITY, most = -INFINITY; /* as far as any output could follow */
    double from = -INFINITY, to = INFINITY;    /* the inputs that give all open outputs, as in `_input_for` */
    for (size_t i = 0; i < twin->output_count; i++, one++) {
        const Readback held = read_back(&twin->readers[i]);
        if (held.kind == KNOWN_TO_PYTHON) return held;
        const bool rises = one->shut < one->full;
        const double first = rises ? one->shut : one->full, last = rises ? one->full : one->shut;
        const double asked = clipped(u, first, last), y = held.value;
        const double reached = held.kind == ACTS ? asked : clipped(one->shut + (y - one->lower) / one->slope, first, last);
        if (held.kind == OPEN) {
            const bool is_inside = one->lower < y && y < one->upper, is_first = (y <= one->lower) == rises;
            const double low = is_inside ? reached : is_first ? -INFINITY : last;
            const double high = is_inside ? reached : is_first ? first : INFINITY;
            from = low > from ? low : from, to = high < to ? high : to;
        } else {
            const double low = reached > asked ? reached : first, high = reached < asked ? reached : last;
            least = low < least ? low : least, most = high > most ? high : most;
        }
    }
    if (least == INFINITY) return (Readback){OPEN, from == -INFINITY ? to : to == INFINITY ? from : (from + to) / 2};
    return least <= u && u <= most ? (Readback){ACTS, 0} : (Readback){HELD, clipped(u, least, most)};
}

static Readback block_readback(const Twin *twin, size_t place) {
    const BlockRun *run = twin->state;
    if (!is_ready(twin, run)) return (Readback){KNOWN_TO_PYTHON, 0};
    return twin->law == SPLIT_RANGE ? split_range_readback(twin, run) : single_output_readback(twin, run, place);
}
