// Every kernel, compiled for the `Isa` that the including file has defined.
#pragma once

#include "../dispatch.h"
#include "attention.h"
#include "elementwise.h"
#include "float_product.h"
#include "integer_product.h"
#include "stage.h"
#include "weight_grid.h"

namespace diffquant {
namespace {

// A constant expression, so that loading the addon runs none of an instruction set's code.
constexpr KernelTable kernelTable(const char* name) {
  return {name, floatProduct, integerProduct<Isa>, stage, attention, map, reduce, packFloats, fitGrid, roundToGrid};
}

}  // namespace
}  // namespace diffquant
