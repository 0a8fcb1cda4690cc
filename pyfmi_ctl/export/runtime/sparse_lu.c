/* Sparse LU factorisation, column by column, after Gilbert and Peierls (1988). */

/* A matrix in compressed columns. */
typedef struct {
    int size;
    int *starts;
    int *rows;
    double *values;
} Sparse;

/* Column k holds U from starts[k] to splits[k], in an order fit for elimination, and then L without its diagonal.
 * Rows are numbered by the step at which they became a pivot. */
typedef struct {
    int size;
    int capacity;
    int *starts, *splits, *rows;
    double *values;
    double *inverse_pivots;
    int *step_of_row;
    double *work, *term_sizes; /* zero between calls */
    int *stack, *positions, *order, *marks;
} Factors;

typedef enum { LU_DONE, LU_SINGULAR, LU_NO_MEMORY, LU_TOO_DENSE } LuStatus;

typedef struct {
    const int *rows;     /* if given, the pivot of each column, and the factors are just laid out */
    double threshold;    /* the share of its column's largest entry that keeps a pivot on the diagonal */
    double most_entries; /* in the factors */
} Pivoting;

/* Most diagonal entries belong to assignments, whose elimination is just the chain rule and is safe however small
 * they are beside their column. So only a far smaller pivot is refused. */
static const double PIVOT_THRESHOLD = 1e-6;
static const Pivoting CAREFUL = {NULL, 0.01, DBL_MAX};
/* What is left of a sum at this share of its terms is their rounding error. */
static const double CANCELLATION = 8 * DBL_EPSILON;

static void *allocate(size_t count, size_t size) {
    return calloc(count + 1, size);
}

static inline double larger(double a, double b) {
    return a > b ? a : b;
}

static void factors_free(Factors *f) {
    free(f->starts);
    free(f->rows);
    free(f->values);
    free(f->inverse_pivots);
    memset(f, 0, sizeof *f);
}

static bool factors_create(Factors *f, int n) {
    f->size = n;
    f->starts = allocate(7 * (size_t)n + 1, sizeof(int));
    f->inverse_pivots = allocate(3 * (size_t)n, sizeof(double));
    if (!f->starts || !f->inverse_pivots) {
        factors_free(f);
        return false;
    }
    f->splits = f->starts + n + 1;
    f->step_of_row = f->splits + n;
    f->stack = f->step_of_row + n;
    f->positions = f->stack + n;
    f->order = f->positions + n;
    f->marks = f->order + n;
    f->work = f->inverse_pivots + n;
    f->term_sizes = f->work + n;
    return true;
}

static bool factors_reserve(Factors *f, int needed) {
    if (needed <= f->capacity) return true;
    size_t capacity = 2 * (size_t)needed;
    int *rows = realloc(f->rows, capacity * sizeof(int));
    if (rows) f->rows = rows;
    double *values = realloc(f->values, capacity * sizeof(double));
    if (values) f->values = values;
    if (rows && values) f->capacity = (int)capacity;
    return rows && values;
}

/* The rows that column k fills, in f->order from the returned index on, each before those that it updates. */
static int lu_reach(Factors *f, const Sparse *a, int k) {
    int top = f->size;
    for (int p = a->starts[k]; p < a->starts[k + 1]; p++) {
        if (f->marks[a->rows[p]] == k) continue;
        int depth = 0;
        f->stack[0] = a->rows[p];
        while (depth >= 0) {
            int row = f->stack[depth], step = f->step_of_row[row];
            if (f->marks[row] != k) {
                f->marks[row] = k;
                f->positions[depth] = step < 0 ? 0 : f->splits[step];
            }
            int end = step < 0 ? 0 : f->starts[step + 1], q = f->positions[depth];
            while (q < end && f->marks[f->rows[q]] == k) q++;
            f->positions[depth] = q;
            if (q < end) {
                f->stack[++depth] = f->rows[q];
            } else {
                f->order[--top] = row;
                depth--;
            }
        }
    }
    return top;
}

/* Factorise with row pivoting.
 * A singular matrix leaves the first column that depends on others in *failed. Its factors still serve: they give 0
 * for such columns, and ignore as many rows. */
static LuStatus lu_factor(Factors *f, const Sparse *a, Pivoting pivoting, int *failed) {
    const bool pattern_only = pivoting.rows;
    const int n = f->size;
    double *x = f->work;
    int used = 0;
    *failed = -1;
    for (int i = 0; i < n; i++) f->step_of_row[i] = f->marks[i] = -1;
    for (int k = 0; k < n; k++) {
        f->starts[k] = used;
        if (used > pivoting.most_entries) return LU_TOO_DENSE;
        if (!factors_reserve(f, used + n)) return LU_NO_MEMORY;
        const int top = lu_reach(f, a, k);
        for (int p = a->starts[k]; p < a->starts[k + 1] && !pattern_only; p++) x[a->rows[p]] = a->values[p];
        int pivot = -1;
        for (int p = top; p < n; p++) {
            int row = f->order[p], step = f->step_of_row[row];
            if (step < 0) continue;
            for (int q = f->splits[step]; q < f->starts[step + 1] && !pattern_only; q++) {
                x[f->rows[q]] -= f->values[q] * x[row];
                f->term_sizes[f->rows[q]] += fabs(f->values[q] * x[row]);
            }
            f->rows[used] = row;
            f->values[used++] = x[row];
        }
        f->splits[k] = used;
        double largest = 0;
        for (int p = top; p < n; p++) {
            int row = f->order[p];
            if (fabs(x[row]) < CANCELLATION * f->term_sizes[row]) x[row] = 0;
            if (f->step_of_row[row] < 0 && fabs(x[row]) > largest) largest = fabs(x[pivot = row]);
        }
        if (pattern_only) pivot = pivoting.rows[k];
        else if (pivot >= 0 && f->step_of_row[k] < 0 && fabs(x[k]) >= pivoting.threshold * largest) pivot = k;
        f->inverse_pivots[k] = pattern_only || pivot < 0 ? 0 : 1 / x[pivot];
        if (pivot >= 0) f->step_of_row[pivot] = k;
        else if (*failed < 0) *failed = k;
        for (int p = top; p < n; p++) {
            int row = f->order[p];
            if (f->step_of_row[row] < 0 && pivot >= 0) {
                f->rows[used] = row;
                f->values[used++] = x[row] * f->inverse_pivots[k];
            }
            x[row] = f->term_sizes[row] = 0;
        }
        f->starts[k + 1] = used;
    }
    for (int k = *failed, row = 0; k >= 0 && k < n; k++) {
        if (f->inverse_pivots[k] != 0) continue;
        while (row < n - 1 && f->step_of_row[row] >= 0) row++;
        f->step_of_row[row] = k;
    }
    for (int p = 0; p < used; p++) f->rows[p] = f->step_of_row[f->rows[p]];
    return *failed < 0 ? LU_DONE : LU_SINGULAR;
}

/* How many products it takes to fill in a pattern. */
static double lu_update_count(const Factors *f) {
    double count = 0;
    for (int k = 0; k < f->size; k++) {
        for (int p = f->starts[k]; p < f->splits[k]; p++) count += f->starts[f->rows[p] + 1] - f->splits[f->rows[p]];
    }
    return count;
}

/* Factorise into a pattern that was laid out. False if one of its pivots is too small. */
static bool lu_refactor(Factors *f, const Sparse *a) {
    double *x = f->work, *values = f->values;
    const int *rows = f->rows;
    for (int k = 0; k < f->size; k++) {
        for (int p = a->starts[k]; p < a->starts[k + 1]; p++) x[f->step_of_row[a->rows[p]]] = a->values[p];
        const double diagonal = x[k];
        for (int p = f->starts[k]; p < f->splits[k]; p++) {
            const int step = rows[p];
            const double u = values[p] = x[step];
            x[step] = 0;
            for (int q = f->splits[step]; q < f->starts[step + 1]; q++) x[rows[q]] -= values[q] * u;
        }
        const double pivot = x[k], inverse = f->inverse_pivots[k] = 1 / pivot;
        double largest = 0;
        x[k] = 0;
        for (int p = f->splits[k]; p < f->starts[k + 1]; p++) {
            largest = larger(largest, fabs(x[rows[p]]));
            values[p] = x[rows[p]] * inverse;
            x[rows[p]] = 0;
        }
        if (!(fabs(pivot) > larger(PIVOT_THRESHOLD * largest, CANCELLATION * fabs(diagonal)))) return false;
    }
    return true;
}

/* Solve in place. x comes in with its rows numbered by pivot step. Gives the most that an ignored row is off by. */
static double lu_solve(const Factors *f, double *x) {
    double ignored = 0;
    for (int k = 0; k < f->size; k++) {
        const double value = x[k];
        for (int p = f->splits[k]; p < f->starts[k + 1]; p++) x[f->rows[p]] -= f->values[p] * value;
    }
    for (int k = f->size - 1; k >= 0; k--) {
        if (f->inverse_pivots[k] == 0) ignored = larger(ignored, fabs(x[k]));
        const double value = x[k] *= f->inverse_pivots[k];
        for (int p = f->starts[k]; p < f->splits[k]; p++) x[f->rows[p]] -= f->values[p] * value;
    }
    return ignored;
}
