import type { Dtype, StoredTensor } from '../weights/stored-tensor.js';

export type OnnxAttribute =
  | { type: 'float' | 'int'; value: number }
  | { type: 'floats' | 'ints'; value: number[] }
  | { type: 'string'; value: string }
  | { type: 'strings'; value: string[] }
  | { type: 'tensor'; value: StoredTensor }
  | { type: 'graph'; value: OnnxGraph };

export interface OnnxNode {
  name: string;
  opType: string;
  /** Empty for the standard operators. */
  domain: string;
  /** An optional input that is left out has an empty name. */
  inputs: string[];
  outputs: string[];
  attributes: Record<string, OnnxAttribute>;
}

export interface OnnxValue {
  name: string;
  /** Undefined for anything but a numeric tensor. */
  dtype: Dtype | undefined;
  /** A size, a symbol, or undefined where unknown. Undefined as a whole when even the rank is. */
  dims: (number | string | undefined)[] | undefined;
}

export interface OnnxGraph {
  name: string;
  nodes: OnnxNode[];
  initializers: Map<string, StoredTensor>;
  /** What the caller must feed: initializers, which old files list as inputs too, are left out. */
  inputs: OnnxValue[];
  outputs: OnnxValue[];
}

export interface OnnxModel {
  /** The version of the standard operators. */
  opset: number;
  /** The versions of other domains, such as `com.microsoft`. */
  domainOpsets?: Record<string, number>;
  graph: OnnxGraph;
  metadata: Record<string, string>;
}

const ELEMENT_TYPES: Record<Dtype, number> = {
  F32: 1,
  U8: 2,
  I8: 3,
  U16: 4,
  I16: 5,
  I32: 6,
  I64: 7,
  BOOL: 9,
  F16: 10,
  F64: 11,
  U32: 12,
  U64: 13,
  BF16: 16,
  F8_E4M3: 17,
  F8_E5M2: 19,
  U4: 21,
  I4: 22,
};

/** The number that ONNX gives an element type, as in the `to` attribute of Cast. */
export function onnxTypeOf(dtype: Dtype): number {
  return ELEMENT_TYPES[dtype];
}

export function dtypeOfOnnxType(type: number): Dtype | undefined {
  return (Object.keys(ELEMENT_TYPES) as Dtype[]).find((dtype) => ELEMENT_TYPES[dtype] === type);
}
