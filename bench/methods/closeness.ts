import { Similarity } from '../../eval/similarity.js';
import { openImages } from '../../formats/images/source.js';
import { pathsOf, type Trial } from './trial.js';

/** Over as many images or clips as the reference has. */
export async function closenessOf(trial: Trial, reference: Trial): Promise<ReturnType<Similarity['means']>> {
  const similarity = new Similarity();
  const [floats, own] = await Promise.all(
    [reference, trial].map(async (each) => (await openImages(pathsOf(each).images)).batches(reference.drawing.count)),
  );
  for await (const images of own) {
    for await (const float of floats) similarity.add(float, images);
    break;
  }
  return similarity.means();
}
