/* The past of each delayed signal. A jump ends a piece, and no interpolation reaches from one piece into another. */

enum { STENCIL = 4, FIRST_CAPACITY = 64 };
/* Shares of the delay: the spacing after a jump, and the least and the greatest that error control may choose. */
static const double FIRST_SPACING = 1e-3, LEAST_SPACING = 1e-6, MOST_SPACING = 0.5;
/* A delay that changes may come to zero. The spacing then stays at this share of the longest delay. */
static const double SHORTEST_DELAY = 1e-3;

typedef struct {
    double time, value, piece;
} Point;

typedef struct History {
    Point *points;
    size_t count, capacity;
    double spacing; /* to the next point */
    double size;    /* the largest value so far */
} History;

/* The last point that is not after a time. With a piece of -1, any piece will do. */
static size_t point_before(const History *h, double time, double piece) {
    size_t low = 0, high = h->count;
    while (high - low > 1) {
        const size_t middle = low + (high - low) / 2;
        const Point *p = &h->points[middle];
        if (piece < 0 || p->piece == piece ? p->time <= time : p->piece < piece) low = middle;
        else high = middle;
    }
    return low + (low + 1 < h->count && h->points[low].piece < piece);
}

static double divided_difference(const Point *p, size_t count) {
    if (count == 1) return p->value;
    return (divided_difference(p + 1, count - 1) - divided_difference(p, count - 1)) / (p[count - 1].time - p->time);
}

/* The points to interpolate through. They grow to the smoother side, so that a corner is not rounded off. */
static size_t stencil_at(const History *h, size_t *first) {
    const Point *p = h->points;
    size_t count = 1;
    for (; count < STENCIL; count++) {
        const bool has_left = *first > 0 && p[*first - 1].piece == p[*first].piece;
        const bool has_right = *first + count < h->count && p[*first + count].piece == p[*first].piece;
        if (!has_left && !has_right) break;
        if (!has_left || (has_right && count == 1)) continue;
        *first -= !has_right || fabs(divided_difference(p + *first - 1, count + 1)) < fabs(divided_difference(p + *first, count + 1));
    }
    return count;
}

/* A derivative of the signal at a time. The order -1 gives the number of the piece there, plus a half. */
SHARED double read_history(const double *values, int number, int order, double time, double piece) {
    const History *h;
    memcpy(&h, values - 2, sizeof h);
    h += number;
    if (h->count == 0) return order < 0 ? 0.5 : NAN;
    if (order < 0) {
        const double blur = 8 * DBL_EPSILON * fmax(fabs(time), fabs(values[SLOT_TIME]));
        return h->points[point_before(h, time + blur, -1)].piece + 0.5;
    }
    if (time < h->points[0].time && piece <= h->points[0].piece) return order == 0 ? h->points[0].value : 0;
    size_t first = point_before(h, time, piece), count = stencil_at(h, &first);
    double derivatives[STENCIL] = {0};
    for (const Point *p = h->points + first; count > 0; count--) { /* Horner's rule on Newton's form */
        const double offset = time - p[count - 1].time;
        for (int k = STENCIL - 1; k > 0; k--) derivatives[k] = derivatives[k] * offset + k * derivatives[k - 1];
        derivatives[0] = derivatives[0] * offset + divided_difference(p, count);
    }
    return order < STENCIL ? derivatives[order] : 0;
}

static bool make_room(History *h, size_t count) {
    if (count <= h->capacity) return true;
    Point *points = realloc(h->points, (2 * count + FIRST_CAPACITY) * sizeof(Point));
    if (!points) return false;
    h->points = points;
    h->capacity = 2 * count + FIRST_CAPACITY;
    return true;
}

static void forget_before(History *h, double time) {
    const size_t needed = point_before(h, time, -1), old = needed > STENCIL ? needed - STENCIL : 0;
    if (2 * old < h->count) return;
    h->count -= old;
    memmove(h->points, h->points + old, h->count * sizeof(Point));
}

/* From the error of the cubic, which the next divided difference tells. */
static double next_spacing(const History *h, double allowed, double delay) {
    const Point *last = h->points + h->count - 1;
    double spacing = FIRST_SPACING * delay;
    if (h->count > 1 && last[-1].piece == last->piece) spacing = fmax(2 * (last->time - last[-1].time), h->spacing);
    if (h->count > STENCIL && last[-STENCIL].piece == last->piece)
        spacing = fmin(spacing, 0.7 * sqrt(sqrt(allowed / fabs(divided_difference(last - STENCIL, STENCIL + 1)))));
    return fmin(fmax(spacing, LEAST_SPACING * delay), MOST_SPACING * delay);
}

/* A second point at one time is the other side of a jump, and a third takes its place. */
static bool add_point(History *h, double time, double value, double tolerance, double delay, double longest) {
    Point *last = h->count > 0 ? h->points + h->count - 1 : NULL;
    while (last && last->time > time && h->count > 1) last--, h->count--; /* a step is halved, or an importer has gone back */
    const bool is_same_time = last && time - last->time <= 64 * DBL_EPSILON * fabs(time);
    if (is_same_time && h->count > 1 && last[-1].time == last->time) last--, h->count--;
    h->size = fmax(h->size, fabs(value));
    if (is_same_time && fabs(value - last->value) <= 1e-2 * tolerance * h->size) return true;
    const Point point = {is_same_time ? last->time : time, value, last ? last->piece + is_same_time : 0};
    if (!make_room(h, h->count + 1)) return false;
    h->points[h->count++] = point;
    h->spacing = next_spacing(h, tolerance * h->size + DBL_MIN, delay < longest ? fmax(delay, SHORTEST_DELAY * longest) : delay);
    forget_before(h, time - 2 * longest); /* the step that has just ended may be looked at again */
    return true;
}
