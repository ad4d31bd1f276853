/* Dense kernels, written over packs so that they do not depend on the compiler's vectoriser. */
#include <math.h>

#include "kernels.h"

#define LANES fs_LANES
#define LOAD(p) (*(const pack *)(p))
#define AT(p) (*(pack *)(p))

/* Tuned for AMD's processors, gcc would load each of these four times, which costs half as long again. */
#if LANES == 4
#define KEEP_IN_REGISTERS(s, t) __asm__("" : "+x"(s), "+x"(t))
#else
#define KEEP_IN_REGISTERS(s, t) (void)0
#endif

typedef fs_pack pack;

static double total(pack v)
{
#if LANES == 4
    return (v[0] + v[2]) + (v[1] + v[3]);
#elif LANES == 2
    return v[0] + v[1];
#else
    return v;
#endif
}

double fs_dot(int n, const double *x, const double *y)
{
    pack packed = {0};
    double rest = 0;
    int i = 0;
    for (; i + LANES <= n; i += LANES) packed += LOAD(x + i) * LOAD(y + i);
    for (i = n - n % LANES; i < n; ++i) rest += x[i] * y[i];
    return total(packed) + rest;
}

void fs_gather(const double *x, int rows, int columns, int first, fs_pack *packs)
{
    if (x && first + LANES <= columns) {
        for (int i = 0; i < rows; ++i)
            for (int lane = 0; lane < LANES; ++lane) ((double *)(packs + i))[lane] = x[i + (first + lane) * rows];
        return;
    }
    for (int i = 0; i < rows; ++i) packs[i] = fs_SPREAD(0.0);
    for (int lane = 0; x && first + lane < columns; ++lane)
        for (int i = 0; i < rows; ++i) ((double *)(packs + i))[lane] = x[i + (first + lane) * rows];
}

void fs_scatter(const fs_pack *packs, int rows, int columns, int first, double *x)
{
    for (int lane = 0; x && lane < LANES && first + lane < columns; ++lane)
        for (int i = 0; i < rows; ++i) x[i + (first + lane) * rows] = ((const double *)(packs + i))[lane];
}

/* Four columns of a product. Each tile of C stays in registers for the whole sum. */
static void four_columns(int m, int k, double scale, const double *a, int lda, const double *b, int down, int across,
                         double *c0, int ldc)
{
    const double *b1 = b + across, *b2 = b1 + across, *b3 = b2 + across;
    double *c1 = c0 + ldc, *c2 = c1 + ldc, *c3 = c2 + ldc;
    int i = 0;
    for (; i + 2 * LANES <= m; i += 2 * LANES) {
        pack s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0}, t0 = {0}, t1 = {0}, t2 = {0}, t3 = {0};
        for (int p = 0; p < k; ++p) {
            pack s = LOAD(a + i + p * lda), t = LOAD(a + i + LANES + p * lda);
            KEEP_IN_REGISTERS(s, t);
            s0 += s * b[p * down], t0 += t * b[p * down];
            s1 += s * b1[p * down], t1 += t * b1[p * down];
            s2 += s * b2[p * down], t2 += t * b2[p * down];
            s3 += s * b3[p * down], t3 += t * b3[p * down];
        }
        AT(c0 + i) += scale * s0, AT(c0 + i + LANES) += scale * t0;
        AT(c1 + i) += scale * s1, AT(c1 + i + LANES) += scale * t1;
        AT(c2 + i) += scale * s2, AT(c2 + i + LANES) += scale * t2;
        AT(c3 + i) += scale * s3, AT(c3 + i + LANES) += scale * t3;
    }
    for (; i + LANES <= m; i += LANES) {
        pack s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
        for (int p = 0; p < k; ++p) {
            const pack s = LOAD(a + i + p * lda);
            s0 += s * b[p * down], s1 += s * b1[p * down], s2 += s * b2[p * down], s3 += s * b3[p * down];
        }
        AT(c0 + i) += scale * s0, AT(c1 + i) += scale * s1, AT(c2 + i) += scale * s2, AT(c3 + i) += scale * s3;
    }
    for (i = m - m % LANES; i < m; ++i) {
        double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
        for (int p = 0; p < k; ++p) {
            const double s = a[i + p * lda];
            s0 += s * b[p * down], s1 += s * b1[p * down], s2 += s * b2[p * down], s3 += s * b3[p * down];
        }
        c0[i] += scale * s0, c1[i] += scale * s1, c2[i] += scale * s2, c3[i] += scale * s3;
    }
}

static void one_column(int m, int k, double scale, const double *a, int lda, const double *b, int down, double *c)
{
    int i = 0;
    for (; i + 4 * LANES <= m; i += 4 * LANES) {
        pack s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
        for (int p = 0; p < k; ++p) {
            const double *column = a + i + p * lda, factor = b[p * down];
            s0 += LOAD(column) * factor, s1 += LOAD(column + LANES) * factor;
            s2 += LOAD(column + 2 * LANES) * factor, s3 += LOAD(column + 3 * LANES) * factor;
        }
        AT(c + i) += scale * s0, AT(c + i + LANES) += scale * s1;
        AT(c + i + 2 * LANES) += scale * s2, AT(c + i + 3 * LANES) += scale * s3;
    }
    for (; i + LANES <= m; i += LANES) {
        pack s = {0};
        for (int p = 0; p < k; ++p) s += LOAD(a + i + p * lda) * b[p * down];
        AT(c + i) += scale * s;
    }
    for (i = m - m % LANES; i < m; ++i) {
        double s = 0;
        for (int p = 0; p < k; ++p) s += a[i + p * lda] * b[p * down];
        c[i] += scale * s;
    }
}

void fs_multiply(int m, int n, int k, double scale, const double *a, int lda, const double *b, int b_down,
                 int b_across, double *c, int ldc)
{
    for (int j = 0; j + 4 <= n; j += 4)
        four_columns(m, k, scale, a, lda, b + j * b_across, b_down, b_across, c + j * ldc, ldc);
    for (int j = n - n % 4; j < n; ++j) one_column(m, k, scale, a, lda, b + j * b_across, b_down, c + j * ldc);
}

int fs_cholesky(int n, double *l, const double *least)
{
    for (int j = 0; j < n; j += 4) {
        double *c0 = l + j + j * n, *c1 = c0 + n, *c2 = c1 + n, *c3 = c2 + n;
        four_columns(n - j, j, -1, l + j, n, l + j, n, 1, c0, n);

        /* The 4 by 4 block as U D U', so that no square root waits for another. */
        const double d0 = c0[0], e0 = 1 / d0, u10 = c0[1] * e0, u20 = c0[2] * e0, u30 = c0[3] * e0;
        const double d1 = c1[1] - u10 * c0[1], e1 = 1 / d1, v21 = c1[2] - u10 * c0[2], v31 = c1[3] - u10 * c0[3];
        const double u21 = v21 * e1, u31 = v31 * e1;
        const double d2 = c2[2] - u20 * c0[2] - u21 * v21, v32 = c2[3] - u20 * c0[3] - u21 * v31, u32 = v32 / d2;
        const double d3 = c3[3] - u30 * c0[3] - u31 * v31 - u32 * v32;
        if (!(d0 > least[j] && d1 > least[j + 1] && d2 > least[j + 2] && d3 > least[j + 3])) return 0;
        const double r0 = sqrt(e0), r1 = sqrt(e1), r2 = sqrt(1 / d2), r3 = sqrt(1 / d3);
        c0[0] = r0, c0[1] *= r0, c0[2] *= r0, c0[3] *= r0;
        c1[1] = r1, c1[2] = v21 * r1, c1[3] = v31 * r1;
        c2[2] = r2, c2[3] = v32 * r2;
        c3[3] = r3;

        for (int i = 4; i < n - j; i += LANES) {
            const pack x0 = LOAD(c0 + i), x1 = LOAD(c1 + i) - u10 * x0, x2 = LOAD(c2 + i) - u20 * x0 - u21 * x1;
            const pack x3 = LOAD(c3 + i) - u30 * x0 - u31 * x1 - u32 * x2;
            AT(c0 + i) = x0 * r0, AT(c1 + i) = x1 * r1, AT(c2 + i) = x2 * r2, AT(c3 + i) = x3 * r3;
        }
    }
    return 1;
}

void fs_solve_lower(int n, const double *l, int first, double *x)
{
    for (int j = first - first % 4; j < n; j += 4) {
        const double *c0 = l + j * n, *c1 = c0 + n, *c2 = c1 + n, *c3 = c2 + n;
        const double x0 = x[j] * c0[j], x1 = (x[j + 1] - c0[j + 1] * x0) * c1[j + 1];
        const double x2 = (x[j + 2] - c0[j + 2] * x0 - c1[j + 2] * x1) * c2[j + 2];
        const double x3 = (x[j + 3] - c0[j + 3] * x0 - c1[j + 3] * x1 - c2[j + 3] * x2) * c3[j + 3];
        x[j] = x0, x[j + 1] = x1, x[j + 2] = x2, x[j + 3] = x3;
        for (int i = j + 4; i < n; i += LANES)
            AT(x + i) = LOAD(x + i) - LOAD(c0 + i) * x0 - LOAD(c1 + i) * x1 - LOAD(c2 + i) * x2 - LOAD(c3 + i) * x3;
    }
}

void fs_solve_upper(int n, const double *l, double *x)
{
    for (int j = n - 4; j >= 0; j -= 4) {
        const double *c0 = l + j * n, *c1 = c0 + n, *c2 = c1 + n, *c3 = c2 + n;
        pack s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
        for (int i = n - LANES; i >= j + 4; i -= LANES) {
            const pack known = LOAD(x + i);
            s0 += LOAD(c0 + i) * known, s1 += LOAD(c1 + i) * known;
            s2 += LOAD(c2 + i) * known, s3 += LOAD(c3 + i) * known;
        }
        const double x3 = (x[j + 3] - total(s3)) * c3[j + 3];
        const double x2 = (x[j + 2] - total(s2) - c2[j + 3] * x3) * c2[j + 2];
        const double x1 = (x[j + 1] - total(s1) - c1[j + 3] * x3 - c1[j + 2] * x2) * c1[j + 1];
        x[j] = (x[j] - total(s0) - c0[j + 3] * x3 - c0[j + 2] * x2 - c0[j + 1] * x1) * c0[j];
        x[j + 1] = x1, x[j + 2] = x2, x[j + 3] = x3;
    }
}
