import { basename } from 'node:path';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { checkOutputFile, writeFileAtomic } from '../atomic-write.js';
import { byteLength, checkedBytes, type StoredTensor } from '../weights/stored-tensor.js';
import {
  ATTRIBUTE,
  ATTRIBUTE_TYPES,
  DIM,
  ENTRY,
  EXTERNAL_LOCATION,
  GRAPH,
  MAX_MESSAGE_BYTES,
  MODEL,
  NODE,
  OPSET,
  SHAPE,
  TENSOR,
  TENSOR_TYPE,
  TYPE,
  VALUE,
} from './fields.js';
import {
  type OnnxAttribute,
  type OnnxGraph,
  type OnnxModel,
  type OnnxNode,
  type OnnxValue,
  onnxTypeOf,
} from './model.js';

/** Encoded bytes, with tensors left unread until their turn to be written. */
type Pieces = (Uint8Array | StoredTensor)[];

/** Encodes the fields that hold a tensor's data or say where it is. */
type PlaceTensor = (tensor: StoredTensor) => Pieces;

const MAX_INT64 = 2n ** 63n - 1n;
/** Shape inference needs small constants inside the model. */
const MIN_EXTERNAL_BYTES = 1024;
const PAGE_BYTES = 4096;

function sizeOf(pieces: Pieces): number {
  return pieces.reduce((size, piece) => size + (piece instanceof Uint8Array ? piece.length : byteLength(piece)), 0);
}

function* chunksOf(pieces: Pieces): Generator<Uint8Array> {
  for (const piece of pieces) yield piece instanceof Uint8Array ? piece : checkedBytes(piece);
}

function int(field: number, value: number): Pieces {
  // The largest int64, which Slice uses for "to the end", rounds up to 2^63 as a number.
  const exact = value >= 2 ** 63 ? MAX_INT64 : BigInt(value);
  return [new BinaryWriter().tag(field, WireType.Varint).int64(exact).finish()];
}

function float(field: number, value: number): Pieces {
  return [new BinaryWriter().tag(field, WireType.Bit32).float(value).finish()];
}

function text(field: number, value: string): Pieces {
  return [new BinaryWriter().tag(field, WireType.LengthDelimited).string(value).finish()];
}

function nested(field: number, ...fields: Pieces[]): Pieces {
  const body = fields.flat();
  const pieces = [new BinaryWriter().tag(field, WireType.LengthDelimited).uint64(sizeOf(body)).finish(), ...body];
  // Joining saves a system call for every field.
  return pieces.every((piece) => piece instanceof Uint8Array) ? [Buffer.concat(pieces)] : pieces;
}

function entries(field: number, record: Record<string, string>): Pieces {
  return Object.entries(record).flatMap(([key, value]) =>
    nested(field, text(ENTRY.key, key), text(ENTRY.value, value)),
  );
}

function encodeTensor(field: number, name: string, tensor: StoredTensor, place: PlaceTensor): Pieces {
  const dims = tensor.shape.flatMap((size) => int(TENSOR.dims, size));
  return nested(field, dims, int(TENSOR.type, onnxTypeOf(tensor.dtype)), text(TENSOR.name, name), place(tensor));
}

function encodeDim(dim: number | string | undefined): Pieces {
  if (dim === undefined) return nested(SHAPE.dims);
  return nested(SHAPE.dims, typeof dim === 'number' ? int(DIM.size, dim) : text(DIM.symbol, dim));
}

function encodeValue(field: number, { name, dtype, dims }: OnnxValue): Pieces {
  if (!dtype) return nested(field, text(VALUE.name, name));
  const shape = dims ? nested(TENSOR_TYPE.shape, dims.flatMap(encodeDim)) : [];
  const tensorType = nested(TYPE.tensor, int(TENSOR_TYPE.elementType, onnxTypeOf(dtype)), shape);
  return nested(field, text(VALUE.name, name), nested(VALUE.type, tensorType));
}

function encodeAttributeValue({ type, value }: OnnxAttribute, place: PlaceTensor): Pieces {
  const field = ATTRIBUTE[type];
  switch (type) {
    case 'float':
      return float(field, value);
    case 'int':
      return int(field, value);
    case 'string':
      return text(field, value);
    case 'floats':
      return value.flatMap((item) => float(field, item));
    case 'ints':
      return value.flatMap((item) => int(field, item));
    case 'strings':
      return value.flatMap((item) => text(field, item));
    case 'tensor':
      return encodeTensor(field, '', value, place);
    case 'graph':
      return encodeGraph(field, value, place);
  }
}

function encodeNode(node: OnnxNode, place: PlaceTensor): Pieces {
  return nested(
    GRAPH.nodes,
    node.inputs.flatMap((name) => text(NODE.inputs, name)),
    node.outputs.flatMap((name) => text(NODE.outputs, name)),
    text(NODE.name, node.name),
    text(NODE.opType, node.opType),
    Object.entries(node.attributes).flatMap(([name, attribute]) =>
      nested(
        NODE.attributes,
        text(ATTRIBUTE.name, name),
        encodeAttributeValue(attribute, place),
        int(ATTRIBUTE.type, ATTRIBUTE_TYPES[attribute.type]),
      ),
    ),
    text(NODE.domain, node.domain),
  );
}

function encodeGraph(field: number, graph: OnnxGraph, place: PlaceTensor): Pieces {
  return nested(
    field,
    graph.nodes.flatMap((node) => encodeNode(node, place)),
    text(GRAPH.name, graph.name || 'graph'),
    [...graph.initializers].flatMap(([name, tensor]) => encodeTensor(GRAPH.initializers, name, tensor, place)),
    graph.inputs.flatMap((value) => encodeValue(GRAPH.inputs, value)),
    graph.outputs.flatMap((value) => encodeValue(GRAPH.outputs, value)),
  );
}

/** A low version that still has the opset's types, so that older runtimes accept the file. */
function irVersion(opset: number): number {
  const opsetsThatRaisedIt = [19, 21, 23, 24, 25];
  return 8 + opsetsThatRaisedIt.filter((first) => opset >= first).length;
}

function encodeModel(model: OnnxModel, place: PlaceTensor): Pieces {
  return [
    int(MODEL.irVersion, irVersion(model.opset)),
    text(MODEL.producer, 'diffquant'),
    encodeGraph(MODEL.graph, model.graph, place),
    Object.entries({ '': model.opset, ...model.domainOpsets }).flatMap(([domain, version]) =>
      nested(MODEL.opsets, text(OPSET.domain, domain), int(OPSET.version, version)),
    ),
    entries(MODEL.metadata, model.metadata),
  ].flat();
}

function placeInline(tensor: StoredTensor): Pieces {
  return nested(TENSOR.raw, [tensor]);
}

/** Weights go to `<path>.data` when the model would pass 2 GB, or when `externalData` asks for it. */
export function writeOnnx(path: string, model: OnnxModel, { externalData = false } = {}): void {
  checkOutputFile(path);
  let pieces = encodeModel(model, placeInline);
  if (externalData || sizeOf(pieces) > MAX_MESSAGE_BYTES) {
    const dataPath = `${path}.data`;
    const data: Pieces = [];
    let end = 0;
    pieces = encodeModel(model, (tensor) => {
      const length = byteLength(tensor);
      if (length < MIN_EXTERNAL_BYTES) return placeInline(tensor);
      // Runtimes map page-aligned tensors instead of copying them.
      const offset = Math.ceil(end / PAGE_BYTES) * PAGE_BYTES;
      data.push(new Uint8Array(offset - end), tensor);
      end = offset + length;
      const place = { location: basename(dataPath), offset: String(offset), length: String(length) };
      return [...entries(TENSOR.externalData, place), ...int(TENSOR.location, EXTERNAL_LOCATION)];
    });
    writeFileAtomic(dataPath, chunksOf(data));
  }
  writeFileAtomic(path, chunksOf(pieces));
}
