import test from 'ava';
import { bitsPlot } from '../../bench/methods/bits-plot.js';
import { renderReport } from '../../eval/report/report.js';

test("the report loads nothing, and keeps users' text as text", async (t) => {
  const text = `"'><script>alert(1)</script>&lt;`;
  const picture = { count: 1, height: 2, width: 2, channels: 1, pixels: new Uint8Array(4) };
  const html = await renderReport({
    model: text,
    settings: { negativePrompt: text },
    rows: [{ recipe: text, bytes: 1, seconds: 1, fid: 1, sfid: null, psnr: null, ssim: null }],
    extractor: text,
    notes: [text],
    pictures: [picture],
    captions: [text],
  });
  t.notRegex(html, /<script|"'|&lt;|https?:|url\(|<link/);
  t.true(html.includes('&#34;&#39;&#62;&#60;script&#62;alert(1)&#60;/script&#62;&#38;lt;'));
  t.deepEqual(html.match(/ (src|href)="[^,]*/g), [' src="data:image/png;base64']);
});

const PICTURE = { count: 1, height: 2, width: 2, channels: 1, pixels: new Uint8Array(4) };
const rowOf = (recipe, seconds, fid, psnr = null) => ({ recipe, bytes: 1, seconds, fid, sfid: null, psnr, ssim: null });

function pageOf(rows, diagnoses = []) {
  const pictures = rows.map(() => PICTURE);
  return renderReport({ model: 'm', settings: {}, rows, extractor: 'e', notes: [], pictures, captions: [], diagnoses });
}

const chartOf = (html, title) => html.match(new RegExp(`<svg[^>]*aria-label="${title}.*?</svg>`, 's'))[0];
const numbersIn = (html, pattern) => [...html.matchAll(pattern)].map((match) => match.slice(1).map(Number));

test("the charts keep users' text as text, and draw extreme figures without a NaN", async (t) => {
  const text = `"'><script>alert(1)</script>`.repeat(3);
  for (const figure of [0, 1e-12, 0.1, 3e9]) {
    const errors = { timesteps: [5], layers: [{ name: text, overall: figure, byTimestep: [figure] }] };
    const curve = [{ iteration: 0, training: null, validation: figure }];
    const html = await pageOf(
      [rowOf('float', figure + 1e-9, figure), rowOf(text, 1, -figure, 100)],
      [{ recipe: text, errors, training: [{ method: text, bestIteration: 0, curve }] }],
    );
    t.is(html.match(/<svg/g).length, 5);
    t.notRegex(html, /<script|"'|https?:|url\(|NaN|Infinity|undefined/);
  }
});

test('a point lies at its figures on the axes, and close names keep apart', async (t) => {
  const rows = [rowOf('float', 10, 1), ...Array.from({ length: 30 }, (_, at) => rowOf(`r${at}`, 4, 2))];
  const chart = chartOf(await pageOf(rows), 'FID');
  const [[x]] = numbersIn(chart, /<text x="([\d.]+)"[^>]*"middle">4</g);
  const [[y]] = numbersIn(chart, /y2="([\d.]+)"><\/line><text[^>]*"end">2</g);
  t.deepEqual(numbersIn(chart, /cx="([\d.]+)" cy="([\d.]+)"[^>]*><title>r7:/g), [[x, y]]);
  const names = numbersIn(chart, /y="([\d.]+)"[^>]*>(?:r\d+|float)</g).flat();
  t.is(names.length, 31);
  t.true(names.every((place, at) => place - (names[at - 1] ?? 0) >= 12));
});

test("a cell has the scale's colour for its error, and a float layer has none", async (t) => {
  const layers = [
    { name: 'a', overall: 0.05, byTimestep: [0.001, 0.0101, 0.0101, 0.19] },
    { name: 'b', overall: null, byTimestep: [null, null, null, null] },
  ];
  const html = await pageOf(
    [rowOf('float', 1, null)],
    [{ recipe: 'r', errors: { timesteps: [9, 6, 3, 0], layers }, training: [] }],
  );
  const scale = chartOf(html, 'Colour scale');
  const swatches = [...scale.matchAll(/<rect x="(\d+)"[^>]*fill="([^"]+)"/g)];
  const [[onePercent]] = numbersIn(scale, /<text x="(\d+)"[^>]*>1%</g);
  t.deepEqual(
    [...chartOf(html, 'Error by').matchAll(/<path fill="([^"]+)" d="([^"]+)"/g)].map((match) => match.slice(1)),
    [
      [swatches[0][2], 'M0 0H1v1H0z'],
      [swatches.find(([, x]) => Number(x) === onePercent)[2], 'M1 0H3v1H1z'],
      [swatches.at(-1)[2], 'M3 0H4v1H3z'],
    ],
  );
  t.notRegex(html, /Quality against time|Training/);
});

test('the plot of bits names every point legibly, and marks the best of each kind at its size', (t) => {
  const point = (name: string, bitsPerWeight: number, psnr: number, trained = false) => ({
    name,
    bitsPerWeight,
    psnr,
    trained,
  });
  const points = [
    point('a', 2, 10),
    point('b', 2, 12),
    point('c', 3, 12),
    point('<d>', 4, 20),
    point('e', 4, 15, true),
  ];
  const svg = bitsPlot([{ heading: 'h', points }]);
  t.deepEqual(
    namesIn(svg).map(({ style, name }) => `${style}: ${name}`),
    [
      'first best: &#60;d&#62; (4.00)',
      'second best: e (4.00)',
      'first best: b (2.00)',
      'first: c (3.00)',
      'first: a (2.00)',
    ],
  );
  t.is(svg.match(/ dB at /g)?.length, points.length);
  t.notRegex(bitsPlot([{ heading: 'h', points: points.slice(0, 1) }]), /NaN|Infinity|undefined/);

  const crowd = Array.from({ length: 60 }, (_, at) => point(`p${at}`, 2, at % 3 === 0 ? 40 : 10 + at / 100));
  const crowded = bitsPlot([{ heading: 'h', points: crowd }]);
  const heights = namesIn(crowded).map(({ y }) => y);
  t.is(heights.length, crowd.length);
  t.true(heights.every((y, at) => y - (heights[at - 1] ?? 0) > 13));
  t.true(heights[crowd.length - 1] < Number(/height="([\d.]+)"/.exec(crowded)?.[1]));
});

function namesIn(svg: string): { y: number; style: string; name: string }[] {
  const names = svg.matchAll(/y="([\d.]+)" class="((?:first|second)[^"]*)">([^<]+)<\/text>/g);
  return [...names].map(([, y, style, name]) => ({ y: Number(y), style, name }));
}
