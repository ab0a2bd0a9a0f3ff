// Holds every instruction set in this build to the scalar kernels' bits, on seeded jobs. It needs no Node, so that it
// can run under an emulator: conformance.sh builds it for each target.
#include <algorithm>
#include <cstdio>
#include <cstring>
#include <random>
#include <vector>

#include "../../kernels/native/code_packing.h"
#include "../../kernels/native/dispatch.h"
#include "../../kernels/native/log2_planes.h"
#include "../../kernels/native/quantile.h"
#include "../../kernels/native/training_jobs.h"
#include "../../kernels/native/workers.h"

using namespace diffquant;

namespace {

constexpr unsigned kSeeds = 150;

using Floats = std::vector<float>;

Floats joined(std::initializer_list<Floats> parts) {
  Floats whole;
  for (const Floats& part : parts) whole.insert(whole.end(), part.begin(), part.end());
  return whole;
}

class Trial {
 public:
  Trial(const KernelTable& kernels, Workers& workers, unsigned seed)
      : kernels_(kernels), workers_(workers), random_(seed), extreme_(seed % 3 == 0) {}

  Floats layer() {
    Window window{};
    const bool pointwise = pick(0, 1);
    const Size pad = pointwise ? 0 : pick(0, 2), rotation = pick(0, 2) ? 1 : Size{1} << pick(1, 7);
    const Size channels = rotation > 1 ? rotation * pick(1, divideUp(48, rotation)) : 2 * pick(1, 50) - pick(0, 1);
    window.kernelH = window.kernelW = pointwise ? 1 : pick(1, 3);
    window.strideH = window.strideW = pointwise ? 1 : pick(1, 2);
    window.dilationH = window.dilationW = pointwise ? 1 : pick(1, 2);

    Stage stage{};
    stage.batch = pick(1, 2);
    stage.height = pick(5, 7);
    stage.width = pick(5, 7);
    stage.channels = stage.outChannels = channels;
    stage.norm = extreme_ ? Norm::none : pointwise && pick(0, 1) ? Norm::layer : Norm::group;
    stage.groups = channels % 2 ? 1 : 2;
    stage.epsilon = 1e-5f;
    stage.activation = extreme_ ? Activation::none : activation();
    stage.upsample = pointwise ? 1 : pick(1, 2);
    stage.padTop = stage.padLeft = pad;
    stage.outH = stage.height * stage.upsample + 2 * pad;
    stage.outW = stage.width * stage.upsample + 2 * pad;
    const Size pixels = stage.batch * stage.outH * stage.outW;
    Floats input = values(pixels * channels), staged(pixels * channels);
    for (float& value : input) value = extreme_ ? pick(0, 19) > 0 : value;
    const Floats modulation = values(stage.batch * channels);
    stage.input = {input.data(), channels};
    if (!extreme_) stage.scale = stage.shift = {modulation.data(), channels};
    if (!extreme_ && pick(0, 1)) stage.factors = modulation.data();
    stage.rotation = rotation;
    stage.out = staged.data();
    kernels_.stage(stage, workers_);

    window.batch = stage.batch;
    window.height = stage.outH;
    window.width = stage.outW;
    window.channels = window.pixelStride = channels;
    window.outH = (window.height - (window.kernelH - 1) * window.dilationH - 1) / window.strideH + 1;
    window.outW = (window.width - (window.kernelW - 1) * window.dilationW - 1) / window.strideW + 1;
    const Size columns = pick(1, 90), taps = window.kernelH * window.kernelW, depth = taps * channels;
    const Size outputs = window.batch * window.outH * window.outW * columns;
    const Floats weights = values(columns * depth), extras = values(outputs);
    Floats packed(roundUp(columns, kLanes) * depth), out(2 * outputs + columns * depth);
    const Rows rows{extras.data(), columns};
    Epilogue epilogue{
        columns, extras.data(), rows, rows, rows, activation(), out.data(), columns, pick(0, 1) ? rows : Rows{}};
    kernels_.packFloats({columns, depth, depth, 1, weights.data(), packed.data()}, workers_);
    kernels_.floatProduct({window, staged.data(), packed.data(), epilogue}, workers_);
    const Size pixelsOut = outputs / columns;
    Floats gradient(roundUp(columns, kLanes) * pixelsOut);
    kernels_.packFloats({columns, pixelsOut, 1, columns, extras.data(), gradient.data()}, workers_);
    kernels_.weightGradient({window, columns, staged.data(), gradient.data(), &out[2 * outputs]}, workers_);
    epilogue.out += outputs;
    stage.staging = pointwise ? Staging::codesPerRow : Staging::codesPerSample;
    if (!pick(0, 3) || (!pointwise && rotation > 1)) stage.staging = Staging::codesOnGrid;
    quantizedProduct(stage, window, epilogue, weights);
    return out;
  }

  Floats attention() {
    Attention job{pick(1, 2),      pick(1, 3), pick(1, 80), pick(1, 150), pick(1, 40), 0.4f,
                  pick(0, 1) == 1, {},         {},          {},           {}};
    const Size width = job.heads * job.headSize;
    const Floats q = values(job.batch * job.queries * width), kv = values(job.batch * job.keys * 2 * width);
    const Size stride = width + pick(0, 3), queries = job.batch * job.queries * stride,
               keys = job.batch * job.keys * stride;
    Floats out(q.size() + queries + 2 * keys);
    job.q = {q.data(), width};
    job.k = {kv.data(), 2 * width};
    job.v = {kv.data() + width, 2 * width};
    job.out = out.data();
    kernels_.attention(job, workers_);
    const Floats gradient = values(q.size());
    float* forQ = &out[q.size()];
    kernels_.attentionGradient({job, gradient.data(), forQ, forQ + queries, forQ + queries + keys, stride}, workers_);
    const Floats bias = values(job.heads * job.queries * job.keys);
    Floats mask = values(job.batch * job.keys), biased(q.size()), rounded(q.size());
    for (size_t key = 0; key < mask.size(); ++key) mask[key] = key % job.keys == 0 || mask[key] > -1;
    if (!pick(0, 2)) job.bias = {bias.data(), 0, job.queries * job.keys, job.keys};
    if (!pick(0, 2)) job.mask = mask.data();
    job.out = biased.data();
    kernels_.attention(job, workers_);
    job.out = rounded.data();
    kernels_.integerAttention(job, workers_);
    return joined({out, biased, rounded});
  }

  Floats winograd() {
    Stage stage{};
    stage.batch = pick(1, 2);
    stage.height = pick(1, 7);
    stage.width = pick(1, 7) * (pick(0, 9) ? 1 : 6);
    stage.channels = kLanes * pick(1, 2);
    stage.norm = static_cast<Norm>(pick(0, 2));
    stage.groups = 2;
    stage.epsilon = 1e-5f;
    stage.activation = activation();
    stage.upsample = pick(1, 2);
    const Size columns = pick(0, 9) ? pick(1, 20) : 70, pixels = stage.batch * stage.height * stage.width;
    const Floats input = values(pixels * stage.channels),
                 packed = values(roundUp(columns, kLanes) * 9 * stage.channels);
    const Floats extras = values(pixels * stage.upsample * stage.upsample * columns);
    Floats out(extras.size()), transformed(roundUp(columns, 4 * kLanes) * kWinogradPoints * stage.channels);
    stage.input = {input.data(), stage.channels};
    const Rows rows{extras.data(), columns};
    const Epilogue epilogue{columns, extras.data(), rows, rows, rows, activation(), out.data(), columns};
    kernels_.winograd({stage, packed.data(), transformed.data(), epilogue}, workers_);
    return out;
  }

  Floats elementwise() {
    const Size m = pick(1, 40), n = pick(1, 40);
    const auto op = static_cast<MapOp>(pick(0, static_cast<Size>(MapOp::count) - 1));
    Floats a = values(m * n), b = values(m * n), out(3 * m * n);
    for (float& value : a) value = op == MapOp::sqrt ? value * value : 5 * value;
    kernels_.map({op,
                  activation(),
                  {1, 1, 1, 1, m, n},
                  {0, 0, 0, 0, n, 1},
                  {0, 0, 0, 0, n, 1},
                  {0, 0, 0, 0, 1, m},
                  out.data(),
                  a.data(),
                  b.data()},
                 workers_);
    const auto reduction = static_cast<Reduction>(pick(0, 2));
    kernels_.reduce({reduction, m, n, 1, b.data(), &out[m * n]}, workers_);
    if (reduction != Reduction::softmax) kernels_.reduce({reduction, 1, m, n, b.data(), &out[2 * m * n]}, workers_);
    return out;
  }

  Floats stageGradient() {
    Stage stage{};
    stage.batch = pick(1, 3);
    stage.height = 1;
    stage.width = pick(1, 70);
    stage.groups = pick(1, 4);
    stage.channels = stage.groups * pick(1, 20);
    stage.norm = static_cast<Norm>(pick(0, 2));
    stage.epsilon = 1e-5f;
    stage.activation = activation();
    const Size chunks = pick(1, 3), rows = stage.batch * stage.channels, length = rows * stage.width;
    const Floats input = values(length), gradient = values(length), factors = values(rows), offsets = values(rows);
    Floats out(length), sums((chunks + 1) * 2 * rows);
    stage.input = {input.data(), stage.channels};
    kernels_.stageGradient({stage, chunks, factors.data(), offsets.data(), gradient.data(), out.data(), sums.data()},
                           workers_);
    return joined({out, sums});
  }

  Floats roundingAndAdam() {
    const Size rows = pick(1, 30), width = pick(1, 70), groupSize = pick(1, 70), length = rows * width;
    const Size grids = rows * divideUp(width, groupSize);
    const int largestCode = (1 << pick(2, 8)) - 1;
    const bool given = pick(0, 1);
    const Floats gradient = values(length), steps(grids, 2.5f / largestCode), zeros(grids, largestCode / 2);
    Floats input = values(length), out(length), forInput(length), forSteps(grids), forZeros(grids);
    Round job{rows,
              width,
              groupSize,
              largestCode,
              input.data(),
              given ? steps.data() : nullptr,
              given ? zeros.data() : nullptr,
              nullptr,
              out.data(),
              forSteps.data(),
              forZeros.data()};
    kernels_.roundValues(job, workers_);
    job.gradient = gradient.data();
    job.out = forInput.data();
    kernels_.roundValues(job, workers_);
    Floats means = values(length), squares(length, 0.1f);
    kernels_.adam({length, 0.01f, 0.9f, 0.99f, 0.5f, 0.1f, 1e-8f, 0.1f, forInput.data(), input.data(), means.data(),
                   squares.data()},
                  workers_);
    return joined({out, forInput, forSteps, forZeros, input, means, squares});
  }

  Floats channelStatistics() {
    const Size batch = pick(1, 2), pixels = pick(1, 40), channels = pick(1, 40), points = pick(0, 5),
               groupSize = pick(1, 40);
    const Floats input = values(batch * pixels * channels);
    Floats codebook = values(points * channels), out(input.size()), centres(batch * channels), spreads(centres.size());
    std::sort(codebook.begin(), codebook.end());
    kernels_.snap({batch, pixels, channels, points, pick(0, 1) == 1, pick(0, 1) == 1, input.data(), codebook.data(),
                   out.data(), centres.data(), spreads.data()},
                  workers_);
    Floats quantiles(batch * divideUp(channels, groupSize));
    quantile({batch, pixels, channels, groupSize, pick(0, 8) / 8.0, input.data(), quantiles.data()}, workers_);
    Floats sums(centres.size()), planes(9 * input.size());
    kernels_.normedSums({batch, pixels, channels, 1e-6f, input.data(), sums.data()}, workers_);
    log2Planes({batch * pixels * channels, pick(1, 8), 127, 2, 0.1, input.data(), planes.data()});
    return joined({out, centres, spreads, quantiles, sums, planes});
  }

  Floats fp4AndGather() {
    const Size batch = pick(1, 2), pixels = pick(1, 300), channels = pick(1, 70);
    const auto rule = static_cast<Fp4Rule>(pick(0, static_cast<Size>(Fp4Rule::count) - 1));
    Floats input = values(batch * pixels * channels), rounded(input.size()), tensorScales(batch, 0.01f);
    for (float& value : input) value = extreme_ && pick(0, 19) ? 0 : value;
    Floats blockScales(batch * pixels * divideUp(channels, fp4BlockSize(rule)));
    kernels_.roundFp4({batch, pixels, channels, rule, pick(0, 1) * 1536, input.data(), rounded.data(),
                       tensorScales.data(), blockScales.data()},
                      workers_);
    const Size width = pick(1, 70), terms = width + pick(0, 9);
    std::vector<int32_t> sources(terms), targets(terms - width);
    for (int32_t& source : sources) source = static_cast<int32_t>(pick(0, channels - 1));
    for (int32_t& target : targets) target = static_cast<int32_t>(pick(0, width - 1));
    Floats factors = values(terms), gathered(batch * pixels * width);
    kernels_.gather({batch * pixels, channels, width, terms, input.data(), sources.data(), factors.data(),
                     targets.data(), gathered.data()},
                    workers_);
    return joined({rounded, tensorScales, blockScales, gathered});
  }

 private:
  void quantizedProduct(Stage stage, Window window, const Epilogue& epilogue, const Floats& weights) {
    const Size columns = epilogue.columns, taps = window.kernelH * window.kernelW, depth = taps * window.channels;
    const int bits = static_cast<int>(pick(2, 8));
    const Size padded = roundUp(columns, kLanes), groupSize = bits < 8 ? kQuad * pick(0, 16) : 0;
    Floats scales(padded), feedback = values(depth * depth);
    for (float& value : feedback) value *= 0.01f;
    std::vector<int8_t> multipliers(columns * depth), codes(columns * depth), panelMultipliers(padded * depth);
    const WeightGrid grid{columns, taps,           window.channels, groupSize,
                          bits,    weights.data(), scales.data(),   multipliers.data()};
    kernels_.fitGrid({grid, pick(0, 1) == 1, nullptr}, workers_);
    kernels_.roundToGrid({grid, depth, nullptr, feedback.data(), codes.data()}, workers_);
    for (int8_t& code : codes) code = extreme_ && pick(0, 19) ? static_cast<int8_t>(-(1 << (bits - 1))) : code;

    window.channels = window.pixelStride = stage.outChannels = roundUp(stage.channels, kQuad);
    const Size pixels = stage.batch * stage.outH * stage.outW;
    std::vector<uint8_t> stream(codes.size()), data(padded * taps * window.channels), input(pixels * window.channels);
    std::vector<int32_t> sums(padded), zeros(pixels, 2);
    Floats inputScales(pixels, 0.05f);
    writeCodeStream(codes.data(), columns * depth, bits, stream.data());
    packCodes({columns, taps, stage.channels, groupSize, bits, stream.data(), groupSize ? multipliers.data() : nullptr,
               data.data(), panelMultipliers.data(), sums.data()},
              workers_);
    stage.largestCode = pick(0, 1) ? 255 : (1 << pick(2, 7)) - 1;
    stage.out = input.data();
    stage.outScales = inputScales.data();
    stage.outZeros = zeros.data();
    kernels_.stage(stage, workers_);
    const int largest = (1 << (bits - 1)) * (bits > 4 && groupSize ? largestMultiplier(bits) : 1);
    const PackedCodes packed{
        bits <= 4,   data.data(),  panelMultipliers.data(), groupSize ? groupSize : window.channels, largest,
        sums.data(), scales.data()};
    kernels_.integerProduct({window, input.data(), inputScales.data(), zeros.data(),
                             stage.staging == Staging::codesPerRow, stage.largestCode, packed, epilogue},
                            workers_);
  }

  Size pick(Size lowest, Size highest) { return lowest + static_cast<Size>(random_() % (highest - lowest + 1)); }
  Activation activation() { return static_cast<Activation>(pick(0, static_cast<Size>(Activation::count) - 1)); }
  Floats values(Size count) {
    Floats result(count);
    for (float& value : result) value = static_cast<float>(pick(-99999, 99999)) / 49999.5f;
    return result;
  }

  const KernelTable& kernels_;
  Workers& workers_;
  std::mt19937 random_;
  const bool extreme_;
};

std::vector<const KernelTable*> tablesUnderTest() {
#if defined(DIFFQUANT_EMULATE_X86)
  return {&kScalarKernels, &kAvx2Kernels, &kAvxVnniKernels, &kAvx512VnniKernels};
#else
  return supportedKernels();
#endif
}

}  // namespace

// Prints a checksum of the scalar results too, so that two architectures can be compared.
int main() {
  Workers one, three;
  three.resize(3);
  const auto tables = tablesUnderTest();
  int failures = 0;
  uint32_t checksum = 0;
  for (unsigned seed = 0; seed < kSeeds; ++seed) {
    for (const auto job :
         {&Trial::layer, &Trial::attention, &Trial::winograd, &Trial::elementwise, &Trial::stageGradient,
          &Trial::roundingAndAdam, &Trial::channelStatistics, &Trial::fp4AndGather}) {
      const Floats expected = (Trial(kScalarKernels, one, seed).*job)();
      for (const float value : expected) {
        uint32_t bits;
        std::memcpy(&bits, &value, sizeof bits);
        checksum = checksum * 31 + (value == 0 ? 0 : bits);
      }
      for (size_t index = 1; index < tables.size(); ++index) {
        if ((Trial(*tables[index], three, seed).*job)() == expected) continue;
        std::printf("%s differs from scalar at seed %u\n", tables[index]->name, seed);
        ++failures;
      }
    }
  }
  std::printf("checked");
  for (const KernelTable* table : tables) std::printf(" %s", table->name);
  std::printf("\nchecksum %08x\n", checksum);
  return failures > 0;
}
