/* The linear model ${name}, written by pymor-spa. Its header says how to use it.
 *
 * Matrices are stored by rows. A is block diagonal, and its blocks are stored one after the other. */
#include "${name}_model.h"

#include <math.h>
#include <string.h>

#define N ${name}_STATES
#define M ${name}_INPUTS
#define P ${name}_OUTPUTS
#define COUNT(array) ((long)(sizeof array / sizeof array[0]))

typedef ${name}_model Model;

static const int block_sizes[] = {${block_sizes}};
static const double start[] = {${start}};

/* Each table holds the terms of one matrix, one after the other. */
static const double A_terms[] = {${A_terms}};
static const double B_terms[] = {${B_terms}};
static const double C_terms[] = {${C_terms}};
static const double D_terms[] = {${D_terms}};

/* z += x y, where x has the shape (rows, inner) and y (inner, columns) */
static void add_product(double *z, const double *x, const double *y, long rows, long inner, long columns)
{
    for (long i = 0; i < rows; i++)
        for (long k = 0; k < inner; k++)
            for (long j = 0; j < columns; j++)
                z[i * columns + j] += x[i * inner + k] * y[k * columns + j];
}

/* z += blocks x */
static void add_blocks(double *z, const double *blocks, const double *x)
{
    for (long b = 0; b < COUNT(block_sizes); b++) {
        const long n = block_sizes[b];
        add_product(z, blocks, x, n, n, 1);
        z += n, x += n, blocks += n * n;
    }
}

static void clear(double *z, long count)
{
    for (long i = 0; i < count; i++)
        z[i] = 0;
}

static int are_finite(const double *z, long count)
{
    for (long i = 0; i < count; i++)
        if (!isfinite(z[i]))
            return 0;
    return 1;
}

#if ${name}_PARAMETERS
#define MATRIX(letter) model->letter
#define SIGN(value) (double)(((value) > 0) - ((value) < 0))

static const double E_terms[] = {${E_terms}};
static const double defaults[] = {${defaults}};
static const double lowest[] = {${lowest}};
static const double highest[] = {${highest}};

static void swap_rows(double *z, long columns, long first, long second)
{
    for (long j = 0; j < columns; j++) {
        const double kept = z[first * columns + j];
        z[first * columns + j] = z[second * columns + j];
        z[second * columns + j] = kept;
    }
}

/* Subtract `factor` times the row `source` from the row `target`, and divide by `divisor`. */
static void change_row(double *z, long columns, long target, long source, double factor, double divisor)
{
    for (long j = 0; j < columns; j++)
        z[target * columns + j] = (z[target * columns + j] - factor * z[source * columns + j]) / divisor;
}

/* Multiply A and B by the inverse of E, by Gauss-Jordan elimination with partial pivoting. */
static void eliminate(double *E, double *A, double *B)
{
    for (long k = 0; k < N; k++) {
        long pivot = k;
        for (long i = k; i < N; i++)
            pivot = fabs(E[i * N + k]) > fabs(E[pivot * N + k]) ? i : pivot;
        swap_rows(E, N, k, pivot), swap_rows(A, N, k, pivot), swap_rows(B, M, k, pivot);
        for (long count = 0, i = k; count < N; count++, i = (i + 1) % N) {
            const double factor = i == k ? 0 : E[i * N + k], divisor = i == k ? E[k * N + k] : 1;
            change_row(E, N, i, k, factor, divisor);
            change_row(A, N, i, k, factor, divisor);
            change_row(B, M, i, k, factor, divisor);
        }
    }
}

#define ASSEMBLE(z, letter, count) \
    (clear(z, count), add_product(z, letter##_factors, letter##_terms, 1, COUNT(letter##_factors), count), \
     are_finite(z, count))

int ${name}_model_update(Model *model)
{
    const double *p = model->p;
    const double A_factors[] = {${A_factors}};
    const double B_factors[] = {${B_factors}};
    const double C_factors[] = {${C_factors}};
    const double D_factors[] = {${D_factors}};
    const double E_factors[] = {${E_factors}};
    double *E = model->work[0];
#if !${name}_DISCRETE
    model->step = 0;
#endif
    if (!ASSEMBLE(model->A, A, COUNT(model->A)) || !ASSEMBLE(model->B, B, COUNT(model->B)) ||
        !ASSEMBLE(model->C, C, COUNT(model->C)) || !ASSEMBLE(model->D, D, COUNT(model->D)) ||
        !ASSEMBLE(E, E, COUNT(model->A)))
        return ${name}_SINGULAR;
    eliminate(E, model->A, model->B);
    if (!are_finite(model->A, COUNT(model->A)) || !are_finite(model->B, COUNT(model->B)))
        return ${name}_SINGULAR;
    for (long k = 0; k < COUNT(defaults); k++)
        if (!(lowest[k] <= p[k] && p[k] <= highest[k]))
            return ${name}_OUT_OF_RANGE;
    return 0;
}
#else
#define MATRIX(letter) ((void)model, letter##_terms)

int ${name}_model_update(Model *model)
{
    (void)model;
    return 0;
}
#endif

int ${name}_model_reset(Model *model)
{
    memset(model, 0, sizeof *model);
    memcpy(model->x, start, sizeof start);
#if ${name}_PARAMETERS
    memcpy(model->p, defaults, sizeof defaults);
#endif
    return ${name}_model_update(model);
}

void ${name}_model_outputs(const Model *model, const double *x, const double *u, double *y)
{
    clear(y, P);
    add_product(y, MATRIX(C), x, P, N, 1);
    add_product(y, MATRIX(D), u, P, M, 1);
}

void ${name}_model_derivatives(const Model *model, const double *x, const double *u, double *dx)
{
    clear(dx, N);
    add_blocks(dx, MATRIX(A), x);
    add_product(dx, MATRIX(B), u, N, M, 1);
}

#if ${name}_DISCRETE
int ${name}_model_step(Model *model, const double *u, const double *slope, double h)
{
    (void)slope, (void)h;
    ${name}_model_derivatives(model, model->x, u, model->work[0]);
    memcpy(model->x, model->work[0], sizeof model->x);
    return are_finite(model->x, N) ? 0 : ${name}_OVERFLOW;
}
#else
/* With a norm of at most 1/2, the next term of the exponential series is below the rounding errors. */
#define LAST_TERM 16

/* z = factor x y, where x has the shape (n, n) */
static void set_product(double *z, double factor, const double *x, const double *y, long n, long columns)
{
    clear(z, n * columns);
    add_product(z, x, y, n, n, columns);
    for (long i = 0; i < n * columns; i++)
        z[i] *= factor;
}

/* z = (2 I + F) z */
static void double_step(double *z, const double *F, long n, long columns, double *work)
{
    set_product(work, 1, F, z, n, columns);
    for (long i = 0; i < n * columns; i++)
        z[i] = 2 * z[i] + work[i];
}

/* Compute one block's F = exp(A h) - I, and its responses G and H to a unit step and a unit ramp.
 *
 * Their series are summed for a short step, which is then doubled:
 *     H(2h) = (2 I + F) H + h G,    G(2h) = (2 I + F) G,    F(2h) = (2 I + F) F.
 * In exp(A h) itself, the slow poles of a stiff model would be lost beside the identity. */
static void discretize(Model *model, long first, long entry, long n, double h)
{
    const double *A = MATRIX(A) + entry, *B = MATRIX(B) + first * M;
    double *F = model->F + entry, *G = model->G + first * M, *H = model->H + first * M;
    double *series = model->work[0], *work = model->work[1], norm = 0;
    int doublings = 0;
    for (long i = 0; i < n; i++) {
        double sum = 0;
        for (long j = 0; j < n; j++)
            sum += fabs(A[i * n + j]);
        norm = sum > norm ? sum : norm;
    }
    for (; norm * h > 0.5; doublings++)
        h /= 2;

    clear(series, n * n);
    for (int term = LAST_TERM; term >= 2; term--) { /* Horner's rule */
        set_product(work, h / term, A, series, n, n);
        for (long i = 0; i < n * n; i++)
            series[i] = work[i] + (i % (n + 1) == 0);
        if (term == 3)
            set_product(H, h * h / 2, series, B, n, M);
    }
    set_product(G, h, series, B, n, M);
    set_product(F, h, A, series, n, n);

    for (; doublings > 0; doublings--, h *= 2) {
        double_step(H, F, n, M, work);
        for (long i = 0; i < n * M; i++)
            H[i] += h * G[i];
        double_step(G, F, n, M, work);
        double_step(F, F, n, n, work);
    }
}

int ${name}_model_step(Model *model, const double *u, const double *slope, double h)
{
    double *change = model->work[0];
    if (h < 0 || !isfinite(h))
        return ${name}_BAD_STEP;
    if (h == 0)
        return 0;
    if (h != model->step) {
        for (long b = 0, first = 0, entry = 0; b < COUNT(block_sizes); b++) {
            const long n = block_sizes[b];
            discretize(model, first, entry, n, h);
            first += n, entry += n * n;
        }
        model->step = h;
    }
    clear(change, N);
    add_blocks(change, model->F, model->x);
    add_product(change, model->G, u, N, M, 1);
    if (slope)
        add_product(change, model->H, slope, N, M, 1);
    for (long i = 0; i < N; i++)
        model->x[i] += change[i];
    return are_finite(model->x, N) ? 0 : ${name}_OVERFLOW;
}
#endif
