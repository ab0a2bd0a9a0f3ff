// What float and integer attention share. Lanes hold queries, so a block's scores are [key][64 queries].
#pragma once

#include "../workers.h"
#include "functions.h"
#include "tile.h"

namespace diffquant {
namespace {

// Stands for minus infinity, which would make NaN of a difference.
constexpr float kHiddenScore = -3e38f;

// Where one head of one sample starts in each array.
struct Head {
  const float *q, *k, *v;
  float* out;
  const float *bias, *mask;

  static Head at(const Attention& job, Size index) {
    const Size sample = index / job.heads, head = index % job.heads, column = head * job.headSize;
    const auto start = [&](Rows rows, Size tokens) { return rows.data + sample * tokens * rows.stride + column; };
    const ScoreBias& bias = job.bias;
    return {start(job.q, job.queries),
            start(job.k, job.keys),
            start(job.v, job.keys),
            job.out + sample * job.queries * job.heads * job.headSize + column,
            bias.data ? bias.data + sample * bias.sampleStride + head * bias.headStride : nullptr,
            job.mask ? job.mask + sample * job.keys : nullptr};
  }

  bool hides(Size key) const { return mask && mask[key] == 0; }
};

struct Span {
  Size first, count;
};

inline bool adjustsScores(const Attention& job) { return job.causal || job.bias.data || job.mask; }

// Adds the bias to scores in base 2, and hides padding and later keys. `scratch` is as large as the scores.
inline void adjustScores(const Attention& job, const Head& head, Span queries, Span keys, float* scores,
                         float* scratch) {
  if (head.bias) {
    std::memset(scratch, 0, keys.count * kBlockColumns * sizeof(float));
    transpose(head.bias + queries.first * job.bias.queryStride + keys.first, job.bias.queryStride, scratch,
              kBlockColumns, queries.count, keys.count);
  }
  for (Size key = 0; key < keys.count; ++key) {
    for (Size lane = 0; lane < queries.count; lane += kLanes) {
      const Size at = key * kBlockColumns + lane;
      Floats score = load(scores + at);
      if (head.bias) score = max(splat(kHiddenScore), fma(load(scratch + at), splat(kLog2e), score));
      if (job.causal) score = firstLanesOr(splat(kHiddenScore), keys.first + key - queries.first - lane, score);
      store(scores + at, head.hides(keys.first + key) ? splat(kHiddenScore) : score);
    }
  }
}

// Calls body(head, queries, thread) for blocks of up to 64 queries, a head's one after another.
template <class Body>
void forQueryBlocks(const Attention& job, Workers& workers, const Body& body) {
  // Narrower blocks are slower, but better than idle threads.
  const bool scarce = job.batch * job.heads * divideUp(job.queries, kBlockColumns) < workers.count();
  const Size width = scarce ? kBlockColumns / 2 : kBlockColumns;
  const Size blocks = divideUp(job.queries, width), tasks = job.batch * job.heads * blocks;
  parallelFor(workers, tasks, tasks * job.keys * job.headSize * 8, [&](Size task, int thread) {
    const Size first = task % blocks * width;
    body(task / blocks, Span{first, smaller(width, job.queries - first)}, thread);
  });
}

}  // namespace
}  // namespace diffquant
