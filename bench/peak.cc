// Prints one core's peak in GMAC/s, float32 and then int8, from instructions that touch no memory.
// Build it with -march=native.
#include <algorithm>
#include <chrono>
#include <cstdio>

#if defined(__AVX512VNNI__)
#define REGISTER(n) "%%zmm" #n
#define INTEGER "vpdpbusd "
constexpr int kLanes = 16;
#elif defined(__AVXVNNI__)
#define REGISTER(n) "%%ymm" #n
#define INTEGER "%{vex%} vpdpbusd "
constexpr int kLanes = 8;
#elif defined(__AVX2__)
#define REGISTER(n) "%%ymm" #n
#define INTEGER "vpmaddubsw "
constexpr int kLanes = 8;
#else
#error "the peak is measured on x86-64 only"
#endif

#define ONE(op, n) op REGISTER(14) "," REGISTER(15) "," REGISTER(n) ";"
#define FOUR(op, a, b, c, d) ONE(op, a) ONE(op, b) ONE(op, c) ONE(op, d)
#define TWELVE(op) FOUR(op, 0, 1, 2, 3) FOUR(op, 4, 5, 6, 7) FOUR(op, 8, 9, 10, 11)

template <class Body>
double bestRate(Body body, int macsPerLane) {
  constexpr long kRepeats = 5000000;
  double best = 0;
  for (int trial = 0; trial < 30; ++trial) {
    const auto began = std::chrono::steady_clock::now();
    __asm__ volatile("vzeroall" ::: "memory");
    for (long repeat = 0; repeat < kRepeats; ++repeat) body();
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - began;
    best = std::max(best, 12e-9 * kRepeats * kLanes * macsPerLane / seconds.count());
  }
  return best;
}

int main() {
  const double floats = bestRate([] { __asm__ volatile(TWELVE("vfmadd231ps ")::: "memory"); }, 1);
  const double bytes = bestRate([] { __asm__ volatile(TWELVE(INTEGER)::: "memory"); }, 4);
  std::printf("%.1f %.1f\n", floats, bytes);
}
