/* The functions of FMI 2 or 3 (-DFMI=3), for co-simulation and model exchange, around a model of two states.
 *
 * The model's file includes this one last. Its variables are the COUNT numbers v, with v[TIME] first. It defines:
 *
 *     START, STATES, DERIVATIVES   the start values, and the places of the states and of their derivatives
 *     compute(v)                   works out the outputs and the derivatives
 *     indicator(v), event(v)       changes its sign at an event; carries out an event that is due, and says if one was
 *     integrate(v, end)            the co-simulation's solver, which moves v[TIME] too
 *     is_input(name), takes_start(name), is_lenient(v), fault(v)
 *
 * A call that the standard does not allow is an error, unless the model is lenient.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { INSTANTIATED = 1, INITIALISING = 2, STEP = 4, INPUT_SET = 8, EVENT = 16, CONTINUOUS = 32, ENDED = 64 };
enum { OK = 0, ERROR = 3 };

#if FMI == 3
#include "fmi3Functions.h"
#define API(name) fmi3Status fmi3##name
#define LOG(t, text) (t)->log(NULL, ERROR, "logStatusError", text)
typedef fmi3LogMessageCallback Logger;
typedef fmi3Boolean Boolean;
typedef fmi3Byte Byte;
#else
#include "fmi2Functions.h"
#define API(name) fmi2Status fmi2##name
#define LOG(t, text) (t)->log(NULL, "model", ERROR, "logStatusError", "%s", text)
typedef fmi2CallbackLogger Logger;
typedef fmi2Boolean Boolean;
typedef fmi2Byte Byte;
#endif

typedef struct { double v[COUNT], communication_point; int mode; } State;
typedef struct { State s; int is_co_simulation; Logger log; } Instance;

#define FAIL(text) do { LOG(t, text); t->s.mode = ENDED; return ERROR; } while (0)
#define ALLOWED(modes) Instance *t = c; double *v = t->s.v; if (!(t->s.mode & (modes))) FAIL(__func__)

static int reset(Instance *t) {
    t->s = (State){.mode = INSTANTIATED};
    memcpy(t->s.v, START, sizeof START);
    return OK;
}

static void *instantiate(int is_co_simulation, Logger log) {
    Instance *t = malloc(sizeof(Instance));
    *t = (Instance){.is_co_simulation = is_co_simulation, .log = log};
    reset(t);
    return t;
}

static int get(void *c, const unsigned *names, size_t count, double *values) {
    ALLOWED(INITIALISING | STEP | EVENT | CONTINUOUS);
    compute(v);
    for (size_t i = 0; i < count; i++) values[i] = v[names[i]];
    return OK;
}

static int set(void *c, const unsigned *names, size_t count, const double *values) {
    ALLOWED(~ENDED);
    for (size_t i = 0; i < count; i++) {
        int is_allowed = is_input(names[i]) || (takes_start(names[i]) && t->s.mode <= INITIALISING);
        if (!is_allowed && !is_lenient(v)) FAIL("This variable cannot be set now.");
        v[names[i]] = values[i];
        if (t->s.mode == STEP && !is_lenient(v)) t->s.mode = INPUT_SET;
    }
    return OK;
}

static int step(void *c, double time, double length) {
    ALLOWED(STEP | INPUT_SET);
    if (fabs(time - t->s.communication_point) > 1e-9 || length <= 0) FAIL("The step does not begin at the present time.");
    if (fault(v)) FAIL(fault(v));
    integrate(v, t->s.communication_point = time + length);
    t->s.mode = STEP;
    return OK;
}

static int derivatives(void *c, double *values) {
    ALLOWED(EVENT | CONTINUOUS);
    if (fault(v)) FAIL(fault(v));
    return get(c, DERIVATIVES, 2, values);
}

static int copy_state(const void *from, void **to) { *to = memcpy(malloc(sizeof(State)), from, sizeof(State)); return OK; }

API(Reset)(void *c) { return reset(c); }
API(ExitInitializationMode)(void *c) { ALLOWED(INITIALISING); t->s.mode = t->is_co_simulation ? STEP : EVENT; return OK; }
API(Terminate)(void *c) { ALLOWED(STEP | INPUT_SET | EVENT | CONTINUOUS); t->s.mode = ENDED; return OK; }
API(EnterEventMode)(void *c) { ALLOWED(CONTINUOUS); t->s.mode = EVENT; return OK; }
API(EnterContinuousTimeMode)(void *c) { ALLOWED(EVENT); t->s.mode = CONTINUOUS; return OK; }
API(SetTime)(void *c, double time) { ALLOWED(CONTINUOUS); v[TIME] = time; return OK; }
API(SetContinuousStates)(void *c, const double x[], size_t n) { ALLOWED(CONTINUOUS); v[STATES[0]] = x[0], v[STATES[1]] = x[1]; return OK; }
API(GetContinuousStates)(void *c, double x[], size_t n) { return get(c, STATES, 2, x); }
API(GetNominalsOfContinuousStates)(void *c, double x[], size_t n) { x[0] = x[1] = 1; return OK; }
API(GetEventIndicators)(void *c, double z[], size_t n) { ALLOWED(EVENT | CONTINUOUS); z[0] = indicator(v); return OK; }
API(CompletedIntegratorStep)(void *c, Boolean _, Boolean *event, Boolean *end) { ALLOWED(CONTINUOUS); *event = *end = 0; return OK; }

#if FMI == 3
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, Boolean visible, Boolean logging,
        Boolean events, Boolean early, const unsigned required[], size_t count, void *environment, Logger log,
        fmi3IntermediateUpdateCallback update) { return instantiate(1, log); }
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, Boolean visible, Boolean logging,
        void *environment, Logger log) { return instantiate(0, log); }
const char *fmi3GetVersion(void) { return fmi3Version; }
void fmi3FreeInstance(void *c) { free(c); }
API(EnterInitializationMode)(void *c, Boolean has_tolerance, double tolerance, double start, Boolean has_stop, double stop) {
    ALLOWED(INSTANTIATED);
    v[TIME] = t->s.communication_point = start, t->s.mode = INITIALISING;
    return OK;
}
API(GetFloat64)(void *c, const unsigned names[], size_t count, double values[], size_t n) { return get(c, names, count, values); }
API(SetFloat64)(void *c, const unsigned names[], size_t count, const double values[], size_t n) { return set(c, names, count, values); }
API(GetContinuousStateDerivatives)(void *c, double values[], size_t n) { return derivatives(c, values); }
API(DoStep)(void *c, double time, double length, Boolean _, Boolean *event, Boolean *end, Boolean *early, double *reached) {
    int status = step(c, time, length);
    *event = *end = *early = 0, *reached = ((Instance *)c)->s.v[TIME];
    return status;
}
API(UpdateDiscreteStates)(void *c, Boolean *again, Boolean *end, Boolean *nominals, Boolean *states, Boolean *has_next, double *next) {
    ALLOWED(EVENT);
    *again = *end = *nominals = *has_next = 0, *states = event(v);
    return OK;
}
#define STATE(before, after) API(before##FMUState##after)
#define DESERIALISE API(DeserializeFMUState)
#else
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
        const fmi2CallbackFunctions *functions, Boolean visible, Boolean logging) {
    return instantiate(type == fmi2CoSimulation, functions->logger);
}
const char *fmi2GetVersion(void) { return fmi2Version; }
const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
void fmi2FreeInstance(void *c) { free(c); }
API(SetupExperiment)(void *c, Boolean has_tolerance, double tolerance, double start, Boolean has_stop, double stop) {
    ALLOWED(INSTANTIATED);
    v[TIME] = t->s.communication_point = start;
    return OK;
}
API(EnterInitializationMode)(void *c) { ALLOWED(INSTANTIATED); t->s.mode = INITIALISING; return OK; }
API(GetReal)(void *c, const unsigned names[], size_t count, double values[]) { return get(c, names, count, values); }
API(SetReal)(void *c, const unsigned names[], size_t count, const double values[]) { return set(c, names, count, values); }
API(GetDerivatives)(void *c, double values[], size_t n) { return derivatives(c, values); }
API(DoStep)(void *c, double time, double length, Boolean _) { return step(c, time, length); }
API(NewDiscreteStates)(void *c, fmi2EventInfo *info) {
    ALLOWED(EVENT);
    *info = (fmi2EventInfo){.valuesOfContinuousStatesChanged = event(v)};
    return OK;
}
#define STATE(before, after) API(before##FMUstate##after)
#define DESERIALISE API(DeSerializeFMUstate)
#endif

STATE(Get, )(void *c, void **state) { return copy_state(&((Instance *)c)->s, state); }
STATE(Set, )(void *c, void *state) { ((Instance *)c)->s = *(State *)state; return OK; }
STATE(Free, )(void *c, void **state) { free(*state); *state = NULL; return OK; }
STATE(Serialized, Size)(void *c, void *state, size_t *size) { *size = sizeof(State); return OK; }
STATE(Serialize, )(void *c, void *state, Byte bytes[], size_t size) { memcpy(bytes, state, size); return OK; }
DESERIALISE(void *c, const Byte bytes[], size_t size, void **state) { return copy_state(bytes, state); }
