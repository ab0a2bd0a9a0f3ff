// Field numbers from onnx.proto, for the messages that we read and write.

export const MODEL = { irVersion: 1, producer: 2, graph: 7, opsets: 8, metadata: 14 };
export const OPSET = { domain: 1, version: 2 };
export const ENTRY = { key: 1, value: 2 };
export const GRAPH = { nodes: 1, name: 2, initializers: 5, inputs: 11, outputs: 12, sparseInitializers: 15 };
export const NODE = { inputs: 1, outputs: 2, name: 3, opType: 4, attributes: 5, domain: 7 };
export const ATTRIBUTE = {
  name: 1,
  float: 2,
  int: 3,
  string: 4,
  tensor: 5,
  graph: 6,
  floats: 7,
  ints: 8,
  strings: 9,
  type: 20,
};
export const ATTRIBUTE_TYPES = { float: 1, int: 2, string: 3, tensor: 4, graph: 5, floats: 6, ints: 7, strings: 8 };
export const VALUE = { name: 1, type: 2 };
export const TYPE = { tensor: 1 };
export const TENSOR_TYPE = { elementType: 1, shape: 2 };
export const SHAPE = { dims: 1 };
export const DIM = { size: 1, symbol: 2 };
export const TENSOR = {
  dims: 1,
  type: 2,
  floats: 4,
  int32s: 5,
  int64s: 7,
  name: 8,
  raw: 9,
  doubles: 10,
  uint64s: 11,
  externalData: 13,
  location: 14,
};
export const EXTERNAL_LOCATION = 1;

/** Protobuf's own limit on a message. */
export const MAX_MESSAGE_BYTES = 2 ** 31 - 1;
