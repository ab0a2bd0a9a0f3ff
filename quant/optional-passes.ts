// A pass that lowers each layer's error may still harm the picture, since later steps remove some errors and add others
// up. A recipe's optional passes are therefore kept only if the finished pictures show a gain.
import { quantizeLayers } from './calibration/layer-passes.js';
import type { QuantizationContext } from './context.js';
import type { Quantization } from './quantization.js';
import { planRecipe } from './recipes/apply-recipe.js';
import { beginTraining } from './training/context.js';
import { imageValidation } from './training/image-validation.js';
import { Student } from './training/student.js';

/** 0.2 dB. A smaller gain is within the noise of so few pictures. */
const CLEAR_GAIN = 0.955;

async function pictureError(context: QuantizationContext, quantization: Quantization): Promise<number> {
  const pass = { name: 'an optional pass', chosen: [], roundingOf: () => undefined };
  const training = await beginTraining(context, pass, 0, quantization);
  return (await imageValidation(training, new Student(training, () => undefined)))();
}

/** Gives `made`, or what the recipe makes without its optional passes. */
export async function withoutIdlePasses(context: QuantizationContext, made: Quantization): Promise<Quantization> {
  const { network, recipe, settings } = context;
  const passes = recipe.passes.filter(({ optional }) => !optional);
  if (passes.length === recipe.passes.length || !settings.sampling) return made;
  const own = context.aside('baseline', { ...recipe, passes });
  const layers = await quantizeLayers(own, planRecipe(own.recipe, network, settings.sampling.plan).layers);
  const baseline = { ...made, layers };
  if ((await pictureError(context, made)) < CLEAR_GAIN * (await pictureError(context, baseline))) return made;
  const dropped = recipe.passes.flatMap(({ optional, method }) => (optional ? method : [])).join(' and ');
  settings.warn?.(`${recipe.name} leaves out ${dropped}, which brought this model's pictures no closer to float's`);
  return baseline;
}
