// Tiled attention with a running softmax (Dao et al., 2022): memory grows with the tokens, not with their square.
// Lanes hold queries, so the softmax needs no sums across lanes and the keys and values need no transposing.
#pragma once

#include "../workers.h"
#include "functions.h"
#include "tile.h"

namespace diffquant {
namespace {

constexpr Size kMostKeys = 11 * kTileRows;

// Up to 64 queries of one head.
class QueryBlock {
 public:
  static Size scratchBytes(Size headSize) {
    const Size padded = roundUp(headSize, kLanes);
    return (kBlockColumns * (2 * padded + kTileRows + kMostKeys) + kMostKeys * padded) * sizeof(float);
  }

  QueryBlock(const Attention& job, Size sample, Size head, Size firstQuery, Size mostQueries, float* scratch)
      : job_(job),
        sample_(sample),
        column_(head * job.headSize),
        firstQuery_(firstQuery),
        count_(smaller(mostQueries, job.queries - firstQuery)),
        panels_(divideUp(count_, kLanes)),
        padded_(roundUp(job.headSize, kLanes)),
        queries_(scratch),
        outputs_(queries_ + kBlockColumns * padded_),
        scores_(outputs_ + kBlockColumns * (padded_ + kTileRows)),
        values_(scores_ + kBlockColumns * kMostKeys) {}

  void attend() {
    fetchKeys(0, kKeysAhead);
    loadQueries();
    const Size keys = job_.causal ? smaller(job_.keys, firstQuery_ + count_) : job_.keys;
    const Size stride = roundUp(divideUp(keys, divideUp(keys, kMostKeys)), kTileRows);
    for (Size first = 0; first < keys; first += stride) {
      const Size count = smaller(stride, keys - first);
      score(first, count);
      for (Size panel = 0; panel < panels_; ++panel) exponentiate(panel, first, count);
      gather(first, count);
    }
    for (Size panel = 0; panel < panels_; ++panel) rescale(panel, splat(1) / totals_[panel]);
    const Size width = job_.heads * job_.headSize;
    float* out = job_.out + (sample_ * job_.queries + firstQuery_) * width + column_;
    transpose(outputs_, kBlockColumns, out, width, job_.headSize, count_);
  }

 private:
  static constexpr float kLowest = -3e38f;
  static constexpr Size kKeysAhead = 2 * kTileRows;

  const float* keyRow(Rows rows, Size key) const {
    return rows.data + (sample_ * job_.keys + key) * rows.stride + column_;
  }

  void fetchKeys(Size first, Size count) const {
    for (Size key = first; key < smaller(first + count, job_.keys); ++key) {
      const float *k = keyRow(job_.k, key), *v = keyRow(job_.v, key);
      for (Size d = 0; d < job_.headSize; d += kLanes) {
        PREFETCH(k + d);
        PREFETCH(v + d);
      }
      PREFETCH(k + job_.headSize - 1);
      PREFETCH(v + job_.headSize - 1);
    }
  }

  void loadQueries() {
    for (Size panel = 0; panel < panels_; ++panel) {
      const Size first = panel * kLanes, rows = smaller(kLanes, count_ - first);
      float* packed = queries_ + first * job_.headSize;
      if (rows < kLanes) std::memset(packed, 0, job_.headSize * kPanelStepBytes);
      const float* from = job_.q.data + (sample_ * job_.queries + firstQuery_ + first) * job_.q.stride + column_;
      transpose(from, job_.q.stride, packed, kLanes, rows, job_.headSize);
      const Floats scale = splat(job_.scale * kLog2e);
      for (Size d = 0; d < job_.headSize; ++d) store(packed + d * kLanes, load(packed + d * kLanes) * scale);
      peaks_[panel] = splat(kLowest);
      totals_[panel] = splat(0);
    }
  }

  Tile tileOver(const float* panels, Size panelSteps, const Segment& segment) const {
    Tile tile{};
    tile.panelCount = panels_;
    tile.weights = reinterpret_cast<const uint8_t*>(panels);
    tile.panelStride = panelSteps * kPanelStepBytes;
    tile.segments = &segment;
    tile.segmentCount = 1;
    return tile;
  }

  void score(Size first, Size count) {
    const Segment depth{0, job_.headSize, 0};
    Tile tile = tileOver(queries_, job_.headSize, depth);
    for (Size key = 0; key < count; key += kTileRows) {
      tile.rowCount = smaller(kTileRows, count - key);
      for (Size r = 0; r < kTileRows; ++r) {
        tile.rows[r] = reinterpret_cast<const uint8_t*>(keyRow(job_.k, first + smaller(key + r, count - 1)));
      }
      fetchKeys(first + key + kKeysAhead, kTileRows);
      tile.sums = scores_ + key * kBlockColumns;
      multiplyTile<FloatStep>(tile);
      // Values lie a whole token apart, a stride that would crowd a few cache sets in the second product.
      for (Size r = key; r < key + tile.rowCount; ++r) {
        const float* from = keyRow(job_.v, first + r);
        float* to = values_ + r * padded_;
        forLanes(job_.headSize, [&](Size at, Size lanes) LAMBDA_INLINE { store(to + at, load(from + at, lanes)); });
      }
    }
  }

  void exponentiate(Size panel, Size first, Size count) {
    float* scores = scores_ + panel * kLanes;
    if (job_.causal) {
      for (Size key = 0; key < count; ++key) {
        const Size earlierQueries = first + key - firstQuery_ - panel * kLanes;
        store(scores + key * kBlockColumns,
              firstLanesOr(splat(kLowest), earlierQueries, load(scores + key * kBlockColumns)));
      }
    }
    Floats peak = peaks_[panel], total = splat(0);
    Floats oddPeak = peak;
    for (Size key = 0; key < count; key += 2) {
      peak = max(peak, load(scores + key * kBlockColumns));
      oddPeak = max(oddPeak, load(scores + smaller(key + 1, count - 1) * kBlockColumns));
    }
    peak = max(peak, oddPeak);
    float* weights = weights_ + panel * kMostKeys * kLanes;
    for (Size key = 0; key < count; ++key) {
      const Floats weight = exp2OfNegative(load(scores + key * kBlockColumns) - peak);
      store(weights + key * kLanes, weight);
      total = total + weight;
    }
    const Floats decay = exp2OfNegative(peaks_[panel] - peak);
    if (first > 0) rescale(panel, decay);
    totals_[panel] = fma(totals_[panel], decay, total);
    peaks_[panel] = peak;
  }

  void gather(Size first, Size count) {
    const Segment keys{0, count, 0};
    Tile tile = tileOver(weights_, kMostKeys, keys);
    tile.resume = first > 0;
    for (Size d = 0; d < job_.headSize; d += kTileRows) {
      tile.rowCount = smaller(kTileRows, job_.headSize - d);
      for (Size r = 0; r < kTileRows; ++r) {
        tile.rows[r] = reinterpret_cast<const uint8_t*>(values_ + smaller(d + r, job_.headSize - 1));
      }
      tile.sums = outputs_ + d * kBlockColumns;
      multiplyTile<FloatStep>(tile, padded_ * sizeof(float));
    }
  }

  void rescale(Size panel, Floats factor) {
    float* output = outputs_ + panel * kLanes;
    for (Size d = 0, end = job_.headSize; d < end; ++d, output += kBlockColumns) store(output, load(output) * factor);
  }

  const Attention& job_;
  const Size sample_, column_, firstQuery_, count_, panels_, padded_;
  float* const queries_;  // [panel][headSize][16]
  float* const outputs_;  // [headSize][64]
  float* const scores_;   // [key][64]
  float* const values_;   // [key][padded]
  alignas(64) float weights_[kBlockPanels * kMostKeys * kLanes];
  Floats peaks_[kBlockPanels], totals_[kBlockPanels];
};

inline void attention(const Attention& job, Workers& workers) {
  // Narrower blocks are slower, but better than idle threads.
  const bool scarce = job.batch * job.heads * divideUp(job.queries, kBlockColumns) < workers.count();
  const Size width = scarce ? kBlockColumns / 2 : kBlockColumns;
  const Size blocks = divideUp(job.queries, width), tasks = job.batch * job.heads * blocks;
  workers.reserve(QueryBlock::scratchBytes(job.headSize));
  parallelFor(workers, tasks, tasks * job.keys * job.headSize * 8, [&](Size task, int thread) {
    const Size head = task / blocks;
    auto* scratch = static_cast<float*>(workers.scratch(thread));
    QueryBlock(job, head / job.heads, head % job.heads, task % blocks * width, width, scratch).attend();
  });
}

}  // namespace
}  // namespace diffquant
