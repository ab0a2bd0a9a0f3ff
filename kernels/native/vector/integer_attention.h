// Attention on 8-bit codes. As in SageAttention (Zhang et al., 2025), the keys lose their mean first, which the softmax
// does not notice, and each query and key has its own step. Values lose their mean too, and have a step for each
// channel. Softmax weights are rounded against the peak of each 64 keys: against a whole row's, most would vanish.
#pragma once

#include "attention_codes.h"

namespace diffquant {
namespace {

constexpr Size kKeysPerPeak = 64;
constexpr int kKeysPerTile = 4;

// A thread's scratch: one head's rounded keys and values, and room for one block of its queries.
class RoundedHead {
 public:
  RoundedHead(const Attention& job, void* memory)
      : size(job.headSize),
        words(divideUp(size, kCodesPerWord)),
        // One channel more holds ones, so that the same product sums the weights.
        channels(roundUp(size + 1, kLanes) + kLanes),
        paddedKeys(roundUp(job.keys, kLanes)),
        job_(job),
        base_(reinterpret_cast<uintptr_t>(memory)),
        loaded(take<Size>(1)),
        scores(take<float>(kKeysPerPeak * kBlockColumns)),
        weights(take<int32_t>(kKeysPerPeak * kBlockColumns)),
        queries(take<int32_t>(words * kBlockColumns)),
        outputs(take<float>(channels * kBlockColumns)),
        tokens(take<float>(channels * kLanes)),
        keyMeans(take<float>(channels)),
        valueMeans(take<float>(channels)),
        valueSteps(take<float>(channels)),
        keySteps(take<float>(paddedKeys)),
        keys(take<int32_t>(paddedKeys * words)),
        values(take<int32_t>(paddedKeys / kCodesPerWord * channels)),
        valueSums(take<int32_t>(divideUp(paddedKeys, kKeysPerPeak) * channels)) {}

  Size bytes() const { return used_; }

  void fill(const Head& head) {
    measure(head);
    Floats poison = splat(0);
    for (Size key = 0; key < job_.keys; key += kLanes) poison = poison + roundKeys(head, key);
    // A key that is not finite spoils every output.
    poison = fold<Isa::add>(poison);
    for (Size key = 0; key < paddedKeys; key += kCodesPerWord) roundValues(head, key);
    for (Size at = 0; at < size; at += kLanes) store(valueMeans + at, load(valueMeans + at) + poison);
    if constexpr (Isa::kInputCodeOffset != 0) sumValues();
  }

  // Leaves up to sixteen rows in `tokens`, as [channel][token], with zeros around them.
  void transposeTokens(const float* first, Size stride, Size count) const {
    if (count < kLanes) std::memset(tokens, 0, size * kPanelStepBytes);
    std::memset(tokens + size * kLanes, 0, kQuad * kPanelStepBytes);
    transpose(first, stride, tokens, kLanes, count, size);
  }

  const Size size, words, channels, paddedKeys;

 private:
  const Attention& job_;
  const uintptr_t base_;
  Size used_ = 0;

 public:
  Size* const loaded;      // which head
  float* const scores;     // [key][64]
  int32_t* const weights;  // [word of keys][64]
  int32_t* const queries;  // [panel][word][16]
  float* const outputs;    // [channel][64]
  float *const tokens, *const keyMeans, *const valueMeans, *const valueSteps, *const keySteps;
  int32_t* const keys;       // [16 keys][word][16]
  int32_t* const values;     // [word of keys][channel]
  int32_t* const valueSums;  // [64 keys][channel]: what the offset of signed weights takes from a sum

 private:
  template <class T>
  T* take(Size count) {
    const Size start = used_;
    used_ += roundUp(count * static_cast<Size>(sizeof(T)), 64);
    return reinterpret_cast<T*>(base_ + start);
  }

  // Hidden keys count for nothing, so that what lies in the padding changes no output.
  void measure(const Head& head) const {
    float *const lows = outputs, *const highs = outputs + channels;
    for (Size at = 0; at < size; at += kLanes) {
      store(keyMeans + at, splat(0));
      store(valueMeans + at, splat(0));
      store(lows + at, splat(-kHiddenScore));
      store(highs + at, splat(kHiddenScore));
    }
    Size visible = 0;
    for (Size key = 0; key < job_.keys; ++key) {
      if (head.hides(key)) continue;
      ++visible;
      const float *k = head.k + key * job_.k.stride, *v = head.v + key * job_.v.stride;
      forLanes(size, [&](Size at, Size lanes) LAMBDA_INLINE {
        PREFETCH_AHEAD(k + at, 8 * job_.k.stride * sizeof(float));
        PREFETCH_AHEAD(v + at, 8 * job_.v.stride * sizeof(float));
        const Floats value = load(v + at, lanes);
        store(keyMeans + at, load(keyMeans + at) + load(k + at, lanes));
        store(valueMeans + at, load(valueMeans + at) + value);
        store(lows + at, min(load(lows + at), value));
        store(highs + at, max(load(highs + at), value));
      });
    }
    const Floats share = splat(1 / static_cast<float>(larger(1, visible)));
    for (Size at = 0; at < size; at += kLanes) {
      const Floats mean = load(valueMeans + at) * share;
      store(keyMeans + at, load(keyMeans + at) * share);
      store(valueMeans + at, mean);
      store(valueSteps + at, stepFor(max(load(highs + at) - mean, mean - load(lows + at))));
      store(lows + at, splat(1) / load(valueSteps + at));
    }
  }

  Floats roundKeys(const Head& head, Size first) const {
    const Size count = smaller(kLanes, job_.keys - first);
    transposeTokens(head.k + first * job_.k.stride, job_.k.stride, count);
    // Lanes past the end repeat the first key, so that their scores move no peak.
    for (Size d = 0; d < size; ++d) {
      float* channel = tokens + d * kLanes;
      store(channel, firstLanesOr(load(channel), count, splat(*channel)) - splat(keyMeans[d]));
    }
    const RoundedTokens rounded = roundTokens(tokens, size, kFirstOperandOffset, keys + first * words);
    store(keySteps + first, rounded.step);
    return rounded.poison;
  }

  void roundValues(const Head& head, Size first) const {
    const float* inverses = outputs;
    int32_t* row = values + first / kCodesPerWord * channels;
    const auto counts = [&](int key) LAMBDA_INLINE { return first + key < job_.keys && !head.hides(first + key); };
    forLanes(size, [&](Size at, Size lanes) LAMBDA_INLINE {
      const Floats mean = load(valueMeans + at), inverse = load(inverses + at);
      storeInts(row + at, roundIntoWords(0, [&](int key) LAMBDA_INLINE {
                  if (!counts(key)) return splat(0);
                  return (load(head.v + (first + key) * job_.v.stride + at, lanes) - mean) * inverse;
                }));
    });
    storeInts(row + size, roundIntoWords(0, [&](int key) LAMBDA_INLINE { return splat(first + key < job_.keys); }));
  }

  void sumValues() const {
    for (Size first = 0; first < job_.keys; first += kKeysPerPeak) {
      const Size end = smaller(first + kKeysPerPeak, roundUp(job_.keys, kKeysPerTile));
      for (Size at = 0; at < size + kTileRows; at += kLanes) {
        Ints sum = splatInt(0);
        for (Size key = first; key < end; key += kCodesPerWord) {
          sum = dotWords(sum, splatInt(0x01010101), loadInts(values + key / kCodesPerWord * channels + at));
        }
        storeInts(valueSums + first / kKeysPerPeak * channels + at, sum * splatInt(-Isa::kInputCodeOffset));
      }
    }
  }
};

// Scores of some panels of queries against `count` keys, in units of the queries' steps, and their peaks.
template <int kPanels>
INNER_LOOP void scoreCodes(const RoundedHead& head, Size firstPanel, Span keys, const Ints* starts, Floats* peaks) {
  const Size words = head.words;
  const int32_t* const queries = head.queries + firstPanel * words * kLanes;
  float* scores = head.scores + firstPanel * kLanes;
  Floats highest[kPanels];
  UNROLL for (int p = 0; p < kPanels; ++p) highest[p] = splat(kHiddenScore);
  for (Size key = keys.first; key < keys.first + keys.count; key += kKeysPerTile) {
    const int32_t* const codes = head.keys + (key & -kLanes) * words + (key & (kLanes - 1));
    Ints sums[kKeysPerTile][kPanels];
    UNROLL for (int r = 0; r < kKeysPerTile; ++r) {
      UNROLL for (int p = 0; p < kPanels; ++p) sums[r][p] = starts[firstPanel + p];
    }
    Size at = 0;
    do {
      Ints columns[kPanels];
      UNROLL for (int p = 0; p < kPanels; ++p) columns[p] = loadInts(queries + p * words * kLanes + at);
      UNROLL for (int r = 0; r < kKeysPerTile; ++r) {
        const Ints word = splatInt(codes[at + r]);
        UNROLL for (int p = 0; p < kPanels; ++p) sums[r][p] = dotWords(sums[r][p], word, columns[p]);
      }
    } while ((at += kLanes) < words * kLanes);
    UNROLL for (int r = 0; r < kKeysPerTile; ++r, scores += kBlockColumns) {
      const Floats step = splat(head.keySteps[key + r]);
      UNROLL for (int p = 0; p < kPanels; ++p) {
        const Floats score = toFloats(sums[r][p]) * step;
        store(scores + p * kLanes, score);
        highest[p] = max(highest[p], score);
      }
    }
  }
  UNROLL for (int p = 0; p < kPanels; ++p) peaks[firstPanel + p] = highest[p];
}

// outputs = outputs * decay + (weights · values) * gain
template <int kPanels>
INNER_LOOP void mixValues(const RoundedHead& head, Size firstPanel, Span keys, const Floats* decays,
                          const Floats* gains) {
  const Size channels = head.channels;
  const int32_t* const firstWeights = head.weights + firstPanel * kLanes;
  const int32_t* const lastWeights = firstWeights + keys.count / kCodesPerWord * kBlockColumns;
  float* outputs = head.outputs + firstPanel * kLanes;
  for (Size channel = 0, end = head.size + 1; channel < end; channel += kTileRows) {
    Ints sums[kTileRows][kPanels];
    UNROLL for (int r = 0; r < kTileRows; ++r) {
      const Size at = keys.first / kKeysPerPeak * channels + channel + r;
      UNROLL for (int p = 0; p < kPanels; ++p) sums[r][p] = splatInt(Isa::kInputCodeOffset ? head.valueSums[at] : 0);
    }
    const int32_t *weights = firstWeights, *values = head.values + keys.first / kCodesPerWord * channels + channel;
    do {
      Ints columns[kPanels];
      UNROLL for (int p = 0; p < kPanels; ++p) columns[p] = loadInts(weights + p * kLanes);
      UNROLL for (int r = 0; r < kTileRows; ++r) {
        const Ints word = splatInt(values[r]);
        UNROLL for (int p = 0; p < kPanels; ++p) sums[r][p] = dotWords(sums[r][p], columns[p], word);
      }
      values += channels;
    } while ((weights += kBlockColumns) != lastWeights);
    UNROLL for (int p = 0; p < kPanels; ++p) {
      const Floats decay = decays[firstPanel + p], gain = gains[firstPanel + p];
      UNROLL for (int r = 0; r < kTileRows; ++r) {
        float* output = outputs + r * kBlockColumns + p * kLanes;
        store(output, fma(toFloats(sums[r][p]), gain, load(output) * decay));
      }
    }
    outputs += kTileRows * kBlockColumns;
  }
}

// A head's rows are short and far apart, so the hardware does not foresee them. This asks for them a few at a time.
class RowFetcher {
 public:
  RowFetcher(const float* first, Size stride, Size rows, Size size, Size turns)
      : next_(reinterpret_cast<uintptr_t>(first)),
        stride_(stride * sizeof(float)),
        bytes_(size * sizeof(float)),
        left_(rows),
        rowsPerTurn_(divideUp(rows, turns)) {}

  INLINE void takeTurn() {
    for (const Size end = larger(0, left_ - rowsPerTurn_); left_ > end; --left_, next_ += stride_) {
      for (uintptr_t line = next_ & -64; line < next_ + bytes_; line += 64)
        PREFETCH(reinterpret_cast<const void*>(line));
    }
  }

 private:
  uintptr_t next_;
  const uintptr_t stride_, bytes_;
  Size left_;
  const Size rowsPerTurn_;
};

// Up to 64 queries of one head.
class RoundedQueryBlock {
 public:
  RoundedQueryBlock(const Attention& job, const Head& head, const RoundedHead& rounded, Span queries)
      : job_(job), head_(head), rounded_(rounded), queries_(queries), panels_(divideUp(queries.count, kLanes)) {}

  // `next` is the head that this thread is likely to take after this one.
  void attend(const Head& next) {
    roundQueries();
    std::memset(rounded_.outputs, 0, (rounded_.size + kTileRows) * kBlockColumns * sizeof(float));
    const Size keys = job_.causal ? smaller(job_.keys, queries_.first + queries_.count) : job_.keys;
    const Size size = job_.headSize, turns = panels_ * divideUp(keys, kKeysPerPeak),
               end = queries_.first + queries_.count;
    const Size firstKey = job_.keys * queries_.first / job_.queries,
               keyCount = job_.keys * end / job_.queries - firstKey;
    const Size width = job_.heads * size, queriesLeft = end < job_.queries ? job_.queries - end : job_.queries;
    RowFetcher fetchers[] = {{head_.out + queries_.first * width, width, queries_.count, size, turns},
                             {end < job_.queries ? head_.q + end * job_.q.stride : next.q, job_.q.stride,
                              smaller(kBlockColumns, queriesLeft), size, turns},
                             {next.k + firstKey * job_.k.stride, job_.k.stride, keyCount, size, turns},
                             {next.v + firstKey * job_.v.stride, job_.v.stride, keyCount, size, turns}};
    // Whole runs of keys, so that no result depends on how the queries are cut into blocks.
    for (Size first = 0; first < keys; first += kKeysPerPeak) {
      const Span real{first, smaller(kKeysPerPeak, job_.keys - first)},
          padded{first, roundUp(real.count, kKeysPerTile)};
      forPanels(
          [&](auto panels, Size at) { scoreCodes<decltype(panels)::value>(rounded_, at, padded, starts_, peaks_); });
      if (adjustsScores(job_)) adjust(real, padded);
      for (Size panel = 0; panel < panels_; ++panel) {
        for (RowFetcher& fetcher : fetchers) fetcher.takeTurn();
        exponentiate(panel, padded.count);
      }
      forPanels(
          [&](auto panels, Size at) { mixValues<decltype(panels)::value>(rounded_, at, padded, decays_, gains_); });
    }
    finish();
  }

 private:
  template <class Body>
  void forPanels(const Body& body) const {
    for (Size panel = 0; panel < panels_; panel += Isa::kTilePanels) {
      withConstant<1, Isa::kTilePanels>(panels_ - panel, [&](auto panels) { body(panels, panel); });
    }
  }

  void roundQueries() {
    const Size size = rounded_.size;
    for (Size panel = 0; panel < panels_; ++panel) {
      const Size first = panel * kLanes;
      rounded_.transposeTokens(head_.q + (queries_.first + first) * job_.q.stride, job_.q.stride,
                               smaller(kLanes, queries_.count - first));
      for (float* at = rounded_.tokens; at < rounded_.tokens + size * kLanes; at += kLanes) {
        store(at, load(at) * splat(job_.scale * kLog2e));
      }
      const RoundedTokens tokens = roundTokens(rounded_.tokens, size, 0, rounded_.queries + first * rounded_.words);
      const Ints codeSum = toBits(tokens.codeSum + splat(kRounder)) + splatInt(-0x4b400000);
      starts_[panel] = codeSum * splatInt(-kFirstOperandOffset);
      steps_[panel] = tokens.step;
      slopes_[panel] = adjustsScores(job_) ? splat(1) : tokens.step;
      poisons_[panel] = tokens.poison;
      highest_[panel] = splat(kHiddenScore);
    }
  }

  // A bias needs the scores in their true units.
  void adjust(Span keys, Span padded) {
    const auto scoreAt = [&](Size key, Size panel) { return rounded_.scores + key * kBlockColumns + panel * kLanes; };
    for (Size key = 0; key < padded.count; ++key) {
      for (Size panel = 0; panel < panels_; ++panel) {
        store(scoreAt(key, panel), key < keys.count ? load(scoreAt(key, panel)) * steps_[panel] : splat(kHiddenScore));
      }
    }
    adjustScores(job_, head_, queries_, keys, rounded_.scores, reinterpret_cast<float*>(rounded_.weights));
    for (Size panel = 0; panel < panels_; ++panel) {
      peaks_[panel] = splat(kHiddenScore);
      for (Size key = 0; key < keys.count; ++key) {
        peaks_[panel] = max(peaks_[panel], load(scoreAt(key, panel)));
        poisons_[panel] = fma(load(scoreAt(key, panel)), splat(0), poisons_[panel]);
      }
    }
  }

  NOINLINE void exponentiate(Size panel, Size count) {
    const Floats peak = peaks_[panel], slope = slopes_[panel], highest = max(highest_[panel], peak);
    // Exactly 0 for keys that are all hidden, which a block of other queries might have skipped.
    const auto factorOf = [&](Floats score) LAMBDA_INLINE {
      const Floats exponent = (score - highest) * slope;
      return selectLess(exponent, splat(-100), splat(0), exp2OfNegative(exponent));
    };
    decays_[panel] = factorOf(highest_[panel]);
    gains_[panel] = factorOf(peak);
    highest_[panel] = highest;
    const float* scores = rounded_.scores + panel * kLanes;
    int32_t* weights = rounded_.weights + panel * kLanes;
    for (Size key = 0; key < count; key += kCodesPerWord, weights += kBlockColumns) {
      storeInts(weights, softmaxWeightWords(scores + key * kBlockColumns, peak, slope));
    }
  }

  void finish() const {
    const Size size = rounded_.size, width = job_.heads * size;
    for (Size panel = 0; panel < panels_; ++panel) {
      float* output = rounded_.outputs + panel * kLanes;
      const Floats inverse = splat(1) / load(output + size * kBlockColumns) + poisons_[panel];
      for (Size d = 0; d < size; ++d, output += kBlockColumns) {
        store(output, fma(load(output) * inverse, splat(rounded_.valueSteps[d]), splat(rounded_.valueMeans[d])));
      }
    }
    transpose(rounded_.outputs, kBlockColumns, head_.out + queries_.first * width, width, size, queries_.count);
  }

  const Attention& job_;
  const Head& head_;
  const RoundedHead& rounded_;
  const Span queries_;
  const Size panels_;
  Ints starts_[kBlockPanels];  // takes the keys' offset out of a sum
  Floats steps_[kBlockPanels], slopes_[kBlockPanels], poisons_[kBlockPanels];
  Floats peaks_[kBlockPanels], highest_[kBlockPanels];  // of the latest keys, and of all so far
  Floats decays_[kBlockPanels], gains_[kBlockPanels];
};

inline void integerAttention(const Attention& job, Workers& workers) {
  workers.reserve(RoundedHead(job, nullptr).bytes());
  for (int thread = 0; thread < workers.count(); ++thread) *RoundedHead(job, workers.scratch(thread)).loaded = -1;
  forQueryBlocks(job, workers, [&](Size index, Span queries, int thread) {
    const Head head = Head::at(job, index);
    RoundedHead rounded(job, workers.scratch(thread));
    if (*rounded.loaded != index) rounded.fill(head);
    *rounded.loaded = index;
    RoundedQueryBlock(job, head, rounded, queries).attend(Head::at(job, (index + 1) % (job.batch * job.heads)));
  });
}

}  // namespace
}  // namespace diffquant
