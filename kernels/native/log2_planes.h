#pragma once

#include "jobs.h"

namespace diffquant {

// A byte holds ±2^0 to ±2^6, so each run of seven exponents is a plane with a product of its own.
constexpr int kPlaneExponents = 7;

// Rounds to shift ± scale * 2^-k, and writes each value as a signed power of two in the plane of its k.
struct Log2Planes {
  Size count, planes;  // an exponent beyond the planes counts as zero
  int largestExponent;
  double scale, shift;
  const float* input;
  float* out;  // [planes + 1][count]
};

// Returns how many planes it took. A plane of ones follows them, for the shift.
Size log2Planes(const Log2Planes& job);

}  // namespace diffquant
