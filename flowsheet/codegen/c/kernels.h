/* Dense algebra and the QP solver. Matrices are column-major; nothing allocates. */
#ifndef fs_KERNELS_H
#define fs_KERNELS_H

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Do not compile this code with -ffast-math or -ffinite-math-only: it relies on NaN and infinity."
#endif

/* Generated functions are long, and merging them only costs stack and time to compile. */
#ifdef __GNUC__
#define fs_APART __attribute__((noinline))
#else
#define fs_APART
#endif

/* A pack is as many doubles as the processor handles at once. */
#if defined(__GNUC__) && defined(__AVX__)
#define fs_LANES 4
#define fs_SPREAD(x) ((fs_pack){x, x, x, x})
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#define fs_LANES 2
#define fs_SPREAD(x) ((fs_pack){x, x})
#else
#define fs_LANES 1
#define fs_SPREAD(x) (x)
#endif

#if fs_LANES > 1
typedef double fs_pack __attribute__((vector_size(8 * fs_LANES), aligned(8), may_alias));
#else
typedef double fs_pack;
#endif

/* Columns first, first + 1, ... of x (rows by columns; null for zeros) into the lanes of `rows` packs, and back. */
void fs_gather(const double *x, int rows, int columns, int first, fs_pack *packs);
void fs_scatter(const fs_pack *packs, int rows, int columns, int first, double *x);

/* C (m by n) += scale * A (m by k) * B, where B(i, j) is b[i * b_down + j * b_across]. */
fs_APART void fs_multiply(int m, int n, int k, double scale, const double *a, int lda, const double *b, int b_down,
                          int b_across, double *c, int ldc);

double fs_dot(int n, const double *x, const double *y);

/* Overwrite the lower triangle of l (n by n, n a multiple of 4) with its Cholesky factor, whose diagonal is stored
 * as reciprocals. Returns 0, leaving l spoilt, unless each squared pivot exceeds its entry in least. */
int fs_cholesky(int n, double *l, const double *least);

/* x = inverse(L) x for that factor, where the entries of x before `first` are zero. */
void fs_solve_lower(int n, const double *l, int first, double *x);

/* x = inverse(L') x. */
void fs_solve_upper(int n, const double *l, double *x);

enum { fs_QP_SOLVED, fs_QP_ITERATION_LIMIT, fs_QP_INFEASIBLE, fs_QP_BAD_NUMBERS };

/* Minimise x'Hx / 2 + g'x + sum of penalty[i] * (violation of row i of lba <= Ax <= uba), with lbx <= x <= ubx.
 *
 * There are n variables and m rows. Only the lower triangle of H is read. Bounds may be infinite or equal, and an
 * infinite penalty makes a row hard. If H is singular to working precision, 1e-10 of its diagonal is added, or as
 * much more as it takes up to 1e-4; beyond that H counts as bad numbers.
 *
 * multipliers (n for the bounds, then m; positive at an upper limit) is the warm start, and is overwritten. Whatever
 * the status, x is finite, and it is within lbx and ubx unless those contradict each other or are not numbers.
 * report gets the number of iterations and the fraction of the diagonal that was added.
 * work holds p * (5 * p / 2 + 9) + 5 * (n + m) doubles, where p is n rounded up to a multiple of 4. */
int fs_qp(int n, int m, const double *h, const double *g, const double *a, const double *lbx, const double *ubx,
          const double *lba, const double *uba, const double *penalty, int max_iterations, double *x,
          double *multipliers, double *report, double *work);

#endif
