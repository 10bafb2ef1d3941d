/* A room whose parameters switch on what makes an FMU hard to write to:
 *
 *     coupling        a wall, which is a second state
 *     boiler          a thermostat, which is a discrete variable with a memory
 *     internal_step   whole Euler steps of that length. With 0, each communication step is one Euler step.
 *     lenience        1: states may be set between steps. 2: they may, but the solver goes on from its own copy.
 */
#include <stddef.h>

enum { TIME, T, DER_T, READING, HEATER, TAU, COUPLING, BOILER, INTERNAL_STEP, LENIENCE, WALL, DER_WALL, IS_ON,
       SOLVERS_T, COUNT };
static const double START[COUNT] = {[T] = 20, [TAU] = 4, [WALL] = 20}, LOW = 15, HIGH = 19;
static const unsigned STATES[] = {T, WALL}, DERIVATIVES[] = {DER_T, DER_WALL};

static int is_input(unsigned name) { return name == HEATER; }
static int takes_start(unsigned name) { return name == T || (name >= TAU && name <= LENIENCE); }
static int is_lenient(const double *v) { return v[LENIENCE] > 0; }
static const char *fault(const double *v) { return NULL; }

static void compute(double *v) {
    v[READING] = v[T] + 2 * v[HEATER];
    v[DER_T] = v[HEATER] + v[BOILER] * v[IS_ON] - v[T] / v[TAU] + v[COUPLING] * (v[WALL] - v[T]);
    v[DER_WALL] = v[COUPLING] * (v[T] - v[WALL]);
}

static double indicator(const double *v) { return v[IS_ON] ? HIGH - v[T] : v[T] - LOW; }

static int event(double *v) {
    if (indicator(v) <= 0) v[IS_ON] = !v[IS_ON];
    return 0;
}

static void integrate(double *v, double end) {
    double h = v[INTERNAL_STEP] ? v[INTERNAL_STEP] : end - v[TIME];
    if (v[LENIENCE] == 2 && v[SOLVERS_T]) v[T] = v[SOLVERS_T];
    while (v[TIME] + h <= end + 1e-7 * h) {
        compute(v);
        v[TIME] += h, v[T] += h * v[DER_T], v[WALL] += h * v[DER_WALL];
        event(v);
    }
    v[SOLVERS_T] = v[T];
}

#include "fmi_functions.h"
