// What holds for any quantized model: its kernels compute what training simulates, and a save and a load change nothing.
import { evaluate } from '../../models/evaluate.js';
import { intercepting } from '../../models/layer.js';
import { applyQuantization } from '../../quant/quantization.js';
import { loadDenoiser, saveQuantized } from '../../quant/saved-model.js';
import { toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { tempFolder } from '../formats/support.js';
import { relativeError } from '../numbers.js';
import { inputFor, quantizedLayers } from './tiny-denoisers.js';

export function outputOf(network) {
  return evaluate(network.layers, () => network.forward(inputFor(network, [700, 200])));
}

/** `simulate` gives a layer's simulated kernel. It leaves the model on the integer kernels. */
export async function checkRoundTrip(t, model, simulate) {
  const [{ network, quantization }, folder] = [model, tempFolder(t)];
  await saveQuantized(folder, model, quantization);
  applyQuantization(network, quantization);
  let worst = 0;
  const compare = (layer, kernel, x, fusion) => {
    const outputs = [kernel, simulate(layer)].map((each) =>
      toArray(each.forward(applyPrologue(x, fusion.before), { after: fusion.after })),
    );
    worst = Math.max(worst, relativeError(outputs[0], outputs[1]));
    return kernel.forward(x, fusion);
  };
  const output = intercepting(quantizedLayers(model), compare, () => outputOf(network));
  t.true(worst < 1e-3, `a layer is ${worst} from its simulation`);
  t.deepEqual(outputOf(loadDenoiser(folder, quantization.base).network), output);
  return folder;
}
