#include "log2_planes.h"

#include <algorithm>
#include <cmath>
#include <cstring>

namespace diffquant {
namespace {

// Read from the exponent of a float, because a logarithm is several times slower.
int exponentOf(float value, const Log2Planes& job) {
  const auto ratio = static_cast<float>(std::fabs(value - job.shift) / job.scale * 1.4142135623730951);
  int32_t bits = 0;
  std::memcpy(&bits, &ratio, sizeof bits);
  return std::clamp(127 - (bits >> 23 & 0xff), 0, job.largestExponent);
}

}  // namespace

Size log2Planes(const Log2Planes& job) {
  Size used = 0;
  for (Size at = 0; at < job.count; ++at) {
    const int exponent = exponentOf(job.input[at], job);
    const Size plane = exponent / kPlaneExponents;
    for (; used <= plane && used < job.planes; ++used) std::fill_n(job.out + used * job.count, job.count, 0.0f);
    const auto power = static_cast<float>(1 << (kPlaneExponents - 1 - exponent % kPlaneExponents));
    if (plane < used) job.out[plane * job.count + at] = job.input[at] < job.shift ? -power : power;
  }
  // The last term carries a NaN or an infinity on to the output.
  for (Size at = 0; at < job.count; ++at) job.out[used * job.count + at] = 1 + job.input[at] * 0;
  return used;
}

}  // namespace diffquant
