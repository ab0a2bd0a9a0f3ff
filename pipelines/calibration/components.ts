// Quantizes a model's decoder and text encoders, each as a network of its own.

import { join } from 'node:path';
import { shortDigest } from '../../formats/digests.js';
import { duringCall } from '../../models/call.js';
import type { Component, ComponentSource } from '../../models/component.js';
import type { Components } from '../../models/family.js';
import type { Layer } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { type EncoderUse, encode, type Texts } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { decoderLayers, type Vae, withFoldedLatents } from '../../models/vae/vae.js';
import { isQuantized, quantizedSource, TIMELESS } from '../../quant/component.js';
import { ProgressStore } from '../../quant/progress-store.js';
import type { Quantization, QuantizedComponent } from '../../quant/quantization.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import { componentRecipe } from '../../quant/recipes/recipe.js';
import type { Recipe } from '../../quant/recipes/schema.js';
import { writeQuantization } from '../../quant/saved-model.js';
import { once } from '../../tensor/gradients/flow.js';
import { lasting } from '../../tensor/layout.js';
import { chain, dropIdleMemory, scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import {
  componentsOf,
  floatRemainder,
  type ModelComponent,
  openComponent,
  saveRemainder,
} from '../loading/components.js';
import { fileIdentities } from '../loading/file-identity.js';
import type { Model } from '../loading/model.js';
import { cropped, decoderHolds, FEW_STEPS, JUDGED_SIDE, MEASURED_SIDE } from './component-checks.js';
import { type Calibration, type Quantizable, runRecipe } from './driver.js';

const USUAL_PROMPTS = 64;
const MEASURED_PROMPTS = 4;
/** Where every prompt is padded to hundreds of tokens, a measurement takes fewer, since its tape grows with them. */
const MEASURED_TOKENS = 1024;
const VERDICT = 'verdict';

/** What a model's components meet in use. It is asked for only by passes that look at activations. */
export interface ComponentInputs {
  readonly prompts: readonly string[];
  /** The `index`-th of `total` samples' latents, as a batch of one. */
  latents(index: number, total: number, mostSteps?: number): Promise<Tensor>;
  /** Whether the model's pictures stay close with these text encoders. Without it, a measured one stays in float. */
  holdsWith?(encoders: Components): Promise<boolean>;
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
  const kept = prompts.slice(0, recipe.calibration.trajectories ?? (recipe.measure ? MEASURED_PROMPTS : USUAL_PROMPTS));
  const texts = ['', ...kept].map((prompt) => tokenizer.encode(prompt).ids);
  return recipe.measure ? texts.slice(0, Math.max(2, MEASURED_TOKENS / texts[0].length)) : texts;
}

function asSource(float: Chosen, quantization: Quantization, encodes?: boolean): QuantizedComponent {
  return {
    ...quantizedSource(floatRemainder(float), () => quantization),
    async save(folder) {
      await saveRemainder(folder, float, quantization, encodes);
      writeQuantization(folder, quantization);
    },
  };
}

function decoderOf(source: ComponentSource, { family }: Model): Vae & Component {
  return withFoldedLatents(loadVae(source), family.latentPatch);
}

/** A component to run a recipe on, and the check of what that makes of it. */
interface Trial {
  readonly target: Quantizable;
  readonly trajectories?: number;
  holds(made: QuantizedComponent): Promise<boolean>;
}

/** A measurement takes two corners of one short trajectory's latents, since a whole decode can cost many steps. */
function decoderTrial({ source, recipe }: Chosen, model: Model, whole: Recipe, inputs: ComponentInputs): Trial {
  const [vae, latents] = [decoderOf(source, model), once(() => inputs.latents(0, 1, FEW_STEPS))];
  const corner = async (index: number): Promise<Tensor> =>
    cropped(await latents(), MEASURED_SIDE / vae.scale, index > 0);
  const { trajectories = recipe.measure ? 1 : undefined } = recipe.calibration;
  return {
    target: quantizableDecoder(vae, recipe.measure && trajectories === 1 ? corner : inputs.latents),
    trajectories,
    async holds(made) {
      const sample = cropped(await latents(), JUDGED_SIDE / vae.scale, true);
      const [exact, rounded] = [vae, decoderOf(made, model)].map((own) => scope(() => lasting(decodeAll(own, sample))));
      return decoderHolds(exact, rounded, whole);
    },
  };
}

function encoderTrial(chosen: Chosen, model: Model, accepted: Components, inputs: ComponentInputs): Trial {
  return {
    target: quantizableTextEncoder(chosen.source, () => textsFor(model, chosen, inputs.prompts), chosen.use),
    trajectories: 1,
    holds: async (made) => (await inputs.holdsWith?.({ ...accepted, [chosen.folder]: made })) ?? false,
  };
}

/** Adds to a denoiser's quantization those of the components that its recipe chooses, and a measurement allows. */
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
    const own = cache && join(cache, `${folder}-${shortDigest(fileIdentities(source.files()))}`);
    const store = new ProgressStore(own);
    const verdict = recipe.measure ? store.read<boolean>(VERDICT)?.notes : true;
    if (verdict === false) continue;
    const { target, trajectories, holds } =
      role === 'decoder' ? decoderTrial(chosen, model, whole, inputs) : encoderTrial(chosen, model, components, inputs);
    const calibration = { ...recipe.calibration, trajectories };
    const made = await runRecipe(target, { recipe: { ...recipe, calibration }, folder: own }, job);
    const component = asSource(chosen, { ...made, recipe: { ...recipe, name: whole.name } }, inputs.encodes);
    const isKept = verdict ?? (made.layers.size > 0 && (await holds(component)));
    if (verdict === undefined) store.write(VERDICT, { tensors: new Map(), notes: isKept });
    if (isKept) components[folder] = component;
    dropIdleMemory();
  }
  return Object.keys(components).length > 0 ? { ...quantization, components } : quantization;
}
