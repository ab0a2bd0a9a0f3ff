// What each kernel is asked to do. The binding checks a job; a kernel trusts it.
#pragma once

#include <cstddef>
#include <cstdint>

namespace diffquant {

class Workers;

using Size = std::ptrdiff_t;

// Every instruction set computes on 16 logical lanes, so that sums are taken in one order and results agree to the bit.
constexpr Size kLanes = 16;
// Integer products consume four bytes of the reduction axis at a time.
constexpr Size kQuad = 4;
constexpr int kMaxRank = 6;

// These enumerations follow the order of the name lists in kernels/binding.ts.
enum class Activation { none, relu, silu, gelu, geluTanh, quickGelu, count };
enum class Norm { none, layer, group, count };
enum class Staging { floats, codesPerRow, codesPerSample, codesOnGrid, count };
enum class MapOp {
  activate,
  slope,
  gate,
  sigmoid,
  tanh,
  erf,
  exp,
  sqrt,
  round,
  add,
  sub,
  mul,
  div,
  less,
  min,
  max,
  count
};
enum class Reduction { sum, max, softmax, count };
enum class Fp4Rule { squared, absolute, largest, six, four, mx, count };

// Rows of floats, `stride` apart. A stride of 0 repeats one row, and null data means "absent".
struct Rows {
  const float* data;
  Size stride;
};

// A convolution's view of a padded, channels-last input. A linear layer is a 1x1 window over a 1 x tokens image.
struct Window {
  Size batch, height, width, channels, pixelStride;
  Size kernelH, kernelW, strideH, strideW, dilationH, dilationW;
  Size outH, outW;
};

// out = activation(product + partial + bias + shift[sample]) * gate[sample] + residual
struct Epilogue {
  Size columns;
  const float* bias;
  Rows shift, gate, residual;
  Activation activation;
  float* out;
  Size outStride;
  Rows partial;
  Size lineGap;  // floats to skip in `out` after each line of the output image
};

struct FloatProduct {
  Window window;
  const float* input;
  const float* weights;  // [panel][k][16]
  Epilogue epilogue;
};

// A weight is code * multiplier[group] * scale[column]. The first two factors fit a byte, so the whole sum is one exact
// int32 on every instruction set. Groups never span two taps of a convolution.
struct PackedCodes {
  bool nibbles;               // [panel][quad][32], columns 0-7 in the low halves and 8-15 in the high, each code + 8
  const uint8_t* data;        // otherwise [panel][quad][16][4], with the multipliers folded in
  const int8_t* multipliers;  // [panel][group][16], for nibbles only
  Size groupSize;
  int largest;  // the largest magnitude that `data` can hold
  const int32_t* sums;
  const float* scales;
};

struct IntegerProduct {
  Window window;
  const uint8_t* input;
  const float* inputScales;
  const int32_t* inputZeros;
  bool scalesPerRow;
  int largestInput;
  PackedCodes weights;
  Epilogue epilogue;
};

// One pass that computes activation((norm(x) * gain + bias) * (1 + scale[sample]) + shift[sample]) * factors, rotates
// it, enlarges it by repetition, pads it with zeros, and writes floats or unsigned codes with their scales and zero
// points. For codesOnGrid, those two arrive holding each sample's grid.
struct Stage {
  Size batch, height, width, channels;
  Rows input;
  Norm norm;
  Size groups;
  float epsilon;
  const float* gain;
  const float* bias;
  Rows scale, shift;
  Activation activation;
  Size upsample, padTop, padLeft, outH, outW, outChannels;
  Staging staging;
  int largestCode;
  void* out;
  float* outScales;
  int32_t* outZeros;
  const float* factors;
  Size rotation;  // channels in a Hadamard block; 0 or 1 for none
};

constexpr Size kWinogradPoints = 36;

// A 3x3 convolution that keeps the size of its staged input. Of the stage, only the input and the prologue count.
struct Winograd {
  Stage stage;
  const float* weights;  // as for a FloatProduct
  float* transformed;    // scratch, [columns, in whole 64s][36][channels]
  Epilogue epilogue;
};

// Takes each channel of each sample to (x - centre) / spread, within ±1, and then to its nearest point, if it has any.
struct Snap {
  Size batch, pixels, channels, points;
  bool centred, decode;
  const float* input;
  const float* codebook;  // [points][channels], rising
  float *out, *centres, *spreads;
};

// NVFP4: value = tensorScale[sample] * blockScale * code. A block's largest magnitude goes to the code 6 or 4: always,
// or whichever has the lesser squared, absolute or largest error. MXFP4 has powers of two, and no tensor scale.
struct RoundFp4 {
  Size batch, pixels, channels;
  Fp4Rule rule;
  Size reach;  // a sample's largest magnitude over this is its tensor scale; with 0, those arrive given
  const float* input;
  float *out, *tensorScales;
  float* blockScales;  // [batch * pixels][blocks], or null
};

// A term is a factor times a source channel. The first `width` terms are the channels of the output, in order, and each
// of the others is added to its target.
struct Gather {
  Size rows, channels, width, terms;
  const float* input;
  const int32_t* sources;
  const float* factors;
  const int32_t* targets;  // [terms - width]
  float* out;
};

struct NormedSums {
  Size batch, tokens, channels;
  float epsilon;
  const float* input;
  float* out;  // [batch][channels]
};

// Added to the scores, [batch][heads][queries][keys]. A stride of 0 repeats, and null data means "absent".
struct ScoreBias {
  const float* data;
  Size sampleStride, headStride, queryStride;
};

struct Attention {
  Size batch, heads, queries, keys, headSize;
  float scale;
  bool causal;
  Rows q, k, v;  // [batch * tokens][heads * headSize]
  float* out;
  ScoreBias bias;
  const float* mask;  // [batch][keys], 0 for padding; or null
};

struct Map {
  MapOp op;
  Activation activation;
  Size shape[kMaxRank], outStrides[kMaxRank], aStrides[kMaxRank], bStrides[kMaxRank];
  float* out;
  const float* a;
  const float* b;
};

// Works along the middle axis of [outer][length][inner]. Softmax keeps that axis and needs inner = 1.
struct Reduce {
  Reduction op;
  Size outer, length, inner;
  const float* input;
  float* out;
};

struct PackFloats {
  Size columns, depth, columnStride, depthStride;
  const float* input;
  float* out;
};

// Weights [rows][taps][channels] and the integer grid they are rounded to.
struct WeightGrid {
  Size rows, taps, channels;
  Size groupSize;  // 0 for one step per row, and then no multipliers
  int bits;
  const float* weights;
  float* scales;
  int8_t* multipliers;  // [rows][groups]
};

struct FitGrid {
  WeightGrid grid;
  bool search;
  const float* importance;  // weighs each input's squared error in the search
};

// Column order[i] is rounded i-th, after adding the sum of feedback[i][j] * (error of column order[j]) over j < i.
struct RoundToGrid {
  WeightGrid grid;
  Size turns;  // the length of `order`; other columns are left alone
  const int32_t* order;
  const float* feedback;
  int8_t* codes;
};

struct WeightGradient;
struct StageGradient;
struct AttentionGradient;
struct Round;
struct Adam;

struct KernelTable {
  const char* name;
  void (*floatProduct)(const FloatProduct&, Workers&);
  void (*integerProduct)(const IntegerProduct&, Workers&);
  void (*stage)(const Stage&, Workers&);
  void (*attention)(const Attention&, Workers&);
  void (*map)(const Map&, Workers&);
  void (*reduce)(const Reduce&, Workers&);
  void (*packFloats)(const PackFloats&, Workers&);
  void (*fitGrid)(const FitGrid&, Workers&);
  void (*roundToGrid)(const RoundToGrid&, Workers&);
  void (*snap)(const Snap&, Workers&);
  void (*weightGradient)(const WeightGradient&, Workers&);
  void (*stageGradient)(const StageGradient&, Workers&);
  void (*attentionGradient)(const AttentionGradient&, Workers&);
  void (*roundValues)(const Round&, Workers&);
  void (*adam)(const Adam&, Workers&);
  void (*roundFp4)(const RoundFp4&, Workers&);
  void (*gather)(const Gather&, Workers&);
  void (*integerAttention)(const Attention&, Workers&);
  void (*winograd)(const Winograd&, Workers&);
  void (*normedSums)(const NormedSums&, Workers&);
};

// Internal linkage here and under vector/: a copy compiled for AVX-512 must never stand in for the baseline's.
namespace {

constexpr Size divideUp(Size value, Size divisor) { return (value + divisor - 1) / divisor; }
constexpr Size roundUp(Size value, Size multiple) { return divideUp(value, multiple) * multiple; }
constexpr Size smaller(Size a, Size b) { return a < b ? a : b; }
constexpr Size larger(Size a, Size b) { return a < b ? b : a; }
constexpr Size fp4BlockSize(Fp4Rule rule) { return rule == Fp4Rule::mx ? 2 * kLanes : kLanes; }
constexpr int largestMultiplier(int bits) { return 127 >> (bits - 1); }

}  // namespace
}  // namespace diffquant
