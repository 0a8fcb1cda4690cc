/* Gaussian elimination with given pivots, worked out once as flat lists of operations.
 *
 * The columns of a model's matrix are too short for loops over them to pay. The lists are sorted by when their
 * operands are ready, so that the processor overlaps operations that follow each other.
 * A "cell" holds one entry of the factors, not yet divided by its pivot. */

typedef struct {
    int target, lower, upper; /* cells */
    int pivot;
} Update;

typedef struct {
    int cell, pivot;
} Inversion;

/* Pivots are inverted, and then serve updates. These are the ends of both in their lists. */
typedef struct {
    int inversions, updates;
} Round;

/* An entry to the right of a pivot. */
typedef struct {
    int cell, pivot, column;
} Rival;

typedef struct {
    int cell_count, round_count, update_count, diagonal_count, rival_count;
    double *cells, *inverse_pivots;
    int *cell_of; /* for each entry of the pattern of the factors, and then for each pivot */
    Round *rounds;
    Inversion *inversions;
    Update *updates, *diagonal_updates;
    Rival *rivals;
} Elimination;

/* A pivot that is this share of one of its terms may be their rounding error. */
static const double SUSPECT_CANCELLATION = 1e-12;

static int later(int a, int b) {
    return a > b ? a : b;
}

/* Replace each of the times by its place in a stable sort. */
static bool rank_times(int *times, int count) {
    int last = 0;
    for (int i = 0; i < count; i++) last = later(last, times[i]);
    int *first = allocate((size_t)last + 1, sizeof(int));
    if (!first) return false;
    for (int i = 0; i < count; i++) first[times[i] + 1]++;
    for (int time = 0; time < last; time++) first[time + 1] += first[time];
    for (int i = 0; i < count; i++) times[i] = first[times[i]]++;
    free(first);
    return true;
}

static void elimination_free(Elimination *e) {
    free(e->cells);
    free(e->cell_of);
    free(e->rounds);
    free(e->inversions);
    free(e->updates);
    free(e->rivals);
}

/* When a cell has its last value: in which round, and after how long a chain of updates. */
typedef struct {
    int round, time;
} Readiness;

static Readiness latest(Readiness a, Readiness b) {
    return (Readiness){later(a.round, b.round), later(a.time, b.time)};
}

/* List the updates column by column. `ready` is by cell, and `cell_in` by row. */
static void list_updates(const Elimination *e, const Factors *pattern, Readiness *ready, int *cell_in, Update *updates,
                         int *rounds, int *times) {
    const int *pivot_cells = e->cell_of + pattern->starts[pattern->size];
    for (int k = 0; k < pattern->size; k++) {
        for (int p = pattern->starts[k]; p < pattern->starts[k + 1]; p++) cell_in[pattern->rows[p]] = e->cell_of[p];
        cell_in[k] = pivot_cells[k];
        for (int p = pattern->starts[k]; p < pattern->splits[k]; p++) {
            const int pivot = pattern->rows[p];
            const Readiness operands = latest(ready[pivot_cells[pivot]], ready[e->cell_of[p]]);
            for (int q = pattern->splits[pivot]; q < pattern->starts[pivot + 1]; q++) {
                const Update update = *updates++ = (Update){cell_in[pattern->rows[q]], e->cell_of[q], e->cell_of[p], pivot};
                const Readiness when = latest(operands, ready[update.lower]);
                *rounds++ = when.round;
                *times++ = later(when.time, ready[update.target].time);
                ready[update.target] = latest(ready[update.target], (Readiness){when.round, times[-1] + 1});
            }
        }
        if (ready[pivot_cells[k]].time > 0) ready[pivot_cells[k]].round++;
    }
}

/* Put the listed updates in order by round, and within it by time. */
static bool sort_updates(Elimination *e, const Update *listed, const int *rounds, int *times, int *sorted_rounds) {
    if (!rank_times(times, e->update_count)) return false;
    for (int i = 0; i < e->update_count; i++) sorted_rounds[times[i]] = rounds[i];
    if (!rank_times(sorted_rounds, e->update_count)) return false;
    for (int i = 0; i < e->update_count; i++) {
        e->updates[sorted_rounds[times[i]]] = listed[i];
        e->rounds[rounds[i]].updates++;
    }
    return true;
}

static bool sort_inversions(Elimination *e, int size, const int *pivot_cells, const Readiness *ready, int *places) {
    for (int k = 0; k < size; k++) {
        places[k] = ready[pivot_cells[k]].round;
        e->rounds[places[k]].inversions++;
        e->round_count = later(e->round_count, places[k] + 1);
    }
    if (!rank_times(places, size)) return false;
    for (int k = 0; k < size; k++) e->inversions[places[k]] = (Inversion){pivot_cells[k], k};
    for (Round *round = e->rounds + 1; round < e->rounds + e->round_count; round++) {
        round->inversions += round[-1].inversions;
        round->updates += round[-1].updates;
    }
    return true;
}

/* To eliminate an assignment is just the chain rule, and a pivot with nothing below it changes nothing. */
static void list_checks(Elimination *e, const Factors *pattern, const bool *is_assigned, const Readiness *ready) {
    const int *pivot_cells = e->cell_of + pattern->starts[pattern->size];
    for (int k = 0; k < pattern->size; k++) {
        for (int p = pattern->starts[k]; p < pattern->splits[k]; p++) {
            const int pivot = pattern->rows[p];
            const bool is_safe = is_assigned[pivot] && ready[pivot_cells[pivot]].time == 0;
            if (!is_safe && pattern->splits[pivot] < pattern->starts[pivot + 1])
                e->rivals[e->rival_count++] = (Rival){e->cell_of[p], pivot, k};
            for (int q = pattern->splits[pivot]; q < pattern->starts[pivot + 1]; q++) {
                if (pattern->rows[q] == k)
                    e->diagonal_updates[e->diagonal_count++] = (Update){pivot_cells[k], e->cell_of[q], e->cell_of[p], pivot};
            }
        }
    }
}

/* The caller has numbered the cells, in cell_of and cell_count. */
static bool elimination_plan(Elimination *e, const Factors *pattern, const bool *is_assigned) {
    const size_t n = (size_t)pattern->size, entries = (size_t)pattern->starts[n], count = (size_t)lu_update_count(pattern);
    e->update_count = (int)count;
    e->cells = allocate((size_t)e->cell_count + n, sizeof(double));
    e->rounds = allocate(n, sizeof(Round));
    e->inversions = allocate(n, sizeof(Inversion));
    e->updates = allocate(count + entries / 2, sizeof(Update));
    e->rivals = allocate(entries, sizeof(Rival));
    Readiness *ready = allocate((size_t)e->cell_count, sizeof(Readiness));
    Update *listed = allocate(count, sizeof(Update));
    int *by_row = allocate(n + 3 * count, sizeof(int));
    bool done = e->cells && e->rounds && e->inversions && e->updates && e->rivals && ready && listed && by_row;
    if (done) {
        int *rounds = by_row + n, *times = rounds + count;
        e->inverse_pivots = e->cells + e->cell_count;
        e->diagonal_updates = e->updates + count;
        list_updates(e, pattern, ready, by_row, listed, rounds, times);
        list_checks(e, pattern, is_assigned, ready);
        done = sort_updates(e, listed, rounds, times, times + count) &&
               sort_inversions(e, pattern->size, e->cell_of + entries, ready, by_row);
    }
    free(ready);
    free(listed);
    free(by_row);
    return done;
}

static double term_of(const Elimination *e, const Update *u) {
    return e->cells[u->lower] * e->inverse_pivots[u->pivot] * e->cells[u->upper];
}

/* Factorise the matrix in the cells. False if a pivot is as good as 0. */
static bool eliminate(const Elimination *e) {
    double *cells = e->cells, *inverses = e->inverse_pivots;
    const Inversion *inversion = e->inversions;
    const Update *u = e->updates;
    for (const Round *round = e->rounds; round != e->rounds + e->round_count; round++) {
        for (const Inversion *end = e->inversions + round->inversions; inversion != end; inversion++) {
            const double pivot = cells[inversion->cell];
            if (!(fabs(pivot) > 1e-150 && fabs(pivot) < 1e150)) return false;
            inverses[inversion->pivot] = 1 / pivot;
        }
        for (const Update *end = e->updates + round->updates; u != end; u++)
            cells[u->target] -= cells[u->lower] * inverses[u->pivot] * cells[u->upper];
    }
    for (u = e->diagonal_updates; u != e->diagonal_updates + e->diagonal_count; u++) {
        if (SUSPECT_CANCELLATION * fabs(term_of(e, u)) > fabs(cells[u->target])) return false;
    }
    return true;
}

/* A pivot is weighed against the rest of its row, with each unknown at its size, so the rows need no scaling. */
static bool has_sound_pivots(const Elimination *e, const double *sizes) {
    for (const Rival *r = e->rivals; r != e->rivals + e->rival_count; r++) {
        if (!(PIVOT_THRESHOLD * fabs(e->cells[r->cell] * e->inverse_pivots[r->pivot]) * sizes[r->column] < sizes[r->pivot])) return false;
    }
    return true;
}
