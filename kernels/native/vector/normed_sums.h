// Sums each sample's tokens after a layer norm, without writing them out. It is all that a lazy gate reads.
#pragma once

#include "stage.h"

namespace diffquant {
namespace {

NOINLINE void sumNormedRows(const NormedSums job, Size sample) {
  float* sums = job.out + sample * job.channels;
  std::memset(sums, 0, job.channels * sizeof(float));
  for (Size first = 0; first < job.tokens; first += kRowsAtOnce) {
    const Size rows = smaller(kRowsAtOnce, job.tokens - first);
    const float* x = job.input + (sample * job.tokens + first) * job.channels;
    Floats means[kRowsAtOnce], inverses[kRowsAtOnce];
    for (Size r = 0; r < rows; ++r)
      layerMoments(x + r * job.channels, job.channels, job.epsilon, means[r], inverses[r]);
    forLanes(job.channels, [&](Size at, Size lanes) LAMBDA_INLINE {
      Floats sum = load(sums + at, lanes);
      for (Size r = 0; r < rows; ++r) sum = fma(load(x + r * job.channels + at, lanes) - means[r], inverses[r], sum);
      store(sums + at, sum, lanes);
    });
  }
}

inline void normedSums(const NormedSums& job, Workers& workers) {
  parallelFor(workers, job.batch, job.batch * job.tokens * job.channels,
              [&](Size sample, int) { sumNormedRows(job, sample); });
}

}  // namespace
}  // namespace diffquant
