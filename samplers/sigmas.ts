// Curves that place the steps by their σ/α, between a largest and a smallest.
import { linspace } from './schedule.js';

const KARRAS_RHO = 7;
/** Both parameters of the distribution, as Lee et al. (2024) chose them. */
const BETA_SHAPE = 0.6;
/** Each halves the error. */
const SERIES_TERMS = 52;
const BISECTIONS = 52;

type Curve = (largest: number, smallest: number, steps: number) => number[];

/** ∫ (t·(1 − t))^(a − 1) from 0 to x ≤ 1/2, by the binomial series. */
function incompleteBeta(x: number): number {
  let [sum, term] = [0, x ** BETA_SHAPE];
  for (let n = 0; n < SERIES_TERMS; n++) {
    sum += term / (n + BETA_SHAPE);
    term *= (x * (n + 1 - BETA_SHAPE)) / (n + 1);
  }
  return sum;
}

function betaQuantile(share: number): number {
  if (share > 0.5) return 1 - betaQuantile(1 - share);
  const area = 2 * share * incompleteBeta(0.5);
  let x = 0;
  for (let bit = 2; bit <= BISECTIONS; bit++) if (incompleteBeta(x + 2 ** -bit) <= area) x += 2 ** -bit;
  return x;
}

const exponential: Curve = (largest, smallest, steps) =>
  linspace(Math.log(largest), Math.log(smallest), steps).map(Math.exp);

export const SIGMA_CURVES = {
  /** Karras et al., "Elucidating the Design Space of Diffusion-Based Generative Models", 2022. */
  karras: (largest, smallest, steps) =>
    linspace(largest ** (1 / KARRAS_RHO), smallest ** (1 / KARRAS_RHO), steps).map((root) => root ** KARRAS_RHO),
  exponential,
  /** Lee et al., "Beta Sampling is All You Need", 2024. */
  beta: (largest, smallest, steps) =>
    linspace(1, 0, steps).map((share) => smallest + betaQuantile(share) * (largest - smallest)),
  /** Even steps in λ (Lu et al., 2022). The levels are the exponential ones, but diffusers rounds their timesteps. */
  lu: exponential,
} satisfies Record<string, Curve>;

export type SigmaCurve = keyof typeof SIGMA_CURVES;
