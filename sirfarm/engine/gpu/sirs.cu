// Basis SIRs. A block is a warp and makes one row: one element's SIRs at a bundle of scatterers.
// Its threads walk the same nodes together, and each sums into its own column of shared memory.
#include "common.cuh"

constexpr int WINDOW = 64;  // time samples in shared memory; a longer SIR takes several turns
constexpr int NODE = 8;     // numbers for each: position about the centroid, its square, normal, weight

// A scatterer as its element sees it. Its time is `whole + fraction` samples after the row's origin.
struct View {
    real x, y, z, distance, fraction, per_metre;
    int whole;
    bool soft;
};

// Only the distance from the centroid needs float64. Each node's is found as a small excess over it.
__device__ inline View view_of(const double* bundle, const double* frame, double origin, double per_metre,
                               int soft) {
    const double dx = bundle[threadIdx.x] - frame[0];
    const double dy = bundle[BUNDLE + threadIdx.x] - frame[1];
    const double dz = bundle[2 * BUNDLE + threadIdx.x] - frame[2];
    const double distance = sqrt(dx * dx + dy * dy + dz * dz);
    const double time = distance * per_metre - origin, whole = floor(time);
    return {real(dx * frame[3] + dy * frame[4] + dz * frame[5]),
            real(dx * frame[6] + dy * frame[7] + dz * frame[8]),
            real(dx * frame[9] + dy * frame[10] + dz * frame[11]),
            real(distance), real(time - whole), real(per_metre), int(whole), soft != 0};
}

// Call visit(delay, weight) for each node. `ranges` is (part, first node or the one after the last).
template <class Visit>
__device__ inline void each_node(const View& view, const real* nodes, const int* ranges, int parts,
                                 Visit visit) {
    for (int part = 0; part < parts; ++part)
        for (int index = ranges[2 * part]; index < ranges[2 * part + 1]; ++index) {
            const real* node = nodes + offset(index) * NODE;
            const real x = view.x - node[0], y = view.y - node[1], z = view.z - node[2];
            const real square = x * x + y * y + z * z, distance = sqrt(square);
            const real height = view.soft ? max(x * node[4] + y * node[5] + z * node[6], real(0)) : distance;
            const real excess = node[3] - 2 * (view.x * node[0] + view.y * node[1] + view.z * node[2]);
            const real delay = view.fraction + excess * view.per_metre / (distance + view.distance);
            visit(delay, height * node[7] / square);
        }
}

// Fill this thread's column with the WINDOW samples of its SIR that begin `start` after `view.whole`.
template <int STRIDE>
__device__ inline void fill_window(real* column, int start, const View& view, const real* nodes,
                                   const int* ranges, int parts, const real* pieces) {
    for (int n = 0; n < WINDOW; ++n) column[n * STRIDE] = 0;
    each_node(view, nodes, ranges, parts, [&](real delay, real weight) {
        const real sample = floor(delay);
        const int place = int(sample) - start;
#pragma unroll
        for (int tap = 0; tap < TAPS; ++tap)
            if (place + tap >= 0 && place + tap < WINDOW)
                column[(place + tap) * STRIDE] += weight * spline_tap(pieces, tap, delay - sample);
    });
}

// Pack the scatterers into bundles: `points` (bundle, xyz, scatterer) and `strengths` (bundle, scatterer).
// A bundle has `counts` of them from `firsts` on in their `order`. Silent copies fill it up.
extern "C" __global__ void __launch_bounds__(BUNDLE)
pack_bundles(const double* __restrict__ positions, const real* __restrict__ amplitudes, int mirrored,
             const int* __restrict__ order, const int* __restrict__ firsts, const int* __restrict__ counts,
             double* __restrict__ points, real* __restrict__ strengths) {
    const offset bundle = blockIdx.x;
    const int me = threadIdx.x;
    const bool silent = me >= counts[bundle];
    const offset scatterer = order[firsts[bundle] + (silent ? 0 : me)];
    const double y = positions[3 * scatterer + 1];
    points[3 * bundle * BUNDLE + me] = positions[3 * scatterer];
    points[(3 * bundle + 1) * BUNDLE + me] = mirrored && y < 0 ? -y : y;
    points[(3 * bundle + 2) * BUNDLE + me] = positions[3 * scatterer + 2];
    strengths[bundle * BUNDLE + me] = silent ? real(0) : amplitudes[scatterer];
}

// For the tiled routes: `sirs` is (time, row, scatterer), for `width` samples from each row's origin.
// Rows are (tile, slot, bundle). `elements` and `origins` are (tile, slot), and `runs` is (tile, bundle).
// `ranges` is (tile, run, slot, part, 2), with `rules` runs.
extern "C" __global__ void __launch_bounds__(BUNDLE)
window_sirs(const double* __restrict__ points, const double* __restrict__ frames,
            const real* __restrict__ nodes, const real* __restrict__ pieces, double per_metre, int soft,
            const int* __restrict__ runs, const int* __restrict__ elements, const double* __restrict__ origins,
            const int* __restrict__ ranges, int rules, int slots, int parts, int bundles, int width,
            real* __restrict__ sirs) {
    __shared__ real window[WINDOW * BUNDLE];
    const offset row = blockIdx.x, columns = offset(gridDim.x) * BUNDLE;
    const int member = blockIdx.x / bundles, tile = member / slots, bundle = tile * bundles + blockIdx.x % bundles;
    const int* own = ranges + ((offset(tile) * rules + runs[bundle]) * slots + member % slots) * parts * 2;
    const View view = view_of(points + offset(bundle) * 3 * BUNDLE, frames + 12 * elements[member],
                              origins[member], per_metre, soft);
    real* column = window + threadIdx.x;
    for (int done = 0; done < width; done += WINDOW) {
        fill_window<BUNDLE>(column, done - view.whole, view, nodes, own, parts, pieces);
        for (int n = 0; n < min(WINDOW, width - done); ++n)
            sirs[(done + n) * columns + row * BUNDLE + threadIdx.x] = column[n * BUNDLE];
    }
}

// For the direct route: `sirs` is (row, scatterer, width). Each begins at time `firsts` and has `lengths`.
extern "C" __global__ void __launch_bounds__(BUNDLE)
trimmed_sirs(const double* __restrict__ points, const double* __restrict__ frames,
             const real* __restrict__ nodes, const real* __restrict__ pieces, double per_metre, int soft,
             const int* __restrict__ bundles, const int* __restrict__ elements,
             const int* __restrict__ ranges, int parts, int width, real* __restrict__ sirs,
             int* __restrict__ firsts, int* __restrict__ lengths) {
    constexpr int STRIDE = BUNDLE + 1;  // so that a column too spreads over all the banks
    __shared__ real window[WINDOW * STRIDE];
    __shared__ int sizes[BUNDLE];
    const offset row = blockIdx.x;
    const int me = threadIdx.x;
    const int* own = ranges + row * parts * 2;
    const View view = view_of(points + offset(bundles[row]) * 3 * BUNDLE, frames + 12 * elements[row], 0.0,
                              per_metre, soft);

    // The delays are computed again below, and may round another way: hence the slack at both ends.
    const real slack = real(0.01);
    int earliest = 1 << 30, latest = -(1 << 30);
    each_node(view, nodes, own, parts, [&](real delay, real) {
        earliest = min(earliest, int(floor(delay - slack)));
        latest = max(latest, int(floor(delay + slack)));
    });
    if (latest < earliest) earliest = 0, latest = -TAPS;  // the element does not see this bundle
    firsts[row * BUNDLE + me] = view.whole + earliest;
    lengths[row * BUNDLE + me] = sizes[me] = min(latest - earliest + TAPS, width);
    __syncthreads();

    int longest = 0;
    for (int scatterer = 0; scatterer < BUNDLE; ++scatterer) longest = max(longest, sizes[scatterer]);
    for (int done = 0; done < longest; done += WINDOW) {
        if (done) __syncthreads();
        fill_window<STRIDE>(window + me, earliest + done, view, nodes, own, parts, pieces);
        __syncthreads();
        for (int scatterer = 0; scatterer < BUNDLE; ++scatterer)
            for (int n = me; n < min(WINDOW, sizes[scatterer] - done); n += BUNDLE)
                sirs[(row * BUNDLE + scatterer) * width + done + n] = window[n * STRIDE + scatterer];
    }
}
