// Tiled attention with a running softmax (Dao et al., 2022): memory grows with the tokens, not with their square.
// Lanes hold queries, so the softmax needs no sums across lanes and the keys and values need no transposing.
#pragma once

#include "attention_scores.h"

namespace diffquant {
namespace {

constexpr Size kMostKeys = 11 * kTileRows;

// A thread's scratch. A head's keys and values lie a whole token apart, so they are copied here once for all its
// queries.
struct alignas(64) HeadCache {
  Size head;
  Size fetchedTokens;  // of the next head
  alignas(64) float scores[kMostKeys * kBlockColumns];
  float weights[kBlockPanels * kMostKeys * kLanes];

  static Size bytes(const Attention& job) {
    const Size padded = roundUp(job.headSize, kLanes);
    return sizeof(HeadCache) + ((2 * padded + kTileRows) * kBlockColumns + 2 * job.keys * job.headSize) * sizeof(float);
  }
};

// Up to 64 queries of one head.
class QueryBlock {
 public:
  QueryBlock(const Attention& job, Size head, Span queries, HeadCache& cache)
      : job_(job),
        cache_(cache),
        head_(Head::at(job, head)),
        next_(Head::at(job, smaller(head + 1, job.batch * job.heads - 1))),
        size_(job.headSize),
        firstQuery_(queries.first),
        count_(queries.count),
        panels_(divideUp(count_, kLanes)),
        queries_(reinterpret_cast<float*>(&cache + 1)),
        outputs_(queries_ + kBlockColumns * roundUp(size_, kLanes)),
        keys_(outputs_ + kBlockColumns * (roundUp(size_, kLanes) + kTileRows)),
        values_(keys_ + job.keys * size_) {
    const Size tiles = divideUp(job.queries, kBlockColumns) * divideUp(job.keys, kTileRows);
    tokensPerTile_ = next_.q == head_.q ? 0 : divideUp(larger(job.queries, job.keys), tiles);
    if (cache.head != head) loadHead();
    cache.head = head;
  }

  void attend() {
    loadQueries();
    const Size keys = job_.causal ? smaller(job_.keys, firstQuery_ + count_) : job_.keys;
    const Size stride = roundUp(divideUp(keys, divideUp(keys, kMostKeys)), kTileRows);
    for (Size first = 0; first < keys; first += stride) {
      const Size count = smaller(stride, keys - first);
      score(first, count);
      if (adjustsScores(job_))
        adjustScores(job_, head_, {firstQuery_, count_}, {first, count}, cache_.scores, cache_.weights);
      for (Size panel = 0; panel < panels_; panel += Isa::kTilePanels) {
        withConstant<1, Isa::kTilePanels>(
            panels_ - panel, [&](auto panels) { exponentiate<decltype(panels)::value>(panel, count, first > 0); });
      }
      gather(first, count);
    }
    for (Size panel = 0; panel < panels_; ++panel) rescale(panel, splat(1) / totals_[panel]);
    const Size width = job_.heads * size_;
    transpose(outputs_, kBlockColumns, head_.out + firstQuery_ * width, width, size_, count_);
  }

 private:
  void loadHead() {
    const Size size = size_;
    for (Size key = 0; key < job_.keys; ++key) {
      const float *k = head_.k + key * job_.k.stride, *v = head_.v + key * job_.v.stride;
      float *toK = keys_ + key * size, *toV = values_ + key * size;
      forLanes(size, [&](Size at, Size lanes) LAMBDA_INLINE {
        store(toK + at, load(k + at, lanes), lanes);
        store(toV + at, load(v + at, lanes), lanes);
      });
    }
    cache_.fetchedTokens = 0;
  }

  // Asks for a little of the next head between tiles, so that it is in cache when its turn comes.
  void fetchNextHead() {
    const auto fetchRow = [size = size_](const float* row) LAMBDA_INLINE {
      for (Size d = 0; d < size; d += kLanes) PREFETCH(row + d);
      PREFETCH(row + size - 1);
    };
    for (Size token = cache_.fetchedTokens, end = token + tokensPerTile_; token < end; ++token) {
      if (token < job_.queries) fetchRow(next_.q + token * job_.q.stride);
      if (token >= job_.keys) continue;
      fetchRow(next_.k + token * job_.k.stride);
      fetchRow(next_.v + token * job_.v.stride);
    }
    cache_.fetchedTokens += tokensPerTile_;
  }

  void loadQueries() {
    const Floats scale = splat(job_.scale * kLog2e);
    for (Size panel = 0, size = size_; panel < panels_; ++panel) {
      const Size first = panel * kLanes, rows = smaller(kLanes, count_ - first);
      float* packed = queries_ + first * size;
      if (rows < kLanes) std::memset(packed, 0, size * kPanelStepBytes);
      transpose(head_.q + (firstQuery_ + first) * job_.q.stride, job_.q.stride, packed, kLanes, rows, size);
      for (Size d = 0; d < size; ++d) store(packed + d * kLanes, load(packed + d * kLanes) * scale);
      peaks_[panel] = splat(kHiddenScore);
      totals_[panel] = splat(0);
    }
  }

  Tile tileOver(const float* panels, Size panelSteps, const Segment& segment) const {
    Tile tile{};
    setColumns(tile, count_);
    tile.weights = reinterpret_cast<const uint8_t*>(panels);
    tile.panelStride = panelSteps * kPanelStepBytes;
    tile.segments = &segment;
    tile.segmentCount = 1;
    return tile;
  }

  static INLINE void selectRows(Tile& tile, const float* first, Size stride, Size available) {
    tile.rowCount = smaller(kTileRows, available);
    UNROLL for (Size r = 0; r < kTileRows; ++r) {
      tile.rows[r] = reinterpret_cast<const uint8_t*>(first + smaller(r, available - 1) * stride);
    }
  }

  void score(Size first, Size count) {
    const Segment depth{0, size_, 0};
    Tile tile = tileOver(queries_, size_, depth);
    for (Size key = 0; key < count; key += kTileRows) {
      selectRows(tile, keys_ + (first + key) * size_, size_, count - key);
      tile.sums = cache_.scores + key * kBlockColumns;
      fetchNextHead();
      multiplyTile<FloatStep>(tile);
    }
  }

  template <int kPanels>
  void exponentiate(Size firstPanel, Size count, bool resume) {
    const float* scores = cache_.scores + firstPanel * kLanes;
    float* weights = cache_.weights + firstPanel * kMostKeys * kLanes;
    Floats peaks[kPanels], totals[kPanels];
    UNROLL for (int p = 0; p < kPanels; ++p) {
      peaks[p] = peaks_[firstPanel + p];
      totals[p] = splat(0);
    }
    for (Size key = 0; key < count; ++key) {
      UNROLL for (int p = 0; p < kPanels; ++p) peaks[p] =
          max(peaks[p], load(scores + key * kBlockColumns + p * kLanes));
    }
    for (Size key = 0; key < count; ++key) {
      UNROLL for (int p = 0; p < kPanels; ++p) {
        const Floats weight = exp2OfNegative(load(scores + key * kBlockColumns + p * kLanes) - peaks[p]);
        store(weights + (p * kMostKeys + key) * kLanes, weight);
        totals[p] = totals[p] + weight;
      }
    }
    UNROLL for (int p = 0; p < kPanels; ++p) {
      const Size panel = firstPanel + p;
      const Floats decay = exp2OfNegative(peaks_[panel] - peaks[p]);
      if (resume) rescale(panel, decay);
      totals_[panel] = fma(totals_[panel], decay, totals[p]);
      peaks_[panel] = peaks[p];
    }
  }

  void gather(Size first, Size count) {
    const Segment keys{0, count, 0};
    Tile tile = tileOver(cache_.weights, kMostKeys, keys);
    tile.resume = first > 0;
    for (Size d = 0; d < size_; d += kTileRows) {
      selectRows(tile, values_ + first * size_ + d, 1, size_ - d);
      tile.sums = outputs_ + d * kBlockColumns;
      multiplyTile<FloatStep>(tile, size_ * sizeof(float));
    }
  }

  void rescale(Size panel, Floats factor) {
    float* output = outputs_ + panel * kLanes;
    for (Size d = 0, end = size_; d < end; ++d, output += kBlockColumns) store(output, load(output) * factor);
  }

  const Attention& job_;
  HeadCache& cache_;
  const Head head_, next_;
  const Size size_, firstQuery_, count_, panels_;
  float* const queries_;  // [panel][headSize][16]
  float* const outputs_;  // [headSize][64]
  float* const keys_;     // [key][headSize]
  float* const values_;
  Size tokensPerTile_;
  Floats peaks_[kBlockPanels], totals_[kBlockPanels];
};

inline void attention(const Attention& job, Workers& workers) {
  workers.reserve(HeadCache::bytes(job));
  const auto cacheOf = [&](int thread) { return static_cast<HeadCache*>(workers.scratch(thread)); };
  for (int thread = 0; thread < workers.count(); ++thread) cacheOf(thread)->head = -1;
  forQueryBlocks(job, workers, [&](Size head, Span queries, int thread) {
    QueryBlock(job, head, queries, *cacheOf(thread)).attend();
  });
}

}  // namespace
}  // namespace diffquant
