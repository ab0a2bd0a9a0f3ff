// Reads and checks the arguments of one call from JavaScript: a Float64Array of options, then the data.
#pragma once

#include <node_api.h>

#include <initializer_list>
#include <string>

#include "../workers.h"

namespace diffquant {

// One per JavaScript thread that loads the addon.
struct Runtime {
  Workers workers;
  const KernelTable* kernels = nullptr;
};

constexpr Size kLargestSize = INT32_MAX;

void require(bool condition, const char* problem);
// A product that refuses to overflow.
Size times(std::initializer_list<Size> factors);
// The length that holds `rows` rows of `width`, `stride` apart.
Size extent(Size rows, Size stride, Size width);

class Call {
 public:
  Call(napi_env env, napi_callback_info info);

  napi_env env() const { return env_; }
  Runtime& runtime() const { return *runtime_; }

  // The next option. kernels/binding.ts lists them in the order they are read; the name is for errors.
  double number(const char* name);
  Size integer(const char* name, Size lowest, Size highest = kLargestSize);
  Size size(const char* name) { return integer(name, 1); }
  bool flag(const char* name) { return integer(name, 0, 1) == 1; }
  template <class Enum>
  Enum choice(const char* name) {
    return static_cast<Enum>(integer(name, 0, static_cast<Size>(Enum::count) - 1));
  }

  // The next argument, which must hold at least `length` values.
  template <class T>
  T* array(const char* name, Size length) {
    return static_cast<T*>(nextArray(name, typeOf(static_cast<T*>(nullptr)), length, false));
  }
  template <class T>
  T* optionalArray(const char* name, Size length) {
    return static_cast<T*>(nextArray(name, typeOf(static_cast<T*>(nullptr)), length, true));
  }
  Rows optionalRows(const char* name, Size rows, Size stride, Size width) {
    return {optionalArray<float>(name, extent(rows, stride, width)), stride};
  }
  Rows rows(const char* name, Size rows, Size stride, Size width) {
    return {array<float>(name, extent(rows, stride, width)), stride};
  }

 private:
  static constexpr size_t kMostArguments = 16;
  static constexpr Size kMostOptions = 32;

  static napi_typedarray_type typeOf(double*) { return napi_float64_array; }
  static napi_typedarray_type typeOf(float*) { return napi_float32_array; }
  static napi_typedarray_type typeOf(int32_t*) { return napi_int32_array; }
  static napi_typedarray_type typeOf(uint8_t*) { return napi_uint8_array; }
  static napi_typedarray_type typeOf(int8_t*) { return napi_int8_array; }
  void* nextArray(const char* name, napi_typedarray_type type, Size length, bool optional);

  napi_env env_;
  Runtime* runtime_ = nullptr;
  napi_value arguments_[kMostArguments];
  size_t next_ = 0;
  const double* options_ = nullptr;
  Size optionsRead_ = 0;
};

// products.cc
Window readWindow(Call& call);
Size inputLength(const Window& window);
Size depthOf(const Window& window);
Size rowsOf(const Window& window);
void floatProduct(Call& call);
void integerProduct(Call& call);
void winograd(Call& call);
void packFloats(Call& call);
void doubleProduct(Call& call);
void reflect(Call& call);
// operators.cc
void readPrologue(Call& call, Stage& job, const char* activation = "activation");
Attention readAttention(Call& call);
void stage(Call& call);
void snap(Call& call);
void roundFp4(Call& call);
void gather(Call& call);
void quantile(Call& call);
void normedSums(Call& call);
napi_value log2Planes(Call& call);
void attention(Call& call);
void map(Call& call);
void reduce(Call& call);
// training.cc
void weightGradient(Call& call);
void stageGradient(Call& call);
void attentionGradient(Call& call);
void roundValues(Call& call);
void adam(Call& call);
// weights.cc
void fitGrid(Call& call);
void roundToGrid(Call& call);
void writeCodes(Call& call);
void packCodes(Call& call);

}  // namespace diffquant
