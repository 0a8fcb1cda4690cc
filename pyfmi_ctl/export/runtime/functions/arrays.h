/* Arrays whose sizes are known only when a function runs. The elements are `real` whatever their type, in row-major
 * order. A scalar can stand as an array of rank 0, and a subscript that is a colon has no data. */
#include "numbers.h"

enum { MOST_RANK = 6 };

typedef struct {
    real *data;
    int rank;
    int size[MOST_RANK];
} Array;

#ifdef __GNUC__
#define HELPER static __attribute__((noinline, unused))
#else
#define HELPER static
#endif

static const Array COLON = {NULL, 1, {0}};

static inline size_t count_from(const Array *a, int first) {
    size_t count = 1;
    for (int k = first; k < a->rank; k++) count *= (size_t)a->size[k];
    return count;
}

static inline size_t count_of(Array a) {
    return count_from(&a, 0);
}

HELPER Array allocated(Machine *m, Arena *arena, Array shape) {
    double count = 1;
    for (int k = 0; k < shape.rank; k++) count *= shape.size[k];
    shape.data = take(m, arena, count < 1e9 ? (size_t)count : (size_t)-1, sizeof(real));
    return shape;
}

HELPER Array like(Machine *m, Array shape) {
    return allocated(m, &m->temporaries, shape);
}

HELPER int size_from(Machine *m, double size) {
    if (!(size < 2e9) || size != floor(size)) raise_error(m, "%g cannot be the size of an array", size);
    return size > 0 ? (int)size : 0;
}

HELPER Array listed(Machine *m, int rank, int count, const real items[]) {
    Array a = like(m, (Array){NULL, rank, {count}});
    memcpy(a.data, items, (size_t)count * sizeof(real));
    return a;
}

HELPER Array boxed(Machine *m, real x) {
    return listed(m, 0, 1, &x);
}

HELPER Array copy_of(Machine *m, Array a) {
    Array copy = like(m, a);
    memcpy(copy.data, a.data, count_of(a) * sizeof(real));
    return copy;
}

HELPER void require_same_size(Machine *m, Array a, Array b, Text place) {
    for (int k = 0; k < a.rank; k++) {
        if (a.size[k] != b.size[k] && (count_of(a) || count_of(b)))
            raise_error(m, "the sizes %d and %d do not match (%s)", a.size[k], b.size[k], place);
    }
}

/* With no `place`, the variable takes the size of the value. */
HELPER void assign_array(Machine *m, Array *variable, Array value, Text place) {
    if (place) require_same_size(m, *variable, value, place);
    if (!variable->data || count_of(*variable) < count_of(value)) variable->data = allocated(m, &m->variables, value).data;
    memmove(variable->data, value.data, count_of(value) * sizeof(real));
    value.data = variable->data;
    *variable = value;
}

/* An array of these sizes, with `item` in each element. */
HELPER Array filled(Machine *m, Array item, int rank, const double sizes[]) {
    Array a = {NULL, rank + item.rank, {0}};
    for (int k = 0; k < a.rank; k++) a.size[k] = k < rank ? size_from(m, sizes[k]) : item.size[k - rank];
    a = like(m, a);
    for (size_t i = 0, count = count_of(a), each = count_of(item); i < count; i++) a.data[i] = i < each ? item.data[i] : a.data[i - each];
    return a;
}

static inline int position(Machine *m, int size, double index, Text place) {
    if (!(index >= 1 && index <= size)) raise_error(m, "the index %g is outside the range 1 to %d (%s)", index, size, place);
    return (int)index - 1;
}

/* Copies between a part of `whole` and `part`, which it moves through. */
HELPER void transfer(Machine *m, const Array *whole, real *at, int k, int count, const Array subscripts[], real **part,
                     int writes, Text place) {
    if (k == count) {
        const size_t length = count_from(whole, k);
        memmove(writes ? at : *part, writes ? *part : at, length * sizeof(real));
        *part += length;
        return;
    }
    const Array *s = &subscripts[k];
    for (int i = 0; i < (s->data ? (int)count_of(*s) : whole->size[k]); i++) {
        const int row = s->data ? position(m, whole->size[k], VALUE(s->data[i]), place) : i;
        transfer(m, whole, at + row * count_from(whole, k + 1), k + 1, count, subscripts, part, writes, place);
    }
}

HELPER Array shape_of_part(Array whole, int count, const Array subscripts[]) {
    Array part = {NULL, 0, {0}};
    for (int k = 0; k < whole.rank; k++) {
        if (k >= count || !subscripts[k].data) part.size[part.rank++] = whole.size[k];
        else if (subscripts[k].rank) part.size[part.rank++] = subscripts[k].size[0];
    }
    return part;
}

HELPER Array part_of(Machine *m, Array whole, int count, const Array subscripts[], Text place) {
    const Array part = like(m, shape_of_part(whole, count, subscripts));
    real *next = part.data;
    transfer(m, &whole, whole.data, 0, count, subscripts, &next, 0, place);
    return part;
}

HELPER void assign_part(Machine *m, Array whole, int count, const Array subscripts[], Array value, Text place) {
    require_same_size(m, shape_of_part(whole, count, subscripts), value, place);
    real *next = copy_of(m, value).data;
    transfer(m, &whole, whole.data, 0, count, subscripts, &next, 1, place);
}

/* Row `row` of an array of `rows`, which the first row makes. */
HELPER void put_row(Machine *m, Array *a, int row, int rows, Array item, Text place) {
    const double count = rows;
    if (row == 0) *a = filled(m, item, 1, &count);
    else assign_part(m, *a, 1, (Array[]){boxed(m, REAL(row + 1))}, item, place);
}

HELPER Array with_rank(Array a, int rank) {
    while (a.rank < rank) a.size[a.rank++] = 1;
    return a;
}

HELPER Array joined(Machine *m, double dimension, int count, const Array items[], Text place) {
    const int k = position(m, items[0].rank, dimension, place);
    Array a = items[0];
    for (int i = 1; i < count; i++) {
        Array other = items[i];
        if (a.size[k] == 0) a = other;
        else if (other.size[k] > 0) {
            const int total = a.size[k] + other.size[k];
            other.size[k] = a.size[k];
            require_same_size(m, a, other, place);
            a.size[k] = total;
        }
    }
    a = like(m, a);
    real *next = a.data;
    for (size_t block = 0; next != a.data + count_of(a); block++) {
        for (int i = 0; i < count; i++) {
            const size_t length = count_from(&items[i], k);
            memcpy(next, items[i].data + block * length, length * sizeof(real));
            next += length;
        }
    }
    return a;
}

HELPER int range_length(Machine *m, double first, double step, double last) {
    return size_from(m, floor((last - first) / step + 1e-12) + 1);
}

HELPER Array reshaped(Machine *m, Array a, int rank, Text place) {
    Array result = with_rank(a, 2);
    result.rank = rank;
    if (rank == 1) result.size[0] = (int)count_of(a);
    if (count_of(result) != count_of(a)) raise_error(m, "this array has too many dimensions (%s)", place);
    return result;
}

HELPER Array transposed(Machine *m, Array a) {
    Array t = a;
    t.size[0] = a.size[1], t.size[1] = a.size[0];
    t = like(m, t);
    const size_t each = count_from(&a, 2);
    for (size_t i = 0; i < (size_t)a.size[0]; i++) {
        for (size_t j = 0; j < (size_t)a.size[1]; j++)
            memcpy(t.data + (j * a.size[0] + i) * each, a.data + (i * a.size[1] + j) * each, each * sizeof(real));
    }
    return t;
}

HELPER Array product_of(Machine *m, Array a, Array b, Text place) {
    const size_t inner = b.size[0], rows = a.rank == 2 ? a.size[0] : 1, columns = b.rank == 2 ? b.size[1] : 1;
    if ((size_t)a.size[a.rank - 1] != inner) raise_error(m, "the sizes %d and %d do not match (%s)", a.size[a.rank - 1], b.size[0], place);
    const Array c = like(m, (Array){NULL, a.rank + b.rank - 2, {(int)(a.rank == 2 ? rows : columns), (int)columns}});
    for (size_t i = 0; i < rows * columns; i++) {
        real sum = REAL(0);
        for (size_t k = 0; k < inner; k++) sum = r_add(sum, r_mul(a.data[i / columns * inner + k], b.data[k * columns + i % columns]));
        c.data[i] = sum;
    }
    return c;
}

HELPER Array diagonal_of(Machine *m, Array v) {
    const Array a = filled(m, boxed(m, REAL(0)), 2, (double[]){v.size[0], v.size[0]});
    for (size_t i = 0; i < (size_t)v.size[0]; i++) a.data[i * v.size[0] + i] = v.data[i];
    return a;
}

HELPER Array power_of(Machine *m, Array a, double exponent, Text place) {
    if (exponent < 0) raise_error(m, "a matrix has no negative power (%s)", place);
    Array result = diagonal_of(m, filled(m, boxed(m, REAL(1)), 1, (double[]){a.size[0]}));
    for (; exponent > 0; exponent--) result = product_of(m, result, a, place);
    return result;
}

HELPER Array skew_of(Machine *m, Array v, Text place) {
    require_same_size(m, v, (Array){NULL, 1, {3}}, place);
    const real *x = v.data, zero = REAL(0);
    const real items[] = {zero, r_neg(x[2]), x[1], x[2], zero, r_neg(x[0]), r_neg(x[1]), x[0], zero};
    return (Array){listed(m, 1, 9, items).data, 2, {3, 3}};
}

HELPER Array symmetric_of(Machine *m, Array a, Text place) {
    const Array s = transposed(m, a);
    require_same_size(m, a, s, place);
    for (size_t i = 0, n = a.size[0]; i < n * n; i++) s.data[i] = i / n < i % n ? a.data[i] : s.data[i];
    return s;
}

/* For constants, and for external functions. */

HELPER Array from_doubles(Machine *m, Array shape, const double *values) {
    const Array a = like(m, shape);
    for (size_t i = 0, count = count_of(a); i < count; i++) a.data[i] = REAL(values[i]);
    return a;
}

#if ORDER == 0
#define constant_array(m, values, ...) ((Array){(double *)values, __VA_ARGS__})
#else
#define constant_array(m, values, ...) from_doubles(m, (Array){NULL, __VA_ARGS__}, values)
#endif

/* Where C, or Fortran, keeps element i. */
static inline size_t foreign_place(const Array *a, size_t i, int by_columns) {
    return by_columns && a->rank == 2 ? i % a->size[1] * a->size[0] + i / a->size[1] : i;
}

#define CONVERSIONS(type)                                                                                              \
    HELPER type *to_##type(Machine *m, Array a, int by_columns) {                                                      \
        type *values = take(m, &m->temporaries, count_of(a) + 1, sizeof(type));                                        \
        for (size_t i = 0, n = count_of(a); i < n; i++) values[foreign_place(&a, i, by_columns)] = (type)VALUE(a.data[i]); \
        return values;                                                                                                 \
    }                                                                                                                  \
    HELPER void from_##type(Array a, const type *values, int by_columns) {                                             \
        for (size_t i = 0, n = count_of(a); i < n; i++) a.data[i] = REAL(values[foreign_place(&a, i, by_columns)]);    \
    }

CONVERSIONS(double)
CONVERSIONS(int)
