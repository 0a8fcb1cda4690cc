/* LU factors with partial pivoting, under LAPACK's names, so that Matrices.solve and inv need no LAPACK. */
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#define AT(matrix, stride, row, column) matrix[(size_t)(column) * *stride + (row)]

static void swap_rows(double *a, const int *lda, int columns, int one, int other) {
    for (int j = 0; j < columns; j++) {
        const double kept = AT(a, lda, one, j);
        AT(a, lda, one, j) = AT(a, lda, other, j);
        AT(a, lda, other, j) = kept;
    }
}

void dgetrf_(int *rows, int *columns, double *a, int *lda, int *pivots, int *info) {
    *info = 0;
    for (int k = 0; k < *rows && k < *columns; k++) {
        int best = k;
        for (int i = k + 1; i < *rows; i++) best = fabs(AT(a, lda, i, k)) > fabs(AT(a, lda, best, k)) ? i : best;
        pivots[k] = best + 1;
        swap_rows(a, lda, *columns, k, best);
        if (AT(a, lda, k, k) == 0) {
            *info = *info ? *info : k + 1;
            continue;
        }
        for (int i = k + 1; i < *rows; i++) {
            const double factor = AT(a, lda, i, k) /= AT(a, lda, k, k);
            for (int j = k + 1; j < *columns; j++) AT(a, lda, i, j) -= factor * AT(a, lda, k, j);
        }
    }
}

void dgetrs_(const char *transposes, int *n, int *count, double *a, int *lda, int *pivots, double *b, int *ldb, int *info) {
    if ((*info = *transposes == 'N' ? 0 : -1)) return;
    for (int k = 0; k < *n; k++) swap_rows(b, ldb, *count, k, pivots[k] - 1);
    for (int j = 0; j < *count; j++) {
        for (int i = 0; i < *n; i++) {
            for (int k = 0; k < i; k++) AT(b, ldb, i, j) -= AT(a, lda, i, k) * AT(b, ldb, k, j);
        }
        for (int i = *n - 1; i >= 0; i--) {
            for (int k = i + 1; k < *n; k++) AT(b, ldb, i, j) -= AT(a, lda, i, k) * AT(b, ldb, k, j);
            AT(b, ldb, i, j) /= AT(a, lda, i, i);
        }
    }
}

void dgesv_(int *n, int *count, double *a, int *lda, int *pivots, double *b, int *ldb, int *info) {
    dgetrf_(n, n, a, lda, pivots, info);
    if (*info == 0) dgetrs_("N", n, count, a, lda, pivots, b, ldb, info);
}

void dgetri_(int *n, double *a, int *lda, int *pivots, double *work, int *work_size, int *info) {
    (void)work, (void)work_size;
    for (*info = 1; *info <= *n; ++*info) {
        if (AT(a, lda, *info - 1, *info - 1) == 0) return;
    }
    double *inverse = calloc((size_t)*n * *lda + 1, sizeof(double));
    if (!inverse) return;
    for (int i = 0; i < *n; i++) AT(inverse, lda, i, i) = 1;
    dgetrs_("N", n, n, a, lda, pivots, inverse, lda, info);
    memcpy(a, inverse, (size_t)*n * *lda * sizeof(double));
    free(inverse);
}
