import { configure } from '../../kernels/runtime.js';
import { readLayer, storeLayer } from '../../quant/layer/quantized-layer.js';
import { applyQuantization } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor } from '../numbers.js';

configure({ threads: 1 });

export const TINY = {
  DiT: 'test/fixtures/pipelines/dit/transformer',
  UNet: 'test/fixtures/pipelines/ddpm',
  'ONNX DiT': 'test/fixtures/onnx/dit-torchscript.onnx',
};

/** Searches are cut short, since these tests are about the layers that come out. */
const QUICK = { smoothing: { parts: 2 }, svdquant: { parts: 2, rounds: 1, rank: 2 }, scri: { thresholds: 2 } };

/** The UNet repeats itself, so one layer of each kind will do. */
const UNET_LAYERS = [
  'role:first',
  'role:last',
  'mid_block.resnets.0.*',
  'mid_block.attentions.0.*',
  'down_blocks.0.downsamplers.*',
  'up_blocks.0.upsamplers.*',
  'up_blocks.0.resnets.0.conv_shortcut',
];

export function inputFor({ input: { channels, height, width }, classes }, timesteps, seed = 1) {
  return {
    sample: randomTensor([timesteps.length, channels, height, width], seed),
    timesteps: Tensor.of(timesteps),
    conditioning: classes ? { labels: Tensor.of(timesteps.map((_, at) => at % classes)) } : {},
  };
}

/** `passes` are method names or whole passes. */
export async function quantizeTiny(path, passes, settings = {}) {
  const float = loadDenoiser(path);
  const recipe = resolveRecipe({
    weightBits: 4,
    activationBits: 8,
    include: path === TINY.UNet ? UNET_LAYERS : ['*'],
    passes: passes
      .map((pass) => (typeof pass === 'string' ? { method: pass } : pass))
      .map((pass) => ({ ...pass, options: { ...QUICK[pass.method], ...pass.options } })),
    calibration: { trajectories: 2, steps: 2 },
  });
  async function* trajectories({ seeds, steps }) {
    for (let step = 0; step < steps; step++)
      yield inputFor(
        float.network,
        seeds.map(() => 800 - 600 * step),
        step + 10,
      );
  }
  return { ...float, quantization: await quantizeNetwork(float.network, recipe, { trajectories, ...settings }) };
}

export function quantizedLayers({ network, quantization }) {
  return network.layers.filter(({ name }) => quantization.layers.has(name));
}

/** Gives every quantized layer a bias of its own, as training does. */
export function withLearnedBiases(model) {
  const layers = quantizedLayers(model).map(({ name, definition }, index) => {
    const parts = readLayer(definition, model.quantization.layers.get(name));
    return [name, storeLayer({ ...parts, bias: randomTensor([definition.outputs], index, 0.1) })];
  });
  return { ...model, quantization: { ...model.quantization, layers: new Map(layers) } };
}

export function applied(model) {
  applyQuantization(model.network, model.quantization);
  return model;
}
