/* The linear model ${name}, written by pymor-spa:
 *
 *     ${equations}
 *
 * This file and ${name}_model.c are the whole model. They need C99 and <math.h>, and allocate no memory.
 *
 *     static ${name}_model model;
 *     ${name}_model_reset(&model);
 *     for (;;) {
 *         ... read the inputs into u ...
 *         ${name}_model_outputs(&model, model.x, u, y);
 *         ${name}_model_step(&model, u, NULL, seconds);
 *     }
 *
${legend}
 */
#ifndef ${name}_MODEL_H
#define ${name}_MODEL_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${name}_STATES ${states}
#define ${name}_INPUTS ${inputs}
#define ${name}_OUTPUTS ${outputs}
#define ${name}_PARAMETERS ${parameters}
#define ${name}_DISCRETE ${discrete}
#define ${name}_SAMPLING_TIME ${sampling_time}

typedef struct {
    double x[${states}];
#if ${name}_PARAMETERS
    /* Call ${name}_model_update after changing these. */
    double p[${parameters}];
    double A[${entries}], B[${states} * ${inputs}], C[${outputs} * ${states}], D[${outputs} * ${inputs}];
#endif
#if !${name}_DISCRETE
    /* A step of this length adds F x + G u + H u' to x. */
    double step, F[${entries}], G[${states} * ${inputs}], H[${states} * ${inputs}];
#endif
    double work[2][${work}];
} ${name}_model;

/* Those that return a number return 0 if all is well, and else one of these. */
enum {
    ${name}_OUT_OF_RANGE = 1, /* The model works, but was not made for these parameters. */
    ${name}_SINGULAR,         /* The parameters make E singular, or an entry infinite. */
    ${name}_BAD_STEP,         /* The step is negative or not finite. */
    ${name}_OVERFLOW          /* A state is no longer finite. */
};

/* Set the initial state, and the default parameters. */
int ${name}_model_reset(${name}_model *model);

/* Compute the matrices for the parameters p. The state stays. */
int ${name}_model_update(${name}_model *model);

/* Compute y = C x + D u. */
void ${name}_model_outputs(const ${name}_model *model, const double *x, const double *u, double *y);

/* Compute A x + B u: the derivatives, or in discrete time the next state. */
void ${name}_model_derivatives(const ${name}_model *model, const double *x, const double *u, double *dx);

/* Advance x by h seconds, in which the inputs start at u and change by `slope` a second. With NULL they are held.
 * That is exact for any h. A new h takes longer than a repeated one. In discrete time, advance by one sample. */
int ${name}_model_step(${name}_model *model, const double *u, const double *slope, double h);

#ifdef __cplusplus
}
#endif

#endif
