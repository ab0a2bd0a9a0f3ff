// Finds the autoencoder in a file, under the names of latent diffusion's own code or of diffusers, and gives it the latter.
import { countUnder, remapped, rewritten, type Tensors, under } from '../../formats/weights/views.js';

const ANCHOR = 'decoder.conv_in.weight';
/** A trainer also keeps its losses' networks and its averages. */
const OWN_PARTS = /^(encoder|decoder|quant_conv|post_quant_conv|bn)\./;

const RULES: readonly (readonly [RegExp, string])[] = [
  [/\.mid\.block_1\./, '.mid_block.resnets.0.'],
  [/\.mid\.block_2\./, '.mid_block.resnets.1.'],
  [/\.mid\.attn_1\.norm\./, '.mid_block.attentions.0.group_norm.'],
  [/\.mid\.attn_1\.proj_out\./, '.mid_block.attentions.0.to_out.0.'],
  [/\.mid\.attn_1\.([qkv])\./, '.mid_block.attentions.0.to_$1.'],
  [/\.(down|up)\.(\d+)\.block\./, '.$1_blocks.$2.resnets.'],
  [/\.(down|up)\.(\d+)\.\1sample\./, '.$1_blocks.$2.$1samplers.0.'],
  [/\.norm_out\./, '.conv_norm_out.'],
  // FLUX.2 keeps these two inside the halves.
  [/^(?:encoder|decoder)\.((?:post_)?quant_conv\.)/, '$1'],
];

export function findAutoencoder(file: Tensors): Tensors | undefined {
  const anchor = [...file.keys()].find((name) => name === ANCHOR || name.endsWith(`.${ANCHOR}`));
  if (anchor === undefined) return undefined;
  const tensors = under(file, anchor.slice(0, -ANCHOR.length));
  // Its authors number the decoder's levels from the finest, and diffusers in the order in which they run.
  const finest = countUnder(tensors, 'decoder.up.') - 1;
  return remapped(tensors, (old, tensor) => {
    if (!OWN_PARTS.test(old)) return [];
    const turned = old.replace(/^decoder\.up\.(\d+)/, (_, level) => `decoder.up.${finest - Number(level)}`);
    const name = rewritten(turned, RULES).replace('.nin_shortcut.', '.conv_shortcut.');
    const isProjection = /\.attentions\.0\.to_/.test(name) && tensor.shape.slice(2).every((side) => side === 1);
    return [[name, isProjection ? { ...tensor, shape: tensor.shape.slice(0, 2) } : tensor]];
  });
}

/** Stable Diffusion's. Later models change only its latents. */
export const AUTOENCODER_KL = {
  _class_name: 'AutoencoderKL',
  block_out_channels: [128, 256, 512, 512],
  down_block_types: new Array(4).fill('DownEncoderBlock2D'),
  up_block_types: new Array(4).fill('UpDecoderBlock2D'),
  layers_per_block: 2,
  latent_channels: 4,
  sample_size: 512,
  scaling_factor: 0.18215,
};
