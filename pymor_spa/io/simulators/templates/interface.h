/* The types of FMI 2.0. They come from the standard's header where the importing tool provides it. */
#ifndef ${name}_INTERFACE_H
#define ${name}_INTERFACE_H

#include <stddef.h>

#if defined __has_include
#if __has_include("fmi2Functions.h")
#define HAS_STANDARD_HEADER
#endif
#endif

#ifdef HAS_STANDARD_HEADER
/* FMUs that are linked into one program differ in their prefix. A shared library has none. */
#if !defined FMI2_OVERRIDE_FUNCTION_PREFIX && !defined FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX ${name}_
#endif
#include "fmi2Functions.h"
#define EXPORT
#else
#if defined _WIN32 || defined __CYGWIN__
#define EXPORT __declspec(dllexport)
#elif defined __GNUC__
#define EXPORT __attribute__((visibility("default")))
#else
#define EXPORT
#endif

typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef int fmi2Type, fmi2StatusKind;

typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;

typedef struct {
    int newDiscreteStatesNeeded, terminateSimulation;
    int nominalsOfContinuousStatesChanged, valuesOfContinuousStatesChanged, nextEventTimeDefined;
    double nextEventTime;
} fmi2EventInfo;
#endif

#endif
