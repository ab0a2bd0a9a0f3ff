import { existsSync } from 'node:fs';
import test from 'ava';
import { importRuntime, importRuntimeWith, providerRemedy } from '../../../models/onnx/runtime.js';
import { refusal } from '../../formats/support.js';

const runtime = await importRuntime();
const lacksCuda = runtime?.listSupportedBackends().some(({ name, bundled }) => name === 'cuda' && !bundled);

(runtime ? test : test.skip)('a provider that this platform lacks is refused with those that it has', async (t) => {
  await t.throwsAsync(importRuntimeWith('CPU'), refusal(/no provider "CPU" on \w+-\w+; choose from cpu/));
  t.is(await importRuntimeWith('cpu'), runtime);
});

// The project's .npmrc skips their download.
(lacksCuda ? test : test.skip)('a provider that was not downloaded names the script that fetches it', async (t) => {
  for (const provider of ['cuda', 'tensorrt']) {
    const { message } = await t.throwsAsync(importRuntimeWith(provider), refusal(/CUDA 12.*leave out --provider/));
    t.true(existsSync(/run node "(.*)" --onnxruntime-node-install=cuda12/.exec(message)[1]));
  }
});

test('any provider but the CPU has a remedy for when it does not start', (t) => {
  for (const provider of ['webgpu', 'dml', 'coreml']) t.regex(providerRemedy(provider), /leave out --provider/);
  t.is(providerRemedy('cpu'), '');
});
