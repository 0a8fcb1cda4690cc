/* Forward and back substitution with the factors of elimination.c, as one flat list.
 *
 * It leaves out what starts from a right-hand side that is always 0, and what leads only to unknowns that nobody asks
 * for. So the algebraic variables that were eliminated first cost an implicit step nothing. */

/* x[target] -= weight * x[source] */
typedef struct {
    int target, source;
} Link;

typedef struct {
    int count;
    int length; /* of x */
    int depth;  /* of the longest chain of links */
    Link *links;
    Inversion *origins; /* of the weights */
    double *weights;
    bool is_weighed; /* with the present factors */
} Substitution;

/* What is known of a row and its unknown. */
enum { IS_GIVEN = 1, IS_WANTED = 2, IS_USED = 4 };

static void substitution_free(Substitution *s) {
    if (!s) return;
    free(s->links);
    free(s->origins);
    free(s->weights);
    free(s);
}

static void spread_roles(const Factors *pattern, char *roles) {
    for (int k = 0; k < pattern->size; k++) {
        for (int p = pattern->starts[k]; p < pattern->splits[k]; p++) roles[k] |= roles[pattern->rows[p]] & IS_WANTED;
        for (int p = pattern->splits[k]; p < pattern->starts[k + 1]; p++) roles[pattern->rows[p]] |= roles[k] & IS_GIVEN;
    }
    for (int k = pattern->size - 1; k >= 0; k--) {
        if (roles[k] & IS_WANTED) roles[k] |= IS_USED;
        for (int p = pattern->splits[k]; p < pattern->starts[k + 1]; p++) roles[k] |= roles[pattern->rows[p]] & IS_USED;
    }
}

/* The entries of the pattern that matter, in the plain order, each with its column. Gives their number. */
static int list_links(const Factors *pattern, const char *roles, int *entries, int *columns) {
    int count = 0;
    for (int k = 0; k < pattern->size; k++) {
        for (int p = pattern->splits[k]; p < pattern->starts[k + 1] && (roles[k] & IS_GIVEN); p++) {
            if (roles[pattern->rows[p]] & IS_USED) entries[count] = p, columns[count++] = k;
        }
    }
    for (int k = pattern->size - 1; k >= 0; k--) {
        for (int p = pattern->starts[k]; p < pattern->splits[k]; p++) {
            if (roles[pattern->rows[p]] & IS_WANTED) entries[count] = p, columns[count++] = k;
        }
    }
    return count;
}

/* `roles` tells which rows are given and which unknowns wanted. `places` has the index in x of each: the wanted ones
 * take the first `wanted`, and the others come in as -1. Those that x must hold get theirs. */
static Substitution *substitution_create(const Elimination *e, const Factors *pattern, char *roles, int *places, int wanted) {
    const size_t n = (size_t)pattern->size, most = (size_t)pattern->starts[n];
    Substitution *s = allocate(0, sizeof *s);
    int *written = allocate(2 * n + 3 * most, sizeof(int));
    bool done = s && written;
    if (done) {
        int *read = written + n, *entries = read + n, *columns = entries + most, *times = columns + most;
        spread_roles(pattern, roles);
        s->count = list_links(pattern, roles, entries, columns);
        s->length = wanted;
        for (size_t k = 0; k < n; k++) {
            if (places[k] < 0 && (roles[k] & (IS_GIVEN | IS_WANTED))) places[k] = s->length++;
        }
        for (int i = 0; i < s->count; i++) {
            const int target = pattern->rows[entries[i]], source = columns[i];
            times[i] = later(later(written[target], read[target]), written[source]);
            read[source] = later(read[source], times[i]);
            s->depth = later(s->depth, written[target] = times[i] + 1);
        }
        s->links = allocate((size_t)s->count, sizeof(Link));
        s->origins = allocate((size_t)s->count, sizeof(Inversion));
        s->weights = allocate((size_t)s->count, sizeof(double));
        done = s->links && s->origins && s->weights && rank_times(times, s->count);
        for (int i = 0; done && i < s->count; i++) {
            s->links[times[i]] = (Link){places[pattern->rows[entries[i]]], places[columns[i]]};
            s->origins[times[i]] = (Inversion){e->cell_of[entries[i]], columns[i]};
        }
    }
    free(written);
    if (!done) substitution_free(s);
    return done ? s : NULL;
}

/* x comes in as the right-hand side, and leaves as the solution with each unknown times its pivot. */
static void substitute(Substitution *s, const Elimination *e, double *x) {
    const Link *links = s->links;
    double *weights = s->weights;
    const int count = s->count;
    if (!s->is_weighed) {
        for (int i = 0; i < count; i++) weights[i] = e->cells[s->origins[i].cell] * e->inverse_pivots[s->origins[i].pivot];
        s->is_weighed = true;
    }
    for (int i = 0; i < count; i++) x[links[i].target] -= weights[i] * x[links[i].source];
}
