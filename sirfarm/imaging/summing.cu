// The delay-and-sum on a GPU. A thread owns a pixel, and sums in a fixed order with no atomics.
// Pixels are (xyz, pixel), in whole blocks that lie together, so a warp reads neighbouring coefficients.

typedef long long offset;

constexpr int BLOCK = 256;  // as in plan.py
constexpr int ROUND = 8;    // as in gpu.py: the transmit legs that share the work on a receive leg
constexpr int STAGE = 64;   // the receive legs that a block holds in shared memory
constexpr int TERMS = 7;

// LEG of legs.py.
struct Leg {
    float origin[3], frame[3][3], half[2], ring, start, depth, waist[2], slope[2], least, share, flat, taper[TERMS];
};
constexpr int WORDS = sizeof(Leg) / sizeof(float);

struct alignas(8) Complex {
    float x, y;
};

struct Point {
    float x, y, z;
};

struct Reach {
    float path, weight;
};

__device__ inline Point own_pixel(const float* pixels, offset pixel, offset count) {
    return {pixels[pixel], pixels[count + pixel], pixels[2 * count + pixel]};
}

// The whole block copies legs to shared memory.
__device__ inline void stage(Leg* staged, const float* legs, int first, int count) {
    __syncthreads();  // until the legs before these are done with
    for (int word = threadIdx.x; word < count * WORDS; word += BLOCK)
        reinterpret_cast<float*>(staged)[word] = legs[offset(first) * WORDS + word];
    __syncthreads();  // until these are all there
}

__device__ inline float step(float x) { return fminf(fmaxf(x * 1e12f, 0.0f), 1.0f); }

__device__ inline float along(const Leg& leg, int row, Point p) {
    return fmaf(p.x, leg.frame[row][0], fmaf(p.y, leg.frame[row][1], p.z * leg.frame[row][2]));
}

__device__ inline float squared_offset(const Leg& leg, int row, Point p) {
    const float beyond = fmaxf(fabsf(along(leg, row, p)) - leg.half[row], 0.0f);
    return beyond * beyond;
}

__device__ inline float window(const Leg& leg, int row, float squared, float ahead) {
    const float width = ahead * leg.slope[row];
    const float place = sqrtf(squared / fmaf(width, width, leg.waist[row] * leg.waist[row]));
    if (place >= 1) return 0;
    const float way = fmaxf(place - leg.flat, 0.0f) / (1 - leg.flat);
    float value = leg.taper[0];
#pragma unroll
    for (int term = 1; term < TERMS; ++term) value = fmaf(value, way * way, leg.taper[term]);
    return fmaxf(value, 0.0f);
}

// The formula of legs.py.
__device__ inline Reach follow(const Leg& leg, Point pixel) {
    const Point p = {pixel.x - leg.origin[0], pixel.y - leg.origin[1], pixel.z - leg.origin[2]};
    const float ahead = along(leg, 2, p);
    const float across = squared_offset(leg, 0, p) + leg.ring * leg.ring, up = squared_offset(leg, 1, p);
    float weight = window(leg, 0, across, ahead);
    if (leg.waist[1] < 1e3f) weight *= window(leg, 1, up, ahead);
    weight = (weight + leg.least) * leg.share;
    if (leg.depth < 1e-8f) weight *= step(ahead);
    const float stretch = sqrtf(1 + (across + up) / fmaf(ahead, ahead, leg.depth * leg.depth));
    return {fmaf(ahead, stretch, leg.start), weight};
}

// length * exp(2 pi i * turns), from Taylor's series of half the angle.
__device__ inline Complex phasor(float turns, float length) {
    const float x = (turns - floorf(turns + 0.5f)) * 3.14159265f, q = x * x;
    const float sine = x * (1 + q * (-1.0f / 6 + q * (1.0f / 120 + q * (-1.0f / 5040 + q * (1.0f / 362880)))));
    const float cosine =
        1 + q * (-0.5f + q * (1.0f / 24 + q * (-1.0f / 720 + q * (1.0f / 40320 + q * (-1.0f / 3628800)))));
    return {(cosine * cosine - sine * sine) * length, 2 * sine * cosine * length};
}

__device__ inline void add_product(Complex& sum, Complex a, Complex b) {
    sum = {fmaf(a.x, b.x, fmaf(-a.y, b.y, sum.x)), fmaf(a.x, b.y, fmaf(a.y, b.x, sum.y))};
}

// Twice the quadratic B-spline. A trace begins and ends with three zeros, which stand for all other times.
__device__ inline Complex spline(const Complex* __restrict__ trace, int stride, float place) {
    const float whole = floorf(place), part = place - whole;
    const Complex* taps = trace + int(fminf(fmaxf(whole, 0.0f), float(stride - 3)));
    const Complex a = taps[0], b = taps[1], c = taps[2];
    const float early = (1 - part) * (1 - part), late = part * part, middle = 2 - early - late;
    return {fmaf(a.x, early, fmaf(c.x, late, b.x * middle)), fmaf(a.y, early, fmaf(c.y, late, b.y * middle))};
}

// The sums (2, pixel) of some legs' weights and weighted paths.
extern "C" __global__ void __launch_bounds__(BLOCK)
weigh_legs(const float* __restrict__ legs, int count, const float* __restrict__ pixels, float* __restrict__ sums) {
    __shared__ Leg staged[STAGE];
    const offset pixel = offset(blockIdx.x) * BLOCK + threadIdx.x, size = offset(gridDim.x) * BLOCK;
    const Point point = own_pixel(pixels, pixel, size);
    float weights = 0, paths = 0;
    for (int first = 0; first < count; first += STAGE) {
        const int filled = min(STAGE, count - first);
        stage(staged, legs, first, filled);
        for (int j = 0; j < filled; ++j) {
            const Reach reach = follow(staged[j], point);
            weights += reach.weight, paths = fmaf(reach.weight, reach.path, paths);
        }
    }
    sums[pixel] = weights, sums[size + pixel] = paths;
}

// Add `count` transmit legs, from `begin` on, to images (frame, 2, pixel). A block for each frame and
// block of pixels. Traces are (frame, room, receiver, stride). `scales` is that of `add_legs` in summing.py.
// Legs join the image one after the other, so it does not matter how many come in a launch.
extern "C" __global__ void __launch_bounds__(BLOCK, 2)
add_legs(const Complex* __restrict__ traces, int room, int stride, const float* __restrict__ transmit_legs,
         int begin, int count, int folded, const float* __restrict__ receive_legs, int receivers,
         const float* __restrict__ pixels, const float* __restrict__ scales, float* __restrict__ images) {
    __shared__ Leg senders[ROUND], staged[STAGE];
    const offset pixel = offset(blockIdx.x) * BLOCK + threadIdx.x, size = offset(gridDim.x) * BLOCK;
    const offset frame = blockIdx.y, record = offset(receivers) * stride;
    const Point point = own_pixel(pixels, pixel, size);
    const float rate = scales[0], carrier = scales[1];
    float* const own = images + 2 * frame * size + pixel;
    Complex total = {own[0], own[size]};

    for (int done = 0; done < count; done += ROUND) {
        const int legs = min(ROUND, count - done), lowest = folded ? begin + done : 0;
        stage(senders, transmit_legs, begin + done, legs);
        float places[ROUND];
        Complex sums[ROUND];
        unsigned reached = 0;  // a bit for each leg
#pragma unroll
        for (int k = 0; k < ROUND; ++k) {
            const Reach sent = k < legs ? follow(senders[k], point) : Reach{0, 0};
            places[k] = fmaf(sent.path, rate, scales[2]), sums[k] = {0, 0};
            reached |= unsigned(sent.weight > 0) << k;
        }
        for (int first = lowest; first < receivers; first += STAGE) {
            const int filled = min(STAGE, receivers - first);
            stage(staged, receive_legs, first, filled);
            for (int j = 0; reached && j < filled; ++j) {
                const Reach heard = follow(staged[j], point);
                if (!(heard.weight > 0)) continue;
                const Complex turn = phasor(heard.path * carrier, heard.weight);
                const Complex* trace = traces + (frame * room + done) * record + offset(first + j) * stride;
                // A folded leg takes only the receivers from its own on.
                const unsigned wanted = folded ? reached & ((2u << min(first + j - lowest, ROUND)) - 1) : reached;
#pragma unroll
                for (int k = 0; k < ROUND; ++k)
                    if (wanted >> k & 1)
                        add_product(sums[k], spline(trace + k * record, stride, fmaf(heard.path, rate, places[k])), turn);
            }
        }
#pragma unroll
        for (int k = 0; k < ROUND; ++k) {
            if (!(reached >> k & 1)) continue;
            const Reach sent = follow(senders[k], point);  // again, which is cheaper than registers to keep it
            add_product(total, sums[k], phasor(fmaf(sent.path, carrier, scales[3]), 0.5f * sent.weight));
        }
    }
    own[0] = total.x, own[size] = total.y;
}
