export type { OnnxAttribute, OnnxGraph, OnnxModel, OnnxNode, OnnxValue } from './onnx/model.js';
export { dtypeOfOnnxType, onnxTypeOf } from './onnx/model.js';
export { readOnnx } from './onnx/read.js';
export { writeOnnx } from './onnx/write.js';
