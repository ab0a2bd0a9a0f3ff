import cliProgress from 'cli-progress';
import { formatBytes } from '../eval/report/comparison.js';
import { oneLine } from '../formats/file-errors.js';
import type { Needs, Progress } from '../pipelines/job.js';

/** Seconds before a task first shows, and between its updates. Quick tasks never show. */
const TERMINAL_PACE = { first: 0.2, next: 0.1 };
const LOG_PACE = { first: 2, next: 10 };
const BAR_WIDTH = 24;
const BAR = {
  barsize: BAR_WIDTH,
  barGlue: '',
  barCompleteString: '█'.repeat(BAR_WIDTH),
  barIncompleteString: '░'.repeat(BAR_WIDTH),
};
const TASK_WIDTH = 28;
const CLEAR_TO_END = '\x1b[K';

export interface Output {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

function formatSeconds(seconds: number): string {
  return cliProgress.Format.TimeFormat(Math.round(seconds), { autopaddingChar: '0' }, 1).replace(/^0(?=\d)/, '');
}

function describeNeeds({ seconds, memoryBytes, diskBytes, isOpenEnded }: Needs): string {
  const time = `${isOpenEnded ? 'more than' : 'about'} ${formatSeconds(seconds)}`;
  return `${time}, with about ${formatBytes(memoryBytes)} of memory and ${formatBytes(diskBytes)} of disk`;
}

/** A bar for each task on a terminal, and an occasional plain line anywhere else. */
export class ProgressDisplay {
  private readonly isTerminal: boolean;
  private current?: { task: string; began: number; due: number; shown: boolean; finished: boolean };

  constructor(
    private readonly output: Output,
    private readonly now = (): number => performance.now() / 1000,
  ) {
    this.isTerminal = output.isTTY === true && process.env.TERM !== 'dumb';
  }

  show({ task, fraction, needs }: Progress): void {
    if (needs) {
      this.close();
      this.output.write(`${oneLine(task)} will take ${describeNeeds(needs)}\n`);
    }
    const now = this.now();
    const pace = this.isTerminal ? TERMINAL_PACE : LOG_PACE;
    if (this.current?.task !== task || (this.current.finished && fraction < 1)) {
      this.close();
      this.current = { task, began: now, due: now + pace.first, shown: false, finished: false };
    }
    const { current } = this;
    if (current.finished) return;
    current.finished = fraction >= 1;
    if (current.finished ? !current.shown : now < current.due) return;
    current.shown = true;
    current.due = now + pace.next;
    const elapsed = now - current.began;
    const left = fraction > 0 ? `${formatSeconds((elapsed * (1 - fraction)) / fraction)} left` : 'starting';
    this.draw(oneLine(task), fraction, current.finished ? `took ${formatSeconds(elapsed)}` : left);
  }

  close(): void {
    if (this.isTerminal && this.current?.shown) this.output.write('\n');
    this.current = undefined;
  }

  private draw(task: string, fraction: number, time: string): void {
    const percent = `${Math.floor(100 * fraction)}%`;
    if (!this.isTerminal) {
      this.output.write(`${task}: ${percent}, ${time}\n`);
      return;
    }
    const label = task.length > TASK_WIDTH ? `${task.slice(0, TASK_WIDTH - 1)}…` : task.padEnd(TASK_WIDTH);
    const line = `${label} ${cliProgress.Format.BarFormat(fraction, BAR)} ${percent.padStart(4)}  ${time}`;
    // A line that wrapped could not be drawn over.
    this.output.write(`\r${line.slice(0, (this.output.columns || 80) - 1)}${CLEAR_TO_END}`);
  }
}
