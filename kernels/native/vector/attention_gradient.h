// Goes back through attention, a head at a time. The scores are computed again for a few queries at once, so memory
// grows with the number of tokens and not its square.
#pragma once

#include "../training_jobs.h"
#include "elementwise.h"
#include "float_product.h"

namespace diffquant {
namespace {

struct Strided {
  const float* data;
  Size rowStride, stepStride;
};

// out[rows][columns] = a[rows][depth] times packed panels, or that added to what `out` holds.
NOINLINE void multiplySmall(Strided a, const float* panels, Size rows, Size columns, Size depth, float* out,
                            Size outStride, bool add) {
  alignas(64) float sums[kTileRows * kBlockColumns];
  const Segment whole{0, depth, 0};
  Tile tile{};
  tile.segments = &whole;
  tile.segmentCount = 1;
  tile.panelStride = depth * kPanelStepBytes;
  tile.sums = sums;
  for (Size column = 0; column < columns; column += kBlockColumns) {
    const Size width = smaller(kBlockColumns, columns - column);
    setColumns(tile, width);
    tile.weights = reinterpret_cast<const uint8_t*>(panels + column * depth);
    for (Size row = 0; row < rows; row += kTileRows) {
      tile.rowCount = smaller(kTileRows, rows - row);
      for (Size r = 0; r < kTileRows; ++r) {
        tile.rows[r] = reinterpret_cast<const uint8_t*>(a.data + smaller(row + r, rows - 1) * a.rowStride);
      }
      multiplyTile<FloatStep>(tile, a.stepStride * kStepBytes);
      for (Size r = 0; r < tile.rowCount; ++r) {
        float* to = out + (row + r) * outStride + column;
        forLanes(width, [&](Size at, Size lanes) LAMBDA_INLINE {
          const Floats sum = load(sums + r * kBlockColumns + at);
          store(to + at, add ? sum + load(to + at, lanes) : sum, lanes);
        });
      }
    }
  }
}

// Turns a row of scores into probabilities, and the probabilities' gradients into the scores'. Both are padded to 16.
inline void softmaxGradient(float* scores, float* gradients, Size visible, Size padded, float scale) {
  Floats peak = splat(-INFINITY), total = splat(0), mean = splat(0);
  forLanes(visible, [&](Size at, Size lanes) LAMBDA_INLINE {
    peak = max(peak, firstLanesOr(load(scores + at) * splat(scale), lanes, splat(-INFINITY)));
  });
  peak = fold<Isa::max>(peak);
  for (Size at = 0; at < padded; at += kLanes) {
    const Floats power = exp2OfNegative(min(splat(0), load(scores + at) * splat(scale) - peak) * splat(kLog2e));
    const Floats weight = firstLanesOr(power, visible - at, splat(0));
    store(scores + at, weight);
    total = total + weight;
    mean = fma(weight, load(gradients + at), mean);
  }
  const Floats inverse = splat(1) / fold<Isa::add>(total);
  mean = fold<Isa::add>(mean) * inverse;
  for (Size at = 0; at < padded; at += kLanes) {
    // Dropping what cannot matter keeps the products clear of denormals, which are slow.
    const Floats share = load(scores + at) * inverse, probability = selectLess(share, splat(1e-15f), splat(0), share);
    store(scores + at, probability);
    store(gradients + at, probability * (load(gradients + at) - mean) * splat(scale));
  }
}

// A head's rows lie a whole token apart, which the CPU does not foresee.
INLINE void fetchToken(const AttentionGradient& job, Size sample, Size head, Size token) {
  const Attention& in = job.attention;
  const Size query = sample * in.queries + token, key = sample * in.keys + smaller(token, in.keys - 1);
  for (Size at = head; at < head + in.headSize; at += kLanes) {
    PREFETCH(in.q.data + query * in.q.stride + at);
    PREFETCH(in.k.data + key * in.k.stride + at);
    PREFETCH(in.v.data + key * in.v.stride + at);
    PREFETCH(job.gradient + query * in.heads * in.headSize + at);
    PREFETCH(job.q + query * job.stride + at);
    PREFETCH(job.k + key * job.stride + at);
    PREFETCH(job.v + key * job.stride + at);
  }
}

inline void attentionGradient(const AttentionGradient& job, Workers& workers) {
  constexpr Size kQueries = 12 * kTileRows;
  const Attention& in = job.attention;
  const Size keys = in.keys, size = in.headSize, width = in.heads * size;
  const Size paddedKeys = roundUp(keys, kLanes), paddedSize = roundUp(size, kLanes);
  workers.reserve((3 * paddedKeys * paddedSize + kQueries * (2 * paddedKeys + paddedSize)) * sizeof(float));
  parallelFor(workers, in.batch * in.heads, in.batch * in.queries * keys * width, [&](Size task, int thread) {
    const Size sample = task / in.heads, head = task % in.heads * size;
    auto* keysByToken = static_cast<float*>(workers.scratch(thread));
    float *valuesByToken = keysByToken + paddedKeys * paddedSize,
          *keysByChannel = valuesByToken + paddedKeys * paddedSize;
    float *scores = keysByChannel + paddedKeys * paddedSize, *gradients = scores + kQueries * paddedKeys;
    float* rowsByChannel = gradients + kQueries * paddedKeys;
    const auto pack = [](const PackFloats& matrix) {
      for (Size panel = 0; panel * kLanes < matrix.columns; ++panel) packPanel(matrix, panel);
    };
    const float *k = in.k.data + sample * keys * in.k.stride + head,
                *v = in.v.data + sample * keys * in.v.stride + head;
    pack({keys, size, in.k.stride, 1, k, keysByToken});
    pack({keys, size, in.v.stride, 1, v, valuesByToken});
    pack({size, keys, 1, in.k.stride, k, keysByChannel});
    const Size firstKey = sample * keys * job.stride + head, next = smaller(task + 1, in.batch * in.heads - 1);
    const Size nextSample = next / in.heads, nextHead = next % in.heads * size;
    for (Size first = 0; first < in.queries; first += kQueries) {
      const Size rows = smaller(kQueries, in.queries - first), row = sample * in.queries + first;
      const float *q = in.q.data + row * in.q.stride + head, *gradient = job.gradient + row * width + head;
      multiplySmall({q, in.q.stride, 1}, keysByToken, rows, paddedKeys, size, scores, paddedKeys, false);
      multiplySmall({gradient, width, 1}, valuesByToken, rows, paddedKeys, size, gradients, paddedKeys, false);
      for (Size r = 0; r < rows; ++r) {
        const Size visible = in.causal ? smaller(keys, first + r + 1) : keys;
        softmaxGradient(scores + r * paddedKeys, gradients + r * paddedKeys, visible, paddedKeys, in.scale);
        fetchToken(job, nextSample, nextHead, first + r);
      }
      multiplySmall({gradients, paddedKeys, 1}, keysByChannel, rows, size, keys, job.q + row * job.stride + head,
                    job.stride, false);
      pack({size, rows, 1, in.q.stride, q, rowsByChannel});
      multiplySmall({gradients, 1, paddedKeys}, rowsByChannel, keys, size, rows, job.k + firstKey, job.stride,
                    first > 0);
      pack({size, rows, 1, width, gradient, rowsByChannel});
      multiplySmall({scores, 1, paddedKeys}, rowsByChannel, keys, size, rows, job.v + firstKey, job.stride, first > 0);
    }
  });
}

}  // namespace
}  // namespace diffquant
