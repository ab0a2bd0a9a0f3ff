// Between an image, channels first, and the same image with each square patch folded into its channels.
import { reshape } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';

/** PyTorch's `pixel_unshuffle`. */
export function foldPatches(image: Tensor, side: number): Tensor {
  const [batch, channels, height, width] = image.shape;
  const cut = reshape(image, [batch, channels, height / side, side, width / side, side]);
  return reshape(cut.permute([0, 1, 3, 5, 2, 4]), [batch, -1, height / side, width / side]);
}

/** PyTorch's `pixel_shuffle`. */
export function unfoldPatches(image: Tensor, side: number): Tensor {
  const [batch, , rows, columns] = image.shape;
  const cut = reshape(image, [batch, -1, side, side, rows, columns]);
  return reshape(cut.permute([0, 1, 4, 2, 5, 3]), [batch, -1, rows * side, columns * side]);
}
