// What the charts share. Lines and text take the page's colour, so they suit a light page and a dark one.
import { element, escapeHtml } from '../report/markup.js';

/** A generous mean, since text cannot be measured here. */
export const CHARACTER_WIDTH = 6.4;

export const CHART_STYLE = `
:root { --first: #1f6fc4; --second: #c8560a; }
@media (prefers-color-scheme: dark) { :root { --first: #6db3ff; --second: #ffa35c; } }
.charts { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: flex-start; overflow-x: auto; }
svg { flex: none; font-size: 11px; fill: currentColor; }
svg .heading { font-weight: 600; font-size: 12px; } svg .faint { opacity: .75; }
svg .grid { stroke: var(--line); fill: none; } svg .leader { stroke: currentColor; opacity: .35; fill: none; }
svg .first { color: var(--first); } svg .second { color: var(--second); }
svg .curve { stroke: currentColor; stroke-width: 1.75; fill: none; stroke-linejoin: round; }
svg .mark { stroke: currentColor; stroke-dasharray: 4 3; opacity: .6; }
svg .row { fill: transparent; } svg .row:hover { stroke: currentColor; }
`;

type Attributes = Readonly<Record<string, string | number>>;

export function rounded(coordinate: number): number {
  return Math.round(coordinate * 10) / 10;
}

/** `content` is markup. */
export function shape(tag: string, attributes: Attributes, content = ''): string {
  const pairs = Object.entries(attributes).map(
    ([name, value]) => ` ${name}="${typeof value === 'number' ? rounded(value) : escapeHtml(value)}"`,
  );
  return `<${tag}${pairs.join('')}>${content}</${tag}>`;
}

export function tooltip(text: string): string {
  return element('title', text);
}

/** Centred on `y`. A text of more than `most` characters loses its middle, which its tooltip keeps. */
export function label(text: string, x: number, y: number, attributes: Attributes = {}, most = Infinity): string {
  const [characters, head] = [[...text], Math.floor(most / 2)];
  const content =
    characters.length > most
      ? escapeHtml(characters.toSpliced(head, characters.length - most + 1, '…').join('')) + tooltip(text)
      : escapeHtml(text);
  return shape('text', { x, y: y + 4, ...attributes }, content);
}

export function uprightLabel(text: string, x: number, y: number): string {
  return label(text, x, y, { 'text-anchor': 'middle', transform: `rotate(-90 ${rounded(x)} ${rounded(y)})` });
}

export function polyline(points: readonly (readonly [number, number])[], className: string): string {
  return shape('polyline', { class: className, points: points.map((point) => point.map(rounded)).join(' ') });
}

export function chart(description: string, width: number, height: number, parts: readonly string[]): string {
  return shape('svg', { width, height, role: 'img', 'aria-label': description }, parts.join('\n'));
}
