/* FMI 2.0 for the model ${name}, for model exchange and co-simulation. Written by pymor-spa.
 *
 * To build the binary, run `fmpy compile` on the FMU, or in this folder:
 *
 *     cc -O2 -shared -fPIC -o ${name}.so ${name}_interface.c ${name}_model.c -lm
 *
 * Put the result into binaries/linux64. Windows takes a .dll in binaries/win64, and macOS a .dylib in
 * binaries/darwin64. */
#include "${name}_interface.h"
#include "${name}_model.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define N ${name}_STATES
#define M ${name}_INPUTS
#define P ${name}_OUTPUTS
#define DISCRETE ${name}_DISCRETE
#define PERIOD ${name}_SAMPLING_TIME
#define CONTINUOUS_STATES (DISCRETE ? 0 : N)
/* A time within this share of the period is a sample instant. Tools add up their steps, and the rounding errors too. */
#define ON_TIME 1e-6

/* The first value reference of each kind of variable. */
enum {
    OUTPUTS = M,
    PARAMETERS = OUTPUTS + P,
    STATES = PARAMETERS + ${name}_PARAMETERS,
    DERIVATIVES = STATES + N,
    END = DERIVATIVES + CONTINUOUS_STATES
};

static const double nominals[] = {${nominals}};

/* All that changes in a simulation. */
typedef struct {
    ${name}_model model;
    double u[M], slope[M], time;
    int has_new_parameters;
    /* In discrete time: the inputs at the last sample, and whether that instant still lasts. */
    double held[M], start_time, samples;
    int is_on_sample;
} State;

typedef struct {
    State state;
    fmi2CallbackFunctions callbacks;
    char name[];
} Instance;

#define STATE(instance) (&((Instance *)(instance))->state)

static fmi2Status report(void *instance, fmi2Status status, const char *message)
{
    const Instance *self = instance;
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (self->callbacks.logger)
        self->callbacks.logger(self->callbacks.componentEnvironment, self->name, status, category, message);
    return status;
}

static fmi2Status status_of(void *instance, int outcome)
{
    switch (outcome) {
    case ${name}_OUT_OF_RANGE:
        return report(instance, fmi2Warning, "A parameter is outside its range, so the model's error is unknown.");
    case ${name}_SINGULAR:
        return report(instance, fmi2Error, "The parameters make E singular, or an entry infinite. Change them.");
    case ${name}_BAD_STEP:
        return report(instance, fmi2Error, "The step size must be finite and not negative.");
    case ${name}_OVERFLOW:
        return report(instance, fmi2Error, "A state is not finite. Check the inputs, and that the model is stable.");
    }
    return fmi2OK;
}

static fmi2Status unknown_variable(void *instance)
{
    return report(instance, fmi2Error, "There is no such variable, or it cannot be used so.");
}

/* Parameters may be set one by one, so the matrices follow only when they are needed. */
static fmi2Status refresh(void *instance)
{
    State *state = STATE(instance);
    fmi2Status status = fmi2OK;
    if (state->has_new_parameters)
        status = status_of(instance, ${name}_model_update(&state->model));
    state->has_new_parameters = status == fmi2Error;
    return status;
}

static double next_sample(const State *state) { return state->start_time + (state->samples + 1) * PERIOD; }

/* Take the samples up to the time `end`. The inputs change from u at the present time by their slope. */
static int take_samples(State *state, double end)
{
    int outcome = 0;
    while (!outcome && next_sample(state) <= end + ON_TIME * PERIOD) {
        outcome = ${name}_model_step(&state->model, state->held, NULL, PERIOD);
        for (int k = 0; k < M; k++)
            state->held[k] = state->u[k] + state->slope[k] * (next_sample(state) - state->time);
        state->samples++;
    }
    state->is_on_sample = fabs(next_sample(state) - PERIOD - end) <= ON_TIME * PERIOD;
    return outcome;
}

/* Creation and initialization */

EXPORT const char *fmi2GetTypesPlatform(void) { return "default"; }
EXPORT const char *fmi2GetVersion(void) { return "2.0"; }

EXPORT fmi2Status fmi2Reset(void *instance)
{
    State *state = STATE(instance);
    memset(state, 0, sizeof *state);
    state->is_on_sample = 1;
    return status_of(instance, ${name}_model_reset(&state->model));
}

EXPORT void *fmi2Instantiate(const char *name, fmi2Type type, const char *guid, const char *resources,
                             const fmi2CallbackFunctions *callbacks, int visible, int logs)
{
    Instance *self = name && guid && callbacks ? malloc(sizeof *self + strlen(name) + 1) : NULL;
    (void)type, (void)resources, (void)visible, (void)logs;
    if (!self)
        return NULL;
    strcpy(self->name, name);
    self->callbacks = *callbacks;
    if (strcmp(guid, "${guid}") != 0) {
        report(self, fmi2Error, "The binary belongs to another model description. Build it again.");
        free(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

EXPORT void fmi2FreeInstance(void *instance) { free(instance); }

EXPORT fmi2Status fmi2SetupExperiment(void *instance, int has_tolerance, double tolerance, double start, int has_stop,
                                      double stop)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    STATE(instance)->time = STATE(instance)->start_time = start;
    return fmi2OK;
}

EXPORT fmi2Status fmi2EnterInitializationMode(void *instance) { return (void)instance, fmi2OK; }
EXPORT fmi2Status fmi2ExitInitializationMode(void *instance) { return refresh(instance); }
EXPORT fmi2Status fmi2Terminate(void *instance) { return (void)instance, fmi2OK; }

/* Variables */

EXPORT fmi2Status fmi2GetReal(void *instance, const unsigned references[], size_t count, double values[])
{
    State *state = STATE(instance);
    const fmi2Status status = refresh(instance);
    double all[END];
    memcpy(all, state->u, sizeof state->u);
    ${name}_model_outputs(&state->model, state->model.x, DISCRETE ? state->held : state->u, all + OUTPUTS);
#if ${name}_PARAMETERS
    memcpy(all + PARAMETERS, state->model.p, sizeof state->model.p);
#endif
    memcpy(all + STATES, state->model.x, sizeof state->model.x);
    for (size_t k = 0, has_derivatives = 0; k < count; k++) {
        if (references[k] >= END)
            return unknown_variable(instance);
        if (references[k] >= DERIVATIVES && !has_derivatives++)
            ${name}_model_derivatives(&state->model, state->model.x, state->u, all + DERIVATIVES);
        values[k] = all[references[k]];
    }
    return status;
}

EXPORT fmi2Status fmi2SetReal(void *instance, const unsigned references[], size_t count, const double values[])
{
    State *state = STATE(instance);
    for (size_t k = 0; k < count; k++) {
        const unsigned reference = references[k];
        if (reference < OUTPUTS)
            state->u[reference] = values[k];
#if ${name}_PARAMETERS
        else if (reference >= PARAMETERS && reference < STATES) {
            state->has_new_parameters |= state->model.p[reference - PARAMETERS] != values[k];
            state->model.p[reference - PARAMETERS] = values[k];
        }
#endif
        else if (reference >= STATES && reference < DERIVATIVES)
            state->model.x[reference - STATES] = values[k];
        else
            return unknown_variable(instance);
    }
    if (state->is_on_sample)
        memcpy(state->held, state->u, sizeof state->u);
    return fmi2OK;
}

EXPORT fmi2Status fmi2GetDirectionalDerivative(void *instance, const unsigned unknowns[], size_t unknown_count,
                                               const unsigned knowns[], size_t known_count, const double seeds[],
                                               double values[])
{
    const fmi2Status status = refresh(instance);
    double all[DERIVATIVES + N] = {0};
    for (size_t k = 0; k < known_count; k++) {
        if (DISCRETE || knowns[k] >= DERIVATIVES || (knowns[k] >= OUTPUTS && knowns[k] < STATES))
            return unknown_variable(instance);
        all[knowns[k]] += seeds[k];
    }
    ${name}_model_outputs(&STATE(instance)->model, all + STATES, all, all + OUTPUTS);
    ${name}_model_derivatives(&STATE(instance)->model, all + STATES, all, all + DERIVATIVES);
    for (size_t k = 0; k < unknown_count; k++) {
        if (unknowns[k] >= END)
            return unknown_variable(instance);
        values[k] = all[unknowns[k]];
    }
    return status;
}

EXPORT fmi2Status fmi2GetFMUstate(void *instance, void **saved)
{
    if (!*saved && !(*saved = malloc(sizeof(State))))
        return report(instance, fmi2Error, "There is not enough memory to save the state.");
    memcpy(*saved, STATE(instance), sizeof(State));
    return fmi2OK;
}

EXPORT fmi2Status fmi2SetFMUstate(void *instance, void *saved)
{
    memcpy(STATE(instance), saved, sizeof(State));
    return fmi2OK;
}

EXPORT fmi2Status fmi2FreeFMUstate(void *instance, void **saved)
{
    free(*saved);
    *saved = NULL;
    return (void)instance, fmi2OK;
}

/* Model exchange. A discrete model has a time event at each sample. */

EXPORT fmi2Status fmi2EnterEventMode(void *instance) { return (void)instance, fmi2OK; }

EXPORT fmi2Status fmi2NewDiscreteStates(void *instance, fmi2EventInfo *info)
{
    State *state = STATE(instance);
    const fmi2Status status = refresh(instance);
    const int outcome = DISCRETE && status != fmi2Error ? take_samples(state, state->time) : 0;
    memset(info, 0, sizeof *info);
    info->nextEventTimeDefined = DISCRETE;
    info->nextEventTime = next_sample(state);
    return outcome ? status_of(instance, outcome) : status;
}

EXPORT fmi2Status fmi2EnterContinuousTimeMode(void *instance)
{
    STATE(instance)->is_on_sample = 0;
    return fmi2OK;
}

EXPORT fmi2Status fmi2CompletedIntegratorStep(void *instance, int is_final, int *has_event, int *ends)
{
    *has_event = *ends = 0;
    return (void)instance, (void)is_final, fmi2OK;
}

EXPORT fmi2Status fmi2SetTime(void *instance, double time)
{
    STATE(instance)->time = time;
    return fmi2OK;
}

static fmi2Status copy_states(void *instance, double *target, const double *source, size_t count)
{
    if (count != CONTINUOUS_STATES)
        return unknown_variable(instance);
    for (size_t k = 0; k < count; k++)
        target[k] = source[k];
    return fmi2OK;
}

EXPORT fmi2Status fmi2SetContinuousStates(void *instance, const double x[], size_t count)
{
    return copy_states(instance, STATE(instance)->model.x, x, count);
}

EXPORT fmi2Status fmi2GetContinuousStates(void *instance, double x[], size_t count)
{
    return copy_states(instance, x, STATE(instance)->model.x, count);
}

EXPORT fmi2Status fmi2GetNominalsOfContinuousStates(void *instance, double x[], size_t count)
{
    return copy_states(instance, x, nominals, count);
}

EXPORT fmi2Status fmi2GetDerivatives(void *instance, double derivatives[], size_t count)
{
    State *state = STATE(instance);
    const fmi2Status status = refresh(instance);
    ${name}_model_derivatives(&state->model, state->model.x, state->u, state->model.work[0]);
    return copy_states(instance, derivatives, state->model.work[0], count) == fmi2OK ? status : fmi2Error;
}

/* Co-simulation */

EXPORT fmi2Status fmi2SetRealInputDerivatives(void *instance, const unsigned references[], size_t count,
                                              const int orders[], const double values[])
{
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= OUTPUTS || orders[k] != 1)
            return report(instance, fmi2Error, "Only the first derivatives of the inputs can be set.");
        STATE(instance)->slope[references[k]] = values[k];
    }
    return fmi2OK;
}

EXPORT fmi2Status fmi2DoStep(void *instance, double time, double h, int is_final)
{
    State *state = STATE(instance);
    const fmi2Status status = refresh(instance);
    int outcome;
    (void)is_final;
    if (status == fmi2Error)
        return status;
    if (h < 0 || !isfinite(time + h))
        return status_of(instance, ${name}_BAD_STEP);
    state->time = time;
#if DISCRETE
    outcome = take_samples(state, time + h);
#else
    /* Steps that differ only by the rounding of the clock share their matrices. */
    if (fabs(h - state->model.step) <= 2 * DBL_EPSILON * (fabs(time) + h))
        h = state->model.step > 0 ? state->model.step : h;
    outcome = ${name}_model_step(&state->model, state->u, state->slope, h);
#endif
    state->time = time + h;
    for (int k = 0; k < M; k++) {
        state->u[k] += h * state->slope[k];
        state->slope[k] = 0;
    }
    return outcome ? status_of(instance, outcome) : status;
}

/* What this model has no use for. The standard wants every function to exist. */

#define NO_VARIABLES(function, type) \
    EXPORT fmi2Status function(void *instance, const unsigned references[], size_t count, type values[]) \
    { \
        return (void)references, (void)values, count ? unknown_variable(instance) : fmi2OK; \
    }
#define NO_STATUS(function, type) \
    EXPORT fmi2Status function(void *instance, const fmi2StatusKind kind, type *value) \
    { \
        return (void)instance, (void)kind, (void)value, fmi2Discard; \
    }

NO_VARIABLES(fmi2GetInteger, int)
NO_VARIABLES(fmi2GetBoolean, int)
NO_VARIABLES(fmi2GetString, const char *)
NO_VARIABLES(fmi2SetInteger, const int)
NO_VARIABLES(fmi2SetBoolean, const int)
NO_VARIABLES(fmi2SetString, const char *const)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, double)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetBooleanStatus, int)
NO_STATUS(fmi2GetStringStatus, const char *)

static fmi2Status unsupported(void *instance)
{
    return report(instance, fmi2Error, "The model description does not offer this function.");
}

EXPORT fmi2Status fmi2SetDebugLogging(void *instance, int logs, size_t count, const char *const categories[])
{
    return (void)instance, (void)logs, (void)count, (void)categories, fmi2OK;
}

EXPORT fmi2Status fmi2GetEventIndicators(void *instance, double indicators[], size_t count)
{
    return (void)indicators, count ? unknown_variable(instance) : fmi2OK;
}

EXPORT fmi2Status fmi2SerializedFMUstateSize(void *instance, void *saved, size_t *size)
{
    return (void)saved, (void)size, unsupported(instance);
}

EXPORT fmi2Status fmi2SerializeFMUstate(void *instance, void *saved, char bytes[], size_t size)
{
    return (void)saved, (void)bytes, (void)size, unsupported(instance);
}

EXPORT fmi2Status fmi2DeSerializeFMUstate(void *instance, const char bytes[], size_t size, void **saved)
{
    return (void)bytes, (void)size, (void)saved, unsupported(instance);
}

EXPORT fmi2Status fmi2GetRealOutputDerivatives(void *instance, const unsigned references[], size_t count,
                                               const int orders[], double values[])
{
    return (void)references, (void)count, (void)orders, (void)values, unsupported(instance);
}

EXPORT fmi2Status fmi2CancelStep(void *instance) { return unsupported(instance); }
