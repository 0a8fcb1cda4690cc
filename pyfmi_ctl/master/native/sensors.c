/* The twins of sensor_laws.py. */

enum { NOISE_BLOCK = 1024 };

typedef struct {
    double hold, round_off, rounding, first;
    double values[NOISE_BLOCK];
} NoiseLaw;

typedef struct {
    double time, value;
} Point;

typedef struct {
    double seconds, period;
    bool is_continuous;
    size_t oldest, end, capacity; /* which is a power of 2 */
    Point *points;
} DelayLaw;

static bool add_noise(const NoiseLaw *law, double t, double *value) {
    const double count = (t + law->round_off) / law->hold, nudged = count + law->rounding * fabs(count);
    if (!(nudged >= law->first && nudged < law->first + NOISE_BLOCK)) return false;
    int64_t whole = (int64_t)nudged;
    whole -= (double)whole > nudged;
    *value += law->values[whole - (int64_t)law->first];
    return true;
}

/* As math.ulp, for a finite number from 0 up. It needs no math library. */
static double ulp(double x) {
    uint64_t bits;
    double next;
    memcpy(&bits, &x, sizeof x);
    bits++;
    memcpy(&next, &bits, sizeof next);
    return next - x;
}

static bool delay(DelayLaw *law, double t, double *value, int use) {
    Point *points = law->points;
    const size_t mask = law->capacity - 1;
    size_t oldest = law->oldest;
    if (law->end - oldest == law->capacity) return false;
    points[law->end & mask] = (Point){t, *value};
    const double wanted = t - law->seconds;
    const double rounding = 1e-9 * law->period + 4 * ulp(law->seconds > fabs(t) ? law->seconds : fabs(t));
    while (oldest < law->end && points[(oldest + 1) & mask].time <= wanted + rounding) oldest++;
    const Point before = points[oldest & mask], after = points[(oldest + 1) & mask];
    const bool is_held = !law->is_continuous || before.time == -INFINITY || wanted - before.time <= rounding;
    *value = is_held ? before.value
                     : before.value + (wanted - before.time) / (after.time - before.time) * (after.value - before.value);
    if (use & KEEPS_STATE) law->oldest = oldest, law->end++;
    return true;
}

static bool sample_sensor(const Twin *twin, int use) {
    double value = input(twin, 0);
    if (twin->law == NOISE && !add_noise(twin->state, twin->row[0], &value)) return false;
    if (twin->law == DEAD_TIME && !delay(twin->state, twin->row[0], &value, use)) return false;
    if (use & WRITES_ROW) twin->outputs[0] = value;
    return true;
}
