// H.264 files, through the ffmpeg on the PATH.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { stageFile } from '../atomic-write.js';
import { fileError, messageOf } from '../file-errors.js';
import type { ImageBatch } from './batch.js';

const ENCODER = 'libx264';
/** Players want 4:2:0, which needs even sides, and guess the colour matrix unless the file names it. */
const ENCODING = [
  ...['-vf', 'scale=out_color_matrix=bt709:out_range=tv,format=yuv444p,pad=ceil(iw/2)*2:ceil(ih/2)*2'],
  ...['-c:v', ENCODER, '-crf', '15', '-pix_fmt', 'yuv420p', '-colorspace', 'bt709', '-movflags', '+faststart'],
];

/** Fails now if `path` could not be encoded later. */
export function checkFfmpeg(path: string): void {
  const { error, stdout } = spawnSync('ffmpeg', ['-hide_banner', '-encoders'], { encoding: 'utf8' });
  const otherwise = 'or write a .gif, a .webp, an .npz or a folder';
  if (error) throw fileError(path, `an MP4 needs ffmpeg, and none on the PATH runs; install it, ${otherwise}`);
  if (!stdout.includes(` ${ENCODER} `)) {
    throw fileError(path, `the ffmpeg on the PATH has no ${ENCODER} encoder; install one that has, ${otherwise}`);
  }
}

async function runFfmpeg(args: string[], input: Uint8Array): Promise<void> {
  const child = spawn('ffmpeg', ['-loglevel', 'error', ...args], { stdio: ['pipe', 'ignore', 'pipe'] });
  let complaints = '';
  child.stderr.setEncoding('utf8').on('data', (text) => {
    complaints += text;
  });
  // A broken pipe means that it has quit, and its own words say why.
  child.stdin.on('error', () => {}).end(input);
  const [status, signal] = await once(child, 'close');
  if (status !== 0) throw new Error(complaints.trim() || `it ended with ${signal ?? `status ${status}`}`);
}

/** Writes one clip, atomically. An odd side gains a black line at the right or the bottom. */
export async function writeMp4(path: string, clip: ImageBatch & { fps: number }): Promise<void> {
  const { fps, height, width, channels, pixels } = clip;
  const staged = stageFile(path);
  const source = [
    ...['-f', 'rawvideo', '-pixel_format', channels === 1 ? 'gray' : 'rgb24'],
    ...['-video_size', `${width}x${height}`, '-framerate', String(fps), '-i', 'pipe:0'],
  ];
  try {
    // With "file:", no name can be taken for an option or a protocol.
    await runFfmpeg([...source, ...ENCODING, '-f', 'mp4', `file:${staged.tempPath}`], pixels).catch((error) => {
      throw fileError(path, `ffmpeg could not write it: ${messageOf(error)}`);
    });
    staged.commit();
  } finally {
    staged.discard();
  }
}
