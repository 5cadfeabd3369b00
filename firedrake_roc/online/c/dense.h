/* Small dense linear algebra. Matrices are row-major, with zero padding: the row count is a
 * multiple of 4 and the row length `ld` a multiple of 8, so no loop has a remainder. */
#ifndef ROC_DENSE_H
#define ROC_DENSE_H

#include <stddef.h>

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(quad *)(pointer))
#define TOTAL(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))

static inline int round_up(int count, int multiple)
{
    return (count + multiple - 1) / multiple * multiple;
}

static inline double dot(int count, const double *x, const double *y)
{
    quad even = {0}, odd = {0};
    int i = 0;
    for (; i + 8 <= count; i += 8) {
        even += QUAD(x + i) * QUAD(y + i);
        odd += QUAD(x + i + 4) * QUAD(y + i + 4);
    }
    if (i < count) even += QUAD(x + i) * QUAD(y + i);
    even += odd;
    return TOTAL(even);
}

/* y += a x */
static inline void axpy(int count, double a, const double *x, double *y)
{
    for (int i = 0; i < count; i += 4) QUAD(y + i) += a * QUAD(x + i);
}

/* y += A x */
static void add_product(int rows, int ld, const double *A, const double *x, double *y)
{
    for (int i = 0; i < rows; i += 4, A += 4 * ld) {
        quad a = {0}, b = {0}, c = {0}, d = {0};
        for (int j = 0; j < ld; j += 4) {
            const quad v = QUAD(x + j);
            a += v * QUAD(A + j);
            b += v * QUAD(A + ld + j);
            c += v * QUAD(A + 2 * ld + j);
            d += v * QUAD(A + 3 * ld + j);
        }
        const quad ab = (quad){a[0], b[0], a[2], b[2]} + (quad){a[1], b[1], a[3], b[3]};
        const quad cd = (quad){c[0], d[0], c[2], d[2]} + (quad){c[1], d[1], c[3], d[3]};
        QUAD(y + i) += (quad){ab[0], ab[1], cd[0], cd[1]} + (quad){ab[2], ab[3], cd[2], cd[3]};
    }
}

/* A = Q U, with U unit upper triangular and the columns of Q orthogonal but not normalised. */
typedef struct {
    int rows, columns, ld;
    double *Q;       /* columns x rows: each column is contiguous */
    double *U;       /* columns x ld */
    double *squares; /* squared lengths of the columns of Q; 0 marks a dependent column */
    double *inverse; /* their reciprocals, or 0 */
} QR;

/* On `width` quads of columns from j: A -= q s^T, then products = next^T A, in one pass. */
static inline void eliminate_columns(int rows, int ld, int j, int width, double *A, const double *q,
                                     const double *s, const double *next, double *products)
{
    quad factors[2], sums[2][4] = {{{0}}};
    for (int w = 0; w < width; w++) factors[w] = QUAD(s + j + 4 * w);
    double *a = A + j;
    for (int i = 0; i < rows; i += 4)
        for (int k = 0; k < 4; k++, a += ld) {
            const double qi = q[i + k], ni = next[i + k];
            for (int w = 0; w < width; w++) {
                const quad entry = QUAD(a + 4 * w) - qi * factors[w];
                QUAD(a + 4 * w) = entry;
                sums[w][k] += ni * entry;
            }
        }
    for (int w = 0; w < width; w++)
        QUAD(products + j + 4 * w) = (sums[w][0] + sums[w][1]) + (sums[w][2] + sums[w][3]);
}

/* The same on all columns from `first`, a multiple of 4. */
static inline void eliminate(const QR *qr, int first, double *A, const double *q, const double *s,
                             const double *next, double *products)
{
    const int end = round_up(qr->columns, 4);
    int j = first;
    for (; j + 8 <= end; j += 8) eliminate_columns(qr->rows, qr->ld, j, 2, A, q, s, next, products);
    if (j < end) eliminate_columns(qr->rows, qr->ld, j, 1, A, q, s, next, products);
}

/* Modified Gram-Schmidt, which is as stable for least squares as Householder's method and
 * has loops of fixed length. Destroys A. */
static void factorise(const QR *qr, double *A)
{
    const int rows = qr->rows, ld = qr->ld;
    double largest = 0;
    for (int k = 0; k < qr->columns; k++) {
        double *q = qr->Q + (size_t)k * rows, *u = qr->U + (size_t)k * ld;
        const int first = k & ~3;
        if (k == 0) {
            for (int i = 0; i < rows; i++) q[i] = A[i * ld];
            for (int j = 0; j < ld; j++) u[j] = 0;
            eliminate(qr, 0, A, q, u, q, u);
        } else {
            const double *before = q - rows, *s = u - ld, factor = s[k];
            for (int i = 0; i < rows; i += 4) {
                const double *a = A + i * ld + k;
                QUAD(q + i) = (quad){a[0], a[ld], a[2 * ld], a[3 * ld]} - factor * QUAD(before + i);
            }
            eliminate(qr, first, A, before, s, q, u);
        }
        if (u[k] > largest) largest = u[k];
        const int dependent = u[k] <= 1e-30 * largest;
        qr->squares[k] = dependent ? 0 : u[k];
        const double inverse = qr->inverse[k] = dependent ? 0 : 1 / u[k];
        for (int j = first; j < qr->columns; j += 4) QUAD(u + j) *= inverse;
    }
}

static inline void back_substitute(const QR *qr, double *x)
{
    for (int k = qr->columns - 1; k > 0; k--)
        for (int j = 0; j < k; j++) x[j] -= qr->U[j * qr->ld + k] * x[k];
}

/* x = argmin |A x + b|. Leaves A x + b in b, and returns |A x|^2. */
static double least_squares(const QR *qr, double *b, double *x)
{
    const int rows = qr->rows;
    double removed = 0, product = dot(rows, qr->Q, b);
    for (int k = 0; k < qr->columns; k++) {
        const double *q = qr->Q + (size_t)k * rows, *next = k + 1 < qr->columns ? q + rows : q;
        const double a = x[k] = -product * qr->inverse[k];
        removed += a * a * qr->squares[k];
        /* Two sums that take turns, so that no addition waits for the one before. */
        quad sum = {0}, other = {0};
        for (int i = 0; i < rows; i += 4) {
            const quad entry = QUAD(b + i) + a * QUAD(q + i), term = sum + entry * QUAD(next + i);
            QUAD(b + i) = entry;
            sum = other;
            other = term;
        }
        sum += other;
        product = TOTAL(sum);
    }
    back_substitute(qr, x);
    return removed;
}

/* x = (A^T A)^-1 x */
static void solve_normal(const QR *qr, double *x)
{
    for (int k = 0; k < qr->columns; k++) {
        for (int j = k + 1; j < qr->columns; j++) x[j] -= qr->U[k * qr->ld + j] * x[k];
        x[k] *= qr->inverse[k];
    }
    back_substitute(qr, x);
}

#endif
