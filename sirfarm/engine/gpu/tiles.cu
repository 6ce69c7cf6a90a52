// The tiled routes: what lies between their matrix products.
#include "common.cuh"

struct alignas(2 * sizeof(real)) Complex {
    real re, im;
};

constexpr int PACKERS = 8;  // warps in a block that packs

// Both factors of the sum over scatterers. A block for each bundle of each matrix, and BUNDLE of its slots.
// `spectra` is (real or imaginary, matrix, slot, scatterer), where a matrix is one frequency of one tile.
// `left` is (matrix, slot, scatterer), times the amplitudes (tile, scatterer); `right` is its transpose without.
extern "C" __global__ void __launch_bounds__(BUNDLE * PACKERS)
pack_spectra(const real* __restrict__ spectra, const real* __restrict__ amplitudes, int tiles, int slots,
             int bundles, Complex* __restrict__ left, Complex* __restrict__ right) {
    __shared__ real turned[2][BUNDLE][BUNDLE + 1];
    const offset matrix = blockIdx.x / bundles, plane = offset(gridDim.x) * slots * BUNDLE;
    const int scatterers = bundles * BUNDLE, first = blockIdx.x % bundles * BUNDLE;
    const int first_slot = blockIdx.y * BUNDLE, filled = min(BUNDLE, slots - first_slot), x = threadIdx.x;
    const real amplitude = amplitudes[matrix % tiles * scatterers + first + x];
    for (int y = threadIdx.y; y < filled; y += PACKERS) {
        const offset at = (matrix * slots + first_slot + y) * scatterers + first + x;
        const real re = spectra[at], im = spectra[plane + at];
        left[at] = {amplitude * re, amplitude * im};
        turned[0][y][x] = re, turned[1][y][x] = im;
    }
    __syncthreads();
    if (x < filled)
        for (int y = threadIdx.y; y < BUNDLE; y += PACKERS)
            right[(matrix * scatterers + first + y) * slots + first_slot + x] = {turned[0][x][y], turned[1][x][y]};
}

// What each skeleton element hears of each beam: `fields` (tile, slot, beam, length), from time `begins`
// (tile, beam). `halves` (tile, sender, slot, period) is what it hears of each sender, from `fired` (tile,
// sender). A block for each tile and slot, beam and segment.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT)
steer_halves(const int* __restrict__ bounds, const int* __restrict__ firing,
             const double* __restrict__ delays, const real* __restrict__ weights,
             const real* __restrict__ pieces, const real* __restrict__ halves, int senders, int slots,
             int period, const double* __restrict__ fired, const double* __restrict__ begins, int length,
             real* __restrict__ fields) {
    __shared__ real sums[SEGMENT];
    __shared__ Terms terms;
    const offset tile = blockIdx.x / slots;
    const int slot = blockIdx.x % slots, beam = blockIdx.y, first = bounds[beam];
    const int low = blockIdx.z * SEGMENT, high = min(low + SEGMENT, length);
    const double begin = begins[tile * gridDim.y + beam];
    for (int n = first_owned(low); n < high; n += THREADS) sums[n - low] = 0;
    add_terms(sums, low, high, bounds[beam + 1] - first, pieces, terms, [&](int i) {
        const offset sender = tile * senders + firing[first + i];
        return Term{halves + (sender * slots + slot) * period, period, delays[first + i] + fired[sender] - begin,
                    weights[first + i]};
    });
    real* field = fields + (offset(blockIdx.x) * gridDim.y + beam) * length;
    for (int n = first_owned(low); n < high; n += THREADS) field[n] = sums[n - low];
}

// Add a batch of tiles to `traces` (trace, samples), in their order. A block for each trace and segment.
// Tile t has its rows (receiver, beam, lengths[t]) at places[t], counted from that of the batch's first.
// They begin at begins[t, beam] + heard[t, receiver]. `owners` gives each trace's beam and receiver.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT)
add_tiles(const real* __restrict__ rows, const offset* __restrict__ places, const int* __restrict__ lengths,
          int tiles, const double* __restrict__ begins, int beams, const double* __restrict__ heard,
          int receivers, const int* __restrict__ owners, const real* __restrict__ pieces, int samples,
          real* __restrict__ traces) {
    __shared__ real sums[SEGMENT];
    __shared__ Terms terms;
    const int beam = owners[2 * blockIdx.x], receiver = owners[2 * blockIdx.x + 1];
    const int low = blockIdx.y * SEGMENT, high = min(low + SEGMENT, samples);
    real* trace = traces + offset(blockIdx.x) * samples;
    for (int n = first_owned(low); n < high; n += THREADS) sums[n - low] = trace[n];
    add_terms(sums, low, high, tiles, pieces, terms, [&](offset tile) {
        const real* row = rows + places[tile] - places[0] + (offset(receiver) * beams + beam) * lengths[tile];
        return Term{row, lengths[tile], begins[tile * beams + beam] + heard[tile * receivers + receiver], real(1)};
    });
    for (int n = first_owned(low); n < high; n += THREADS) trace[n] = sums[n - low];
}
