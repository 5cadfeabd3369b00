/* Small dense linear algebra. Matrices are row-major, with zero padding: the row count is a
 * multiple of 4 and the row length `ld` a multiple of 8, so no loop has a remainder. */
#ifndef ROC_DENSE_H
#define ROC_DENSE_H

#include <stddef.h>
#include <string.h>

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(quad *)(pointer))
#define TOTAL(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))
/* For code outside the inner loops: inlining and vectorising it only slows the compiler. With the
 * attribute `cold`, gcc would optimise the inner loops for size too. */
#ifdef __clang__
#define ROC_COLD __attribute__((noinline))
#else
#define ROC_COLD __attribute__((noinline, optimize("Os")))
#endif

static inline int round_up(int count, int multiple)
{
    return (count + multiple - 1) / multiple * multiple;
}

static inline void clear(double *x, size_t count)
{
    memset(x, 0, count * sizeof *x);
}

static inline void copy(double *to, const double *from, size_t count)
{
    memcpy(to, from, count * sizeof *to);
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

/* y = A^T x */
static void transposed_product(int rows, int ld, const double *A, const double *x, double *y)
{
    for (int j = 0; j < ld; j += 8) {
        quad sums[4][2] = {{{0}}};
        const double *a = A + j;
        for (int i = 0; i < rows; i += 4)
            for (int k = 0; k < 4; k++, a += ld)
                for (int w = 0; w < 2; w++) sums[k][w] += x[i + k] * QUAD(a + 4 * w);
        for (int w = 0; w < 2; w++)
            QUAD(y + j + 4 * w) = (sums[0][w] + sums[1][w]) + (sums[2][w] + sums[3][w]);
    }
}

/* C += A^T B, where A has `inner` rows of length `lda`, and C has `rows` rows. */
static void add_transposed(int inner, int rows, int lda, int ld, const double *A, const double *B,
                           double *C)
{
    /* So many rows of both stay in the fastest cache. */
    for (; inner > 32; inner -= 32, A += 32 * lda, B += 32 * ld)
        add_transposed(32, rows, lda, ld, A, B, C);
    for (int i = 0; i < rows; i += 4)
        for (int j = 0; j < ld; j += 8) {
            quad sums[4][2] = {{{0}}};
            const double *a = A + i, *b = B + j;
            for (int r = 0; r < inner; r++, a += lda, b += ld)
                for (int k = 0; k < 4; k++)
                    for (int w = 0; w < 2; w++) sums[k][w] += a[k] * QUAD(b + 4 * w);
            for (int k = 0; k < 4; k++)
                for (int w = 0; w < 2; w++) QUAD(C + (i + k) * ld + j + 4 * w) += sums[k][w];
        }
}

#endif
