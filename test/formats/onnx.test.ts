import { copyFileSync, existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { type OnnxGraph, type OnnxModel, readOnnx, writeOnnx } from '../../formats/onnx.js';
import { type StoredTensor, storedFloats } from '../../formats/weights/stored-tensor.js';
import {
  arbitraryTensors,
  checkCorruption,
  contentsOf,
  fixture,
  ramp,
  refusal,
  SEEDED,
  SIGNED,
  tempFile,
  tempFolder,
  valuesOf,
} from './support.js';

function modelOf(initializers: Map<string, StoredTensor>, nodes: OnnxGraph['nodes'] = []): OnnxModel {
  return { opset: 21, metadata: {}, graph: { name: 'g', nodes, initializers, inputs: [], outputs: [] } };
}

function plain(model: OnnxModel): string {
  return JSON.stringify(model, (key, value) => {
    if (value instanceof Map) return contentsOf(value);
    return key === 'bytes' && typeof value === 'function' ? [...value()] : value;
  });
}

for (const name of ['inline.onnx', 'external.onnx']) {
  test(`reads ${name}, which the onnx package wrote`, (t) => {
    const { graph, ...model } = readOnnx(fixture(name));
    t.deepEqual(model, { opset: 21, domainOpsets: { test: 1 }, metadata: { author: 'é' } });
    t.deepEqual(graph.inputs, [{ name: 'x', dtype: 'F32', dims: ['batch', 3, undefined] }]);
    t.deepEqual(graph.outputs, [{ name: 'z', dtype: 'F16', dims: [] }]);
    t.is(graph.initializers.size, 9);
    for (const [key, tensor] of graph.initializers) t.deepEqual(valuesOf(tensor), SIGNED, key);
    const [constant, activation, custom] = graph.nodes;
    t.deepEqual(valuesOf(constant.attributes.value.value as StoredTensor), SIGNED);
    t.like(activation, { name: 'act', opType: 'LeakyRelu', domain: '', attributes: { alpha: { value: 0.25 } } });
    t.deepEqual(custom.inputs, ['y', '', 'raw']);
    t.deepEqual(custom.attributes, {
      axis: { type: 'int', value: -1 },
      ends: { type: 'ints', value: [-2, 2 ** 63] },
      scales: { type: 'floats', value: [0.5, 2] },
      mode: { type: 'string', value: 'é' },
      names: { type: 'strings', value: ['a', 'b'] },
    });
  });
}

test('round-trips a model with a subgraph', (t) => {
  const model = readOnnx(fixture('inline.onnx'));
  model.graph.nodes[2].attributes.body = { type: 'graph', value: readOnnx(fixture('external.onnx')).graph };
  const path = join(tempFolder(t), 'a.onnx');
  writeOnnx(path, model);
  t.is(plain(readOnnx(path)), plain(model));
});

test('round-trips any initializers', (t) => {
  const path = join(tempFolder(t), 'a.onnx');
  fc.assert(
    fc.property(arbitraryTensors(['F32', 'F16', 'U4', 'I8', 'I64', 'BOOL']), (tensors) => {
      writeOnnx(path, modelOf(tensors));
      t.deepEqual(contentsOf(readOnnx(path).graph.initializers), contentsOf(tensors));
    }),
    SEEDED,
  );
});

test('writes external data', (t) => {
  const path = join(tempFolder(t), 'a.onnx');
  const tensors = new Map(
    [300, 2, 500].map((size) => [`w${size}`, storedFloats(Float32Array.from(ramp(size)), [size])]),
  );
  writeOnnx(path, modelOf(tensors), { externalData: true });
  t.true(existsSync(`${path}.data`));
  t.deepEqual(contentsOf(readOnnx(path).graph.initializers), contentsOf(tensors));
});

test('refuses external data that is outside the folder, missing or short', (t) => {
  const original = readFileSync(fixture('external.onnx'), 'latin1');
  for (const location of ['../outer.data', '/a/outer.data', '..\\outer.data']) {
    const path = tempFile(t, 'a.onnx', Buffer.from(original.replace('external.data', location), 'latin1'));
    t.throws(() => readOnnx(path), refusal(/outside its folder/));
  }
  const linked = join(tempFolder(t), 'a.onnx');
  copyFileSync(fixture('external.onnx'), linked);
  t.throws(() => readOnnx(linked), refusal(/external.data: .*no such file/));
  symlinkSync(fixture('external.data'), join(dirname(linked), 'external.data'));
  t.throws(() => readOnnx(linked), refusal(/outside its folder/));
  const short = tempFile(t, 'external.data', 'abc');
  writeFileSync(join(dirname(short), 'a.onnx'), original, 'latin1');
  t.throws(() => readOnnx(join(dirname(short), 'a.onnx')), refusal(/truncated/));
});

// Protobuf has no end marker, so a cut between the last fields gives a valid, shorter model.
test('survives corruption', (t) =>
  checkCorruption(t, fixture('inline.onnx'), (path) => plain(readOnnx(path)), { cutsMayParse: true }));

test('refuses a flood of empty fields', (t) => {
  const path = tempFile(t, 'a.onnx', Buffer.alloc(4_000_000, Uint8Array.of(0x12, 0)));
  t.throws(() => readOnnx(path), refusal(/more than \d+ fields/));
});
