// Quantizes a model's decoder and text encoders, each as a network of its own.

import { join } from 'node:path';
import { shortDigest } from '../../formats/digests.js';
import { duringCall } from '../../models/call.js';
import type { Component, ComponentSource } from '../../models/component.js';
import type { Layer } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { type EncoderUse, encode, type Texts } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { decoderLayers, type Vae, withFoldedLatents } from '../../models/vae/vae.js';
import { isQuantized, quantizedSource, TIMELESS } from '../../quant/component.js';
import type { Quantization, QuantizedComponent } from '../../quant/quantization.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import { componentRecipe } from '../../quant/recipes/recipe.js';
import type { Recipe } from '../../quant/recipes/schema.js';
import { writeQuantization } from '../../quant/saved-model.js';
import { chain } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import { componentsOf, type ModelComponent, openComponent, saveRemainder } from '../loading/components.js';
import { fileIdentities } from '../loading/file-identity.js';
import type { Model } from '../loading/model.js';
import { type Calibration, type Quantizable, runRecipe } from './driver.js';

const USUAL_PROMPTS = 64;

/** What a model's components meet in use. It is asked for only by passes that look at activations. */
export interface ComponentInputs {
  readonly prompts: readonly string[];
  /** The `index`-th of `total` samples' latents, as a batch of one. */
  latents(index: number, total: number): Promise<Tensor>;
  /** Whether the model runs its VAE's encoder too, which is otherwise not saved. */
  readonly encodes?: boolean;
}

function asNetwork(layers: readonly Layer[], { attention }: Component, run: (sample: Tensor) => Tensor): Network {
  const forward: Network['forward'] = ({ sample }) => duringCall(TIMELESS, () => run(sample));
  const input = { channels: layers[0].definition.inputs, height: 1, width: 1 };
  return { className: 'component', layers, attention, input, classes: 0, conditioning: {}, forward };
}

/** A clip's frames go through in turn, as they do in sampling. */
function decodeAll(vae: Vae, latents: Tensor): Tensor {
  if (latents.rank === 4) return vae.decode(latents);
  const frames = Tensor.of(latents.data, latents.shape.slice(1)).permute([1, 0, 2, 3]);
  const decode = vae.beginClip?.() ?? vae.decode;
  return chain(frames, Array(frames.length(0)).keys(), (_, at) => decode(frames.narrow(0, at, 1)));
}

export function quantizableDecoder(vae: Vae & Component, latents: ComponentInputs['latents']): Quantizable {
  return {
    network: asNetwork(decoderLayers(vae), vae, (sample) => decodeAll(vae, sample)),
    async *trajectories({ first, total, seeds }) {
      for (const at of seeds.keys()) yield { sample: await latents(first + at, total), ...TIMELESS };
    },
  };
}

/** Texts differ in length, so they all go through in one call, whose `sample` is only a placeholder. */
export function quantizableTextEncoder(
  source: ComponentSource,
  readTexts: () => Promise<Texts>,
  use?: EncoderUse,
): Quantizable {
  const encoder = loadTextEncoder(source, undefined, use);
  let texts: Texts = [];
  return {
    network: asNetwork(encoder.layers, encoder, () => encode(encoder, texts)),
    // The count of multiply-adds asks for this before any replay, also where the replay's inputs come from the cache.
    async *trajectories() {
      if (texts.length === 0) texts = await readTexts();
      yield { sample: Tensor.of([0]), ...TIMELESS };
    },
  };
}

interface Chosen extends ModelComponent {
  readonly recipe: Recipe;
}

/** The model's components that the recipe has a choice for. One that is quantized already stays as it is. */
export function chosenComponents(model: Model, whole: Recipe): Chosen[] {
  return componentsOf(model).flatMap((component) => {
    const recipe = isQuantized(component.source) ? undefined : componentRecipe(whole, component.role);
    return recipe ? { ...component, recipe: { ...recipe, name: `${recipe.name} (${component.folder})` } } : [];
  });
}

/** Makes every check that needs no weights. */
export function checkComponents(model: Model, whole: Recipe): void {
  for (const chosen of chosenComponents(model, whole)) {
    const opened = openComponent(chosen);
    planRecipe(
      chosen.recipe,
      asNetwork(opened.layers, opened.whole, (sample) => sample),
    );
  }
}

async function textsFor(
  { family, files }: Model,
  { folder, recipe }: Chosen,
  prompts: readonly string[],
): Promise<Texts> {
  const tokenizer = await family.tokenizers?.[folder](files.components);
  if (!tokenizer) throw new Error(`the family ${family.name} declares no tokenizer for ${folder}`);
  const kept = prompts.slice(0, recipe.calibration.trajectories ?? USUAL_PROMPTS);
  return ['', ...kept].map((prompt) => tokenizer.encode(prompt).ids);
}

function asSource(float: Chosen, quantization: Quantization, encodes?: boolean): QuantizedComponent {
  return {
    ...quantizedSource(float.source, () => quantization),
    async save(folder) {
      await saveRemainder(folder, float, quantization, encodes);
      writeQuantization(folder, quantization);
    },
  };
}

/** Adds to a denoiser's quantization those of the components that its recipe chooses. */
export async function withQuantizedComponents(
  quantization: Quantization,
  model: Model,
  { recipe: whole, folder: cache }: Calibration,
  inputs: ComponentInputs,
  job: Job,
): Promise<Quantization> {
  const components: Record<string, QuantizedComponent> = {};
  for (const chosen of chosenComponents(model, whole)) {
    const { folder, role, source, recipe } = chosen;
    const isDecoder = role === 'decoder';
    const target = isDecoder
      ? quantizableDecoder(withFoldedLatents(loadVae(source), model.family.latentPatch), inputs.latents)
      : quantizableTextEncoder(source, () => textsFor(model, chosen, inputs.prompts), chosen.use);
    const calibration = isDecoder ? recipe.calibration : { ...recipe.calibration, trajectories: 1 };
    const own = cache && join(cache, `${folder}-${shortDigest(fileIdentities(source.files()))}`);
    const made = await runRecipe(target, { recipe: { ...recipe, calibration }, folder: own }, job);
    components[folder] = asSource(chosen, { ...made, recipe: { ...recipe, name: whole.name } }, inputs.encodes);
  }
  return Object.keys(components).length > 0 ? { ...quantization, components } : quantization;
}
