// Clips in a page without a script. Each is a reel of frames that a CSS animation pulls past a window. Such animations
// share the page's clock, so clips stay in step, which animated images do not.
import { bytesEach, framesOf, type ImageBatch, USUAL_FPS } from '../../formats/images/batch.js';
import { encodeGrid, MAX_SIDE } from '../../formats/images/codec.js';
import { escapeHtml } from './markup.js';

/** A larger clip would make the page too heavy as PNG. */
const LOSSLESS_PIXELS = 2 ** 21;

export const PLAYER_STYLE = `
.player { overflow: hidden; }
.reel { animation: reel linear infinite; } .reel img { width: 100%; }
@keyframes reel { to { transform: translateY(-100%); } }
#pause:checked ~ * .reel { animation-play-state: paused; }
`;

/** Goes before the players' container, as its sibling. */
export const PAUSE_SWITCH = '<input type="checkbox" id="pause"> <label for="pause">Pause</label>';

/** One clip, as wide as the element around it. */
export async function player(clip: ImageBatch, description: string): Promise<string> {
  const { height, width, fps = USUAL_FPS } = clip;
  const frames = framesOf(clip);
  const format = frames.count * height * width <= LOSSLESS_PIXELS ? 'png' : 'webp';
  const most = Math.floor(MAX_SIDE[format] / height);
  const strips: string[] = [];
  for (let first = 0; first < frames.count; first += most) {
    const pixels = frames.pixels.subarray(first * bytesEach(frames));
    const part = { ...frames, count: Math.min(most, frames.count - first), pixels };
    const strip = await encodeGrid(part, { columns: 1, format });
    strips.push(`<img src="data:image/${format};base64,${strip.toString('base64')}" alt="">`);
  }
  const motion = `animation-duration: ${frames.count / fps}s; animation-timing-function: steps(${frames.count})`;
  const window = `class="player" style="aspect-ratio: ${width} / ${height}" role="img"`;
  return `<div ${window} aria-label="${escapeHtml(description)}"><div class="reel" style="${motion}">${strips.join('')}</div></div>`;
}
