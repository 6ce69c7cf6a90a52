// The direct route: each beam's field at each scatterer, convolved with each receiver's SIR.
// SIRs are (bundle, slot, scatterer, width), and fields (scatterer, beam, length), for one batch.
#include "common.cuh"

__device__ inline offset sir_index(int scatterer, int slot, int slots) {
    return (offset(scatterer / BUNDLE) * slots + slot) * BUNDLE + scatterer % BUNDLE;
}

// When each field begins, and how long it lasts. A thread for each scatterer and beam.
extern "C" __global__ void __launch_bounds__(BUNDLE)
field_spans(const int* __restrict__ bounds, const int* __restrict__ firing, const double* __restrict__ delays,
            const int* __restrict__ firsts, const int* __restrict__ lengths, int slots, int length,
            int* __restrict__ begins, int* __restrict__ spans) {
    const int scatterer = blockIdx.x * BUNDLE + threadIdx.x, beam = blockIdx.y;
    int begin = 1 << 30, end = -(1 << 30);
    for (int row = bounds[beam]; row < bounds[beam + 1]; ++row) {
        const offset sir = sir_index(scatterer, firing[row], slots);
        const int start = firsts[sir] + int(delays[row]);
        begin = min(begin, start);
        end = max(end, start + lengths[sir] + TAPS);
    }
    begins[offset(scatterer) * gridDim.y + beam] = begin;
    spans[offset(scatterer) * gridDim.y + beam] = min(end - begin, length);
}

// The fields, scaled and emphasised. A block for each scatterer, beam and segment.
// Segments overlap by the one sample that the emphasis looks back.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT)
sum_fields(const int* __restrict__ bounds, const int* __restrict__ firing, const double* __restrict__ delays,
           const real* __restrict__ weights, const real* __restrict__ pieces, const real* __restrict__ sirs,
           const int* __restrict__ firsts, const int* __restrict__ lengths, int slots, int width,
           const real* __restrict__ amplitudes, double emphasis, const int* __restrict__ begins,
           const int* __restrict__ spans, int length, real* __restrict__ fields) {
    __shared__ real sums[SEGMENT];
    __shared__ Terms terms;
    const int scatterer = blockIdx.x, beam = blockIdx.y;
    const offset field = offset(scatterer) * gridDim.y + beam;
    const int low = int(blockIdx.z) * (SEGMENT - 1) - 1, high = min(low + SEGMENT, spans[field]);
    if (low + 1 >= high) return;  // the whole block does

    for (int n = first_owned(low); n < high; n += THREADS) sums[n - low] = 0;
    const int first = bounds[beam], begin = begins[field];
    add_terms(sums, low, high, bounds[beam + 1] - first, pieces, terms, [&](int i) {
        const offset sir = sir_index(scatterer, firing[first + i], slots);
        return Term{sirs + sir * width, lengths[sir], firsts[sir] - begin + delays[first + i], weights[first + i]};
    });
    __syncthreads();
    for (int n = first_owned(low + 1); n < high; n += THREADS)
        fields[field * length + n] = amplitudes[scatterer] * (sums[n - low] - real(emphasis) * sums[n - low - 1]);
}

// Add the echoes to `totals` (share, beam, receiver, time). A block for each trace, share and segment.
// Bundle b belongs to share b % shares, so few traces still fill a device. Its echoes are summed in shared
// memory and then added in float64, one bundle after the other, however the batches are cut.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT)
add_echoes(const real* __restrict__ fields, const int* __restrict__ begins, const int* __restrict__ spans,
           int beams, int length, const real* __restrict__ sirs, const int* __restrict__ firsts,
           const int* __restrict__ lengths, int slots, int width, const int* __restrict__ listening,
           int receivers, int bundles_before, int scatterers, int origin, int samples,
           double* __restrict__ totals) {
    __shared__ real sums[SEGMENT];
    const int beam = blockIdx.x / receivers, slot = listening[blockIdx.x % receivers];
    const int shares = gridDim.y, low = blockIdx.z * SEGMENT, high = min(low + SEGMENT, samples);
    double* total = totals + (offset(blockIdx.y) * gridDim.x + blockIdx.x) * samples;
    for (int n = first_owned(low); n < high; n += THREADS) sums[n - low] = 0;

    const int first_bundle = (int(blockIdx.y) + shares - bundles_before % shares) % shares;
    for (int first = first_bundle * BUNDLE; first < scatterers; first += shares * BUNDLE) {
        int touched = high, untouched = low;
        for (int scatterer = first; scatterer < min(first + BUNDLE, scatterers); ++scatterer) {
            const offset field = offset(scatterer) * beams + beam, sir = sir_index(scatterer, slot, slots);
            const int span = spans[field], taps = lengths[sir], start = begins[field] + firsts[sir] - origin;
            const int from = max(low, start), to = min(high, start + span + taps - 1);
            if (from >= to) continue;
            touched = min(touched, from), untouched = max(untouched, to);
            const real *wave = fields + field * length, *response = sirs + sir * width;
            for (int n = first_owned(from); n < to; n += THREADS) {
                real sum = 0;
                for (int j = max(0, n - start - span + 1); j < min(taps, n - start + 1); ++j)
                    sum += response[j] * wave[n - start - j];
                sums[n - low] += sum;
            }
        }
        for (int n = first_owned(touched); n < untouched; n += THREADS) {
            total[n] += sums[n - low];
            sums[n - low] = 0;
        }
    }
}
