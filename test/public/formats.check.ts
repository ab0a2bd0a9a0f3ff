import { join } from 'node:path';
import test from 'ava';
import { listImages } from '../../formats/images/files.js';
import { openImages } from '../../formats/images/source.js';
import { readOnnx, writeOnnx } from '../../formats/onnx.js';
import { readPytorch } from '../../formats/weights/pytorch.js';
import { elementCount, type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { tempFolder } from '../formats/support.js';
import { PUBLIC } from './folder.js';

function sameBytes(a: StoredTensor, b: StoredTensor | undefined): boolean {
  return b !== undefined && Buffer.compare(a.bytes(), b.bytes()) === 0;
}

test("RLFN's zip checkpoint holds the weights of its ONNX export", (t) => {
  const checkpoint = [...readPytorch(join(PUBLIC, 'rlfn/rlfn_x4.pth'))];
  const exported = [...readOnnx(join(PUBLIC, 'rlfn/rlfn_x4.onnx')).graph.initializers.values()];
  t.true(checkpoint.length > 0);
  for (const [name, tensor] of checkpoint)
    t.true(
      exported.some((other) => sameBytes(tensor, other)),
      name,
    );
});

test("CARN's legacy checkpoint gives every value in its storages", (t) => {
  const tensors = [...readPytorch(join(PUBLIC, 'carn/carn_m.pth')).values()];
  t.is(
    tensors.reduce((count, { shape }) => count + elementCount(shape), 0),
    414811,
  );
  const sum = tensors.reduce((total, tensor) => toFloat32(tensor).reduce((a, b) => a + b, total), 0);
  t.true(Math.abs(sum - -5.311399) < 1e-5, `${sum}`);
});

for (const name of ['faces64/unet/model.onnx', 'squeezenet/SqueezeNet_fp16.onnx', 'rlfn/rlfn_x2.onnx']) {
  test(`${name} survives a round trip`, (t) => {
    const model = readOnnx(join(PUBLIC, name));
    const path = join(tempFolder(t), 'model.onnx');
    writeOnnx(path, model);
    const copy = readOnnx(path);
    t.is(JSON.stringify(copy), JSON.stringify(model));
    t.true([...model.graph.initializers].every(([key, tensor]) => sameBytes(tensor, copy.graph.initializers.get(key))));
  });
}

test('Set5 reads as five RGB images of their own sizes', async (t) => {
  const sizes: string[] = [];
  const names = listImages(join(PUBLIC, 'set5/HR'));
  for await (const { width, height, channels } of (await openImages(join(PUBLIC, 'set5/HR'))).batches(8)) {
    sizes.push(`${names[sizes.length]} ${width}x${height}x${channels}`);
  }
  t.deepEqual(sizes, [
    'baby.png 512x512x3',
    'bird.png 288x288x3',
    'butterfly.png 256x256x3',
    'head.png 280x280x3',
    'woman.png 228x344x3',
  ]);
});
