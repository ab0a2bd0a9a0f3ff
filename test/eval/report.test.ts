import test from 'ava';
import { renderReport } from '../../eval/report.js';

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
