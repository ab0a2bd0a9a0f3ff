// What the commands that score images and clips share.
import type { Command } from 'commander';
import { counted } from './table.js';

export function addFeatureFlags(command: Command): Command {
  return command
    .option(
      '--features <extractor>',
      'the feature extractor: inception, dinov2 (or its Hub id or folder), fashion, or an ONNX file',
    )
    .option('--inception-weights <file>', 'pt_inception-2015-12-05-6726825d.pth (default: cached, or downloaded)')
    .option(
      '--resize <name>',
      "pytorch-fid, clean-fid, adm or pil (default: the statistics' own, else the extractor's)",
    )
    .option('--video-features <file>', 'for FVD: a video extractor as ONNX, such as I3D');
}

export function countedImages(count: number, clips?: number | null): string {
  return clips ? `${counted(count, 'frame')} of ${counted(clips, 'clip')}` : counted(count, 'image');
}
