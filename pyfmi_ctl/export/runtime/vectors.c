/* Arithmetic on vectors that have an element for each state. Vectors of one kind lie one after the other.
 * Each operation does the bulk of a long vector in lanes, and the rest with the same arithmetic one by one. */

static inline double smaller(double a, double b) {
    return a < b ? a : b;
}

#if LANES
/* Gives the number of elements that the call has done. */
#define IN_LANES(call) (model.state_count >= 2 * LANES && has_lanes ? (call) : 0)
#define EACH_BLOCK(i, width) for (const size_t last = (size_t)model.state_count - (width); i <= last; i += (width))

LANE_FUNCTION Lanes lanes_larger(Lanes a, Lanes b) {
    return lanes_if((Mask)(a > b), a, b);
}

LANE_FUNCTION bool any_lane(Mask mask) {
    long long found = 0;
    for (int lane = 0; lane < LANES; lane++) found |= mask[lane];
    return found != 0;
}

static WITH_LANES size_t combine_lanes(double *to, double factor, const double *base, const double *vectors, const double *weights, int count) {
    const size_t n = (size_t)model.state_count;
    size_t i = 0;
    EACH_BLOCK(i, 2 * LANES) {
        Lanes first = lanes_of(0), second = first;
        for (int j = 0; j < count; j++) {
            first += weights[j] * LANES_AT(vectors + j * n + i);
            second += weights[j] * LANES_AT(vectors + j * n + i + LANES);
        }
        LANES_AT(to + i) = first + factor * LANES_AT(base + i);
        LANES_AT(to + i + LANES) = second + factor * LANES_AT(base + i + LANES);
    }
    LEAVE_LANES();
    return i;
}

static WITH_LANES size_t blend_lanes(double *to, double factor, const double *base, double weight, const double *vector) {
    size_t i = 0;
    EACH_BLOCK(i, LANES) LANES_AT(to + i) = factor * LANES_AT(base + i) + weight * LANES_AT(vector + i);
    LEAVE_LANES();
    return i;
}

static WITH_LANES size_t scale_lanes(double *to, double factor, const double *from) {
    size_t i = 0;
    EACH_BLOCK(i, LANES) LANES_AT(to + i) = factor * LANES_AT(from + i);
    LEAVE_LANES();
    return i;
}

static WITH_LANES size_t norm_lanes(const double *vector, const double *weights, double *largest) {
    Lanes first = lanes_of(0), second = first;
    Mask invalid = {0};
    size_t i = 0;
    EACH_BLOCK(i, 2 * LANES) {
        const Lanes a = lanes_fabs(LANES_AT(vector + i) * LANES_AT(weights + i));
        const Lanes b = lanes_fabs(LANES_AT(vector + i + LANES) * LANES_AT(weights + i + LANES));
        first = lanes_larger(a, first), second = lanes_larger(b, second);
        invalid |= (Mask)(a + b != a + b);
    }
    double found = any_lane(invalid) ? INFINITY : 0;
    for (int lane = 0; lane < LANES; lane++) found = first[lane] > found ? first[lane] : found, found = second[lane] > found ? second[lane] : found;
    *largest = found;
    LEAVE_LANES();
    return i;
}

static WITH_LANES size_t weigh_lanes(double *weights, double factor, const double *values, const double *scales) {
    size_t i = 0;
    EACH_BLOCK(i, LANES) LANES_AT(weights + i) = factor / lanes_larger(lanes_fabs(LANES_AT(values + i)), LANES_AT(scales + i));
    LEAVE_LANES();
    return i;
}

/* It stops before the first block that has an element outside. */
static WITH_LANES size_t within_lanes(const double *gaps, const double *margins, double share, const double *values, const double *scales) {
    size_t i = 0;
    EACH_BLOCK(i, LANES) {
        const Lanes size = lanes_larger(lanes_fabs(LANES_AT(values + i)), LANES_AT(scales + i));
        if (any_lane(~(Mask)(lanes_fabs(LANES_AT(gaps + i)) <= LANES_AT(margins + i) + share * size))) break;
    }
    LEAVE_LANES();
    return i;
}

/* It stops before the first block in which a value has outgrown a scale below 1. */
static WITH_LANES size_t bounded_lanes(const double *values, const double *scales) {
    size_t i = 0;
    EACH_BLOCK(i, LANES) {
        if (any_lane((Mask)(lanes_fabs(LANES_AT(values + i)) > LANES_AT(scales + i)) & (Mask)(LANES_AT(scales + i) < lanes_of(1)))) break;
    }
    LEAVE_LANES();
    return i;
}

/* It gives 0 unless all that it has looked at are finite, in the vector and in the one after it. */
static WITH_LANES size_t finite_lanes(const double *pair) {
    Mask invalid = {0};
    size_t i = 0;
    EACH_BLOCK(i, LANES) {
        const Lanes zero = 0 * LANES_AT(pair + i) + 0 * LANES_AT(pair + model.state_count + i);
        invalid |= (Mask)(zero != zero);
    }
    i = any_lane(invalid) ? 0 : i;
    LEAVE_LANES();
    return i;
}
#else
#define IN_LANES(call) 0
#endif

#define EACH_LEFT(i, call) for (size_t i = IN_LANES(call), end = (size_t)model.state_count; i < end; i++)

static inline void copy_vector(double *to, const double *from) {
    if (model.state_count >= 8) memcpy(to, from, (size_t)model.state_count * sizeof(double));
    else for (int i = 0; i < model.state_count % 8; i++) to[i] = from[i]; /* which is too short to be made a call */
}

static inline bool is_finite_pair(const double *pair) {
    double zero = 0;
    EACH_LEFT(i, finite_lanes(pair)) zero += 0 * pair[i] + 0 * pair[end + i];
    return zero == 0;
}

/* to = factor * base + the weighted sum of `count` vectors. `to` may be any of them. */
static inline void combine(double *to, double factor, const double *base, const double *vectors, const double *weights, int count) {
    EACH_LEFT(i, combine_lanes(to, factor, base, vectors, weights, count)) {
        double sum = 0;
        const double *element = vectors + i;
        for (int j = 0; j < count; j++, element += end) sum += weights[j] * *element;
        to[i] = sum + factor * base[i];
    }
}

/* to = factor * base + weight * vector */
static inline void blend(double *to, double factor, const double *base, double weight, const double *vector) {
    EACH_LEFT(i, blend_lanes(to, factor, base, weight, vector)) to[i] = factor * base[i] + weight * vector[i];
}

static inline void scale_vector(double *to, double factor, const double *from) {
    EACH_LEFT(i, scale_lanes(to, factor, from)) to[i] = factor * from[i];
}

/* The largest magnitude of the vector times the weights; infinite if one is not a number. */
static inline double weighted_norm(const double *vector, const double *weights) {
    double largest = 0;
    EACH_LEFT(i, norm_lanes(vector, weights, &largest)) {
        const double size = fabs(vector[i] * weights[i]);
        largest = isnan(size) ? INFINITY : larger(size, largest);
    }
    return largest;
}

/* The size of a value is the larger of its magnitude and its scale. Each weight becomes the factor over that. */
static inline void weigh_by_size(double *weights, double factor, const double *values, const double *scales) {
    EACH_LEFT(i, weigh_lanes(weights, factor, values, scales)) weights[i] = factor / larger(fabs(values[i]), scales[i]);
}

/* Whether each gap is at most its margin plus a share of the size of its value. */
static bool stays_within(const double *gaps, const double *margins, double share, const double *values, const double *scales) {
    EACH_LEFT(i, within_lanes(gaps, margins, share, values, scales)) {
        if (!(fabs(gaps[i]) <= margins[i] + share * larger(fabs(values[i]), scales[i]))) return false;
    }
    return true;
}
