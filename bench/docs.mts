// `npm run bench:docs`: puts what the benchmarks kept with `--save` into docs/performance.md, and draws its chart.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { chart, type Series } from './chart.mjs';
import { SAVED } from './report.mjs';

const PAGE = new URL('../docs/performance.md', import.meta.url);

let page = readFileSync(PAGE, 'utf8');
for (const file of readdirSync(SAVED).filter((name) => name.endsWith('.json'))) {
  const name = file.replace(/\.json$/, '');
  const saved: { tables: string[]; figures?: Series } = JSON.parse(readFileSync(new URL(file, SAVED), 'utf8'));
  const [opening, closing] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  const [start, end] = [page.indexOf(opening), page.indexOf(closing)];
  if (start < 0 || end < start) throw new Error(`docs/performance.md has no place marked ${opening}`);
  page = [page.slice(0, start) + opening, ...saved.tables, page.slice(end)].join('\n\n');
  if (name === 'basic' && saved.figures) writeFileSync(new URL('decisions.svg', PAGE), chart(saved.figures));
}
writeFileSync(PAGE, page);
