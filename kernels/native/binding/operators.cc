#include <algorithm>
#include <vector>

#include "../log2_planes.h"
#include "../quantile.h"
#include "call.h"

namespace diffquant {

void readPrologue(Call& call, Stage& job, const char* activation) {
  job.norm = call.choice<Norm>("norm");
  job.groups = call.size("groups");
  job.epsilon = static_cast<float>(call.number("epsilon"));
  job.activation = call.choice<Activation>(activation);
  require(job.channels % job.groups == 0, "the groups do not divide the channels");
}

void stage(Call& call) {
  Stage job{};
  job.batch = call.size("batch");
  job.height = call.size("height");
  job.width = call.size("width");
  job.channels = call.size("channels");
  readPrologue(call, job);
  job.rotation = call.integer("rotation", 1, job.channels);
  job.upsample = call.size("upsample");
  job.padTop = call.integer("padTop", 0);
  job.padLeft = call.integer("padLeft", 0);
  job.outH = call.integer("outH", job.padTop + times({job.height, job.upsample}));
  job.outW = call.integer("outW", job.padLeft + times({job.width, job.upsample}));
  job.staging = call.choice<Staging>("staging");
  job.largestCode = static_cast<int>(call.integer("largestCode", 1, 255));
  const Size inputStride = call.integer("inputStride", 0);
  const Size scaleStride = call.integer("scaleStride", 0), shiftStride = call.integer("shiftStride", 0);
  const bool floats = job.staging == Staging::floats, perRow = job.staging == Staging::codesPerRow;
  require((job.rotation & (job.rotation - 1)) == 0 && job.channels % job.rotation == 0,
          "a rotation's block must be a power of two that divides the channels");
  require(!perRow || (job.outH == job.height && job.outW == job.width), "rows with their own scales cannot be padded");
  require(job.staging != Staging::codesPerSample || (job.norm != Norm::layer && job.rotation == 1),
          "the range of a sample cannot be found ahead of a layer norm or a rotation");

  const Size rows = times({job.batch, job.height, job.width}), scales = floats ? 0 : perRow ? rows : job.batch;
  job.outChannels = floats ? job.channels : roundUp(job.channels, kQuad);
  const Size outLength = times({job.batch, job.outH, job.outW, job.outChannels});
  job.input = call.rows("input", rows, inputStride, job.channels);
  job.gain = call.optionalArray<float>("gain", job.channels);
  job.bias = call.optionalArray<float>("bias", job.channels);
  job.scale = call.optionalRows("scale", job.batch, scaleStride, job.channels);
  job.shift = call.optionalRows("shift", job.batch, shiftStride, job.channels);
  job.factors = call.optionalArray<float>("factors", job.channels);
  if (floats) {
    job.out = call.array<float>("out", outLength);
  } else {
    job.out = call.array<uint8_t>("out", outLength);
    job.outScales = call.array<float>("outScales", scales);
    job.outZeros = call.array<int32_t>("outZeros", scales);
  }
  call.runtime().kernels->stage(job, call.runtime().workers);
}

void snap(Call& call) {
  Snap job{};
  job.batch = call.size("batch");
  job.pixels = call.size("pixels");
  job.channels = call.size("channels");
  job.points = call.integer("points", 0);
  job.centred = call.flag("centred");
  job.decode = call.flag("decode");
  const Size length = times({job.batch, job.pixels, job.channels});
  job.input = call.array<float>("input", length);
  job.codebook = call.array<float>("codebook", times({job.points, job.channels}));
  job.out = call.array<float>("out", length);
  job.centres = call.array<float>("centres", job.batch * job.channels);
  job.spreads = call.array<float>("spreads", job.batch * job.channels);
  call.runtime().kernels->snap(job, call.runtime().workers);
}

void roundFp4(Call& call) {
  RoundFp4 job{};
  job.batch = call.size("batch");
  job.pixels = call.size("pixels");
  job.channels = call.size("channels");
  job.rule = call.choice<Fp4Rule>("rule");
  job.reach = call.integer("reach", 0, 6 * 448);
  const Size rows = times({job.batch, job.pixels}), length = times({rows, job.channels});
  job.input = call.array<float>("input", length);
  job.out = call.array<float>("out", length);
  job.tensorScales = call.array<float>("tensorScales", job.batch);
  job.blockScales = call.optionalArray<float>("blockScales", rows * divideUp(job.channels, fp4BlockSize(job.rule)));
  call.runtime().kernels->roundFp4(job, call.runtime().workers);
}

void gather(Call& call) {
  Gather job{};
  job.rows = call.size("rows");
  job.channels = call.size("channels");
  job.width = call.size("width");
  job.terms = call.integer("terms", job.width);
  job.input = call.array<float>("input", times({job.rows, job.channels}));
  const int32_t* givenSources = call.array<int32_t>("sources", job.terms);
  job.factors = call.array<float>("factors", job.terms);
  const int32_t* givenTargets = call.array<int32_t>("targets", job.terms - job.width);
  job.out = call.array<float>("out", times({job.rows, job.width}));
  // The indices are copied, since an output that overlapped them could change them after they have been checked.
  const auto checked = [](const int32_t* given, Size count, Size limit) {
    std::vector<int32_t> indices(given, given + count);
    for (const int32_t index : indices) require(index >= 0 && index < limit, "a term names no channel");
    return indices;
  };
  const std::vector<int32_t> sources = checked(givenSources, job.terms, job.channels);
  const std::vector<int32_t> targets = checked(givenTargets, job.terms - job.width, job.width);
  job.sources = sources.data();
  job.targets = targets.data();
  call.runtime().kernels->gather(job, call.runtime().workers);
}

void quantile(Call& call) {
  Quantile job{};
  job.batch = call.size("batch");
  job.pixels = call.size("pixels");
  job.channels = call.size("channels");
  job.groupSize = call.size("groupSize");
  job.share = call.number("share");
  require(job.share >= 0 && job.share <= 1, "share must be from 0 to 1");
  job.input = call.array<float>("input", times({job.batch, job.pixels, job.channels}));
  job.out = call.array<float>("out", job.batch * divideUp(job.channels, job.groupSize));
  quantile(job, call.runtime().workers);
}

void normedSums(Call& call) {
  NormedSums job{};
  job.batch = call.size("batch");
  job.tokens = call.size("tokens");
  job.channels = call.size("channels");
  job.epsilon = static_cast<float>(call.number("epsilon"));
  job.input = call.array<float>("input", times({job.batch, job.tokens, job.channels}));
  job.out = call.array<float>("out", job.batch * job.channels);
  call.runtime().kernels->normedSums(job, call.runtime().workers);
}

napi_value log2Planes(Call& call) {
  Log2Planes job{};
  job.count = call.size("count");
  job.planes = call.integer("planes", 1, 64);
  job.largestExponent = static_cast<int>(call.integer("largestExponent", 0, 127));
  job.scale = call.number("scale");
  job.shift = call.number("shift");
  job.input = call.array<float>("input", job.count);
  job.out = call.array<float>("out", times({job.planes + 1, job.count}));
  napi_value result = nullptr;
  napi_create_uint32(call.env(), static_cast<uint32_t>(log2Planes(job)), &result);
  return result;
}

Attention readAttention(Call& call) {
  Attention job{};
  job.batch = call.size("batch");
  job.heads = call.size("heads");
  job.queries = call.size("queries");
  job.keys = call.size("keys");
  job.headSize = call.size("headSize");
  job.scale = static_cast<float>(call.number("scale"));
  job.causal = call.flag("causal");
  const Size qStride = call.integer("qStride", 0), kStride = call.integer("kStride", 0);
  const Size vStride = call.integer("vStride", 0), width = times({job.heads, job.headSize});
  job.q = call.rows("q", times({job.batch, job.queries}), qStride, width);
  job.k = call.rows("k", times({job.batch, job.keys}), kStride, width);
  job.v = call.rows("v", times({job.batch, job.keys}), vStride, width);
  return job;
}

void attention(Call& call) {
  constexpr Size kLargestRoundedHead = 1 << 15;
  Attention job = readAttention(call);
  const bool rounded = call.flag("rounded");
  ScoreBias& bias = job.bias;
  bias.sampleStride = call.integer("biasSampleStride", 0);
  bias.headStride = call.integer("biasHeadStride", 0);
  bias.queryStride = call.integer("biasQueryStride", 0);
  require(!rounded || job.headSize <= kLargestRoundedHead, "the heads are too large for exact sums");
  job.out = call.array<float>("out", times({job.batch, job.queries, job.heads, job.headSize}));
  const Size headLength = extent(job.queries, bias.queryStride, job.keys);
  bias.data = call.optionalArray<float>(
      "bias", extent(job.batch, bias.sampleStride, extent(job.heads, bias.headStride, headLength)));
  job.mask = call.optionalArray<float>("mask", times({job.batch, job.keys}));
  const KernelTable& kernels = *call.runtime().kernels;
  (rounded ? kernels.integerAttention : kernels.attention)(job, call.runtime().workers);
}

void map(Call& call) {
  Map job{};
  job.op = call.choice<MapOp>("op");
  job.activation = call.choice<Activation>("activation");
  const int32_t* layout = call.array<int32_t>("layout", 4 * kMaxRank);
  for (Size* part : {job.shape, job.outStrides, job.aStrides, job.bStrides}) {
    std::copy_n(layout, kMaxRank, part);
    layout += kMaxRank;
    require(*std::min_element(part, part + kMaxRank) >= (part == job.shape), "a length or a stride is out of range");
  }
  Size total = 1;
  for (const Size length : job.shape) total = times({total, length});
  const auto reach = [&](const Size* strides) {
    Size length = 1;
    for (int axis = 0; axis < kMaxRank; ++axis) length = extent(job.shape[axis], strides[axis], length);
    return length;
  };
  job.out = call.array<float>("out", larger(total, reach(job.outStrides)));
  job.a = call.array<float>("a", reach(job.aStrides));
  job.b = call.array<float>("b", reach(job.bStrides));
  call.runtime().kernels->map(job, call.runtime().workers);
}

void reduce(Call& call) {
  Reduce job{};
  job.op = call.choice<Reduction>("op");
  job.outer = call.size("outer");
  job.length = call.size("length");
  const bool softmax = job.op == Reduction::softmax;
  job.inner = call.integer("inner", 1, softmax ? 1 : kLargestSize);
  job.input = call.array<float>("input", times({job.outer, job.length, job.inner}));
  job.out = call.array<float>("out", times({job.outer, softmax ? job.length : job.inner}));
  call.runtime().kernels->reduce(job, call.runtime().workers);
}

}  // namespace diffquant
