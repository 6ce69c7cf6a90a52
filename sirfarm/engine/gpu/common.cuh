// What the kernels share. No kernel uses an atomic: each value has one owner, who sums in a fixed order.
#pragma once

#ifndef REAL
#define REAL float
#endif
typedef REAL real;
typedef long long offset;

constexpr int TAPS = 8;
constexpr int POWERS = sizeof(real) == 4 ? 6 : 8;
constexpr int BUNDLE = 32;    // scatterers that share their quadrature rules: one warp
constexpr int THREADS = 64;   // in a block that sums along time
constexpr int SEGMENT = 512;  // the time samples that such a block holds in shared memory
constexpr int RESIDENT = 12;  // such blocks to a multiprocessor; asked for more, the compiler spills registers

// One tap of the B-spline, for an impulse that lies a fraction past a sample. `pieces` is (power, tap).
__device__ inline real spline_tap(const real* pieces, int tap, real fraction) {
    real value = pieces[tap];
#pragma unroll
    for (int power = 1; power < POWERS; ++power) value = value * fraction + pieces[power * TAPS + tap];
    return value;
}

// A thread owns every THREADS-th time sample, so sums need no barrier. This is its first from `time` on.
__device__ inline int first_owned(int time) { return time + ((int(threadIdx.x) - time) & (THREADS - 1)); }

// A row of samples, to be scaled and delayed by a time that need not be whole.
struct Term {
    const real* row;
    int length;
    double time;
    real weight;
};

// As many terms as a block has threads, each prepared by one of them for all.
struct Terms {
    const real* rows[THREADS];
    int starts[THREADS], lengths[THREADS];
    real taps[TAPS][THREADS];
};

// Add terms 0 to count - 1, in that order, to `sums`, which holds the times from `low` up to `high`.
template <class TermOf>
__device__ inline void add_terms(real* sums, int low, int high, int count, const real* pieces, Terms& terms,
                                 TermOf term_of) {
    const int me = threadIdx.x;
    for (int first = 0; first < count; first += THREADS) {
        if (first) __syncthreads();  // until all are done with the last terms
        if (first + me < count) {
            const Term term = term_of(first + me);
            const double whole = floor(term.time);
            terms.rows[me] = term.row;
            terms.starts[me] = int(whole);
            terms.lengths[me] = term.length;
            for (int tap = 0; tap < TAPS; ++tap)
                terms.taps[tap][me] = term.weight * spline_tap(pieces, tap, real(term.time - whole));
        }
        __syncthreads();  // until all the terms are there
        for (int i = 0; i < min(THREADS, count - first); ++i) {
            const int start = terms.starts[i], length = terms.lengths[i];
            const int end = min(high, start + length + TAPS - 1);
            for (int n = first_owned(max(low, start)); n < end; n += THREADS) {
                real sum = 0;
#pragma unroll
                for (int tap = 0; tap < TAPS; ++tap) {
                    const int at = n - start - tap;
                    if (at >= 0 && at < length) sum += terms.taps[tap][i] * terms.rows[i][at];
                }
                sums[n - low] += sum;
            }
        }
    }
}
