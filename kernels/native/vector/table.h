// Every kernel, compiled for the `Isa` that the including file has defined.
#pragma once

#include "../dispatch.h"
#include "adam.h"
#include "attention.h"
#include "attention_gradient.h"
#include "elementwise.h"
#include "float_product.h"
#include "fp4.h"
#include "gather.h"
#include "integer_attention.h"
#include "integer_product.h"
#include "normed_sums.h"
#include "rounding.h"
#include "stage.h"
#include "stage_gradient.h"
#include "subset.h"
#include "weight_gradient.h"
#include "weight_grid.h"
#include "winograd.h"

namespace diffquant {
namespace {

// A constant expression, so that loading the addon runs none of an instruction set's code.
constexpr KernelTable kernelTable(const char* name) {
  return {name,
          floatProduct,
          integerProduct<Isa>,
          stage,
          attention,
          map,
          reduce,
          packFloats,
          fitGrid,
          roundToGrid,
          snap,
          weightGradient,
          stageGradient,
          attentionGradient,
          roundValues,
          adam,
          roundFp4,
          gather,
          integerAttention,
          winograd,
          normedSums};
}

}  // namespace
}  // namespace diffquant
