// Enough of CUDA to run a .cu file on the CPU. Each thread of a block is a fibre, which runs until a barrier.
#include <algorithm>
#include <cmath>
#include <csetjmp>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <ucontext.h>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("shared_memory")))
using std::floor, std::max, std::min, std::sqrt;

struct Index {
    unsigned x, y, z;
};
static Index threadIdx, blockIdx, blockDim, gridDim;
extern char __start_shared_memory[] __attribute__((weak, visibility("hidden")));
extern char __stop_shared_memory[] __attribute__((weak, visibility("hidden")));

namespace shim {
constexpr int FINISHED = -1, STACK = 1 << 16;
struct Fibre {
    jmp_buf place;
    int barrier;  // the line that it waits at
};
static Fibre fibres[1024], *current;
static jmp_buf scheduler;
static int started;
static std::function<void()> kernel;

__attribute__((noinline)) static void pause(int barrier) {
    current->barrier = barrier;
    if (!_setjmp(current->place)) _longjmp(scheduler, 1);
}

static void live() {
    for (;; kernel()) pause(FINISHED);
}

// swapcontext makes a system call, so contexts only start the fibres, and jumps switch between them.
__attribute__((noinline)) static void start(Fibre& fibre) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = new char[STACK], context.uc_stack.ss_size = STACK;
    makecontext(&context, live, 0);
    current = &fibre;
    if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void resume(Fibre& fibre) {
    current = &fibre;
    if (!_setjmp(scheduler)) _longjmp(fibre.place, 1);
}

// False if the threads of a block did not all come to the same barrier.
static bool run(bool backward) {
    const unsigned threads = blockDim.x * blockDim.y * blockDim.z;
    const size_t blocks = size_t(gridDim.x) * gridDim.y * gridDim.z;
    while (started < int(threads)) start(fibres[started++]);
    for (size_t turn = 0; turn < blocks; ++turn) {
        const size_t b = backward ? blocks - 1 - turn : turn;
        blockIdx = {unsigned(b % gridDim.x), unsigned(b / gridDim.x % gridDim.y), unsigned(b / gridDim.x / gridDim.y)};
        std::fill(__start_shared_memory, __stop_shared_memory, char(0xFF));  // NaN, or -1
        do {
            for (unsigned step = 0; step < threads; ++step) {
                const unsigned t = backward ? threads - 1 - step : step;
                threadIdx = {t % blockDim.x, t / blockDim.x % blockDim.y, t / blockDim.x / blockDim.y};
                resume(fibres[t]);
            }
            for (unsigned t = 1; t < threads; ++t)
                if (fibres[t].barrier != fibres[0].barrier) return started = 0, false;
        } while (fibres[0].barrier != FINISHED);
    }
    return true;
}

// As NumPy writes it, after a star for a pointer. A structure counts as a complex number.
template <class T>
std::string type_name() {
    if constexpr (std::is_pointer_v<T>) return "*" + type_name<std::remove_cv_t<std::remove_pointer_t<T>>>();
    const char* kind = std::is_class_v<T> ? "c" : std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u";
    return kind + std::to_string(sizeof(T));
}

template <class... T>
const char* signature(void (*)(T...)) {
    static std::string text = ((type_name<T>() + " ") + ...);
    return text.c_str();
}

template <class... T, size_t... I>
void call(void (*function)(T...), void** arguments, std::index_sequence<I...>) {
    function(*static_cast<T*>(arguments[I])...);
}

template <class... T>
bool launch(void (*function)(T...), const Index* sizes, void** arguments, bool backward) {
    gridDim = sizes[0], blockDim = sizes[1];
    kernel = [=] { call(function, arguments, std::index_sequence_for<T...>()); };
    return run(backward);
}
}  // namespace shim

#define __syncthreads() shim::pause(__LINE__)
#define EXPORT(name)                                                                 \
    extern "C" const char* signature_##name() { return shim::signature(name); }      \
    extern "C" int launch_##name(const Index* sizes, void** arguments, int backward) { \
        return shim::launch(name, sizes, arguments, backward);                       \
    }
