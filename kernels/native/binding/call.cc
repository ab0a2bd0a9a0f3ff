#include "call.h"

#include <stdexcept>

namespace diffquant {

void require(bool condition, const char* problem) {
  if (!condition) throw std::invalid_argument(problem);
}

Size times(std::initializer_list<Size> factors) {
  constexpr Size kLimit = Size{1} << 40;
  Size product = 1;
  for (const Size factor : factors) {
    require(factor == 0 || product <= kLimit / factor, "a size is too large");
    product *= factor;
  }
  return product;
}

Size extent(Size rows, Size stride, Size width) { return times({rows - 1, stride}) + width; }

Call::Call(napi_env env, napi_callback_info info) : env_(env) {
  size_t count = kMostArguments;
  void* data = nullptr;
  require(napi_get_cb_info(env, info, &count, arguments_, nullptr, &data) == napi_ok, "cannot read the arguments");
  runtime_ = static_cast<Runtime*>(data);
}

double Call::number(const char* name) {
  if (!options_) options_ = array<double>("options", kMostOptions);
  require(optionsRead_ < kMostOptions, name);
  return options_[optionsRead_++];
}

Size Call::integer(const char* name, Size lowest, Size highest) {
  const double value = number(name);
  const bool inRange = value >= static_cast<double>(lowest) && value <= static_cast<double>(highest);
  if (!inRange || static_cast<double>(static_cast<Size>(value)) != value) {
    throw std::invalid_argument(std::string(name) + " must be an integer from " + std::to_string(lowest) + " to " +
                                std::to_string(highest));
  }
  return static_cast<Size>(value);
}

void* Call::nextArray(const char* name, napi_typedarray_type type, Size length, bool optional) {
  const napi_value value = arguments_[next_++];
  napi_valuetype kind;
  if (optional && napi_typeof(env_, value, &kind) == napi_ok && kind == napi_undefined) return nullptr;
  napi_typedarray_type actualType;
  size_t actualLength = 0;
  void* data = nullptr;
  if (napi_get_typedarray_info(env_, value, &actualType, &actualLength, &data, nullptr, nullptr) != napi_ok ||
      actualType != type) {
    throw std::invalid_argument(std::string(name) + " is not a typed array of the right kind");
  }
  if (actualLength < static_cast<size_t>(length)) {
    throw std::invalid_argument(std::string(name) + " holds " + std::to_string(actualLength) + " values where " +
                                std::to_string(length) + " are needed");
  }
  return data;
}

}  // namespace diffquant
