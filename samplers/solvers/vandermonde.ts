/**
 * Solves Σₖ ρₖ·rₖⁱ = bᵢ, through the coefficients of each node's Lagrange polynomial.
 * Where bᵢ is the integral of rⁱ, ρ are the weights that integrate the polynomial through the nodes.
 */
export function solveVandermonde(r: readonly number[], b: readonly number[]): number[] {
  return r.map((own, k) => {
    let polynomial = [1];
    for (const other of r.toSpliced(k, 1)) {
      const lower = polynomial;
      polynomial = [...lower, 0].map((value, power) => ((lower[power - 1] ?? 0) - other * value) / (own - other));
    }
    return polynomial.reduce((sum, value, power) => sum + value * b[power], 0);
  });
}
