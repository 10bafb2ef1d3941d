/* Two tanks, one above the other, as an FMU.
 *
 *     der(upper) = inflow + tide sin(time) - valve upper
 *     der(lower) = valve upper - outflow,   outflow = lower / 2
 *
 * A siphon empties the lower tank whenever it reaches the brim.
 */
#include <math.h>
#include <string.h>

enum { TIME, UPPER, LOWER, DER_UPPER, DER_LOWER, OUTFLOW, INFLOW, VALVE, TIDE, BRIM, EMPTIED, COUNT };
static const double START[COUNT] = {[UPPER] = 1, [LOWER] = 1, [VALVE] = 0.3, [BRIM] = 1e9};
static const unsigned STATES[] = {UPPER, LOWER}, DERIVATIVES[] = {DER_UPPER, DER_LOWER};

static int is_input(unsigned name) { return name == INFLOW; }
static int takes_start(unsigned name) { return name == UPPER || name == LOWER || (name >= VALVE && name <= BRIM); }
static int is_lenient(const double *v) { return 0; }
static const char *fault(const double *v) { return v[VALVE] < 0 ? "The valve is negative." : NULL; }

static void compute(double *v) {
    v[OUTFLOW] = v[LOWER] / 2;
    v[DER_UPPER] = v[INFLOW] + v[TIDE] * sin(v[TIME]) - v[VALVE] * v[UPPER];
    v[DER_LOWER] = v[VALVE] * v[UPPER] - v[OUTFLOW];
}

static double indicator(const double *v) { return v[BRIM] - v[LOWER]; }

static int event(double *v) {
    if (v[LOWER] < v[BRIM]) return 0;
    v[LOWER] = 0;
    v[EMPTIED] += 1;
    return 1;
}

/* By the midpoint rule, in a hundred parts. */
static void integrate(double *v, double end) {
    double h = (end - v[TIME]) / 100, middle[COUNT];
    for (int i = 0; i < 100; i++) {
        compute(v);
        memcpy(middle, v, sizeof middle);
        middle[TIME] += h / 2, middle[UPPER] += h / 2 * v[DER_UPPER], middle[LOWER] += h / 2 * v[DER_LOWER];
        compute(middle);
        v[TIME] += h, v[UPPER] += h * middle[DER_UPPER], v[LOWER] += h * middle[DER_LOWER];
        event(v);
    }
    v[TIME] = end;
}

#include "fmi_functions.h"
