import { duration, rounded } from './report.mjs';

/** Nanoseconds for each contestant, at each number of rules. */
export interface Series {
  readonly sizes: readonly number[];
  readonly nanoseconds: Readonly<Record<string, readonly number[]>>;
}

const [WIDTH, HEIGHT] = [760, 420];
const PLOT = { left: 70, right: 540, top: 40, bottom: 370 };
const LINE_HEIGHT = 15;
/** Okabe and Ito's colours, which colour-blind readers can tell apart. */
const COLOURS = ['#0072b2', '#56b4e9', '#666666', '#009e73', '#d55e00', '#e69f00', '#cc79a7'];

function label(x: number, y: number, text: string, attributes: string): string {
  return `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${attributes}>${text}</text>`;
}

/** Lines on two logarithmic axes, each named at its end. */
export function chart({ sizes, nanoseconds }: Series): string {
  const powers = Object.values(nanoseconds).flat().map(Math.log10);
  const [lowest, highest] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers))];
  const xOf = (place: number): number => PLOT.left + ((PLOT.right - PLOT.left) * place) / (sizes.length - 1);
  const yOf = (time: number): number =>
    PLOT.bottom - ((PLOT.bottom - PLOT.top) * (Math.log10(time) - lowest)) / (highest - lowest);

  const parts = [label(PLOT.left, 22, 'Time for one decision (lower is better)', 'font-weight="bold"')];
  for (let power = lowest; power <= highest; power++) {
    const y = yOf(10 ** power);
    parts.push(
      `<path d="M${PLOT.left} ${y.toFixed(1)}H${PLOT.right}" stroke="#ddd"/>`,
      label(PLOT.left - 8, y + 4, duration(10 ** power), 'text-anchor="end"'),
    );
  }
  parts.push(
    ...sizes.map((size, at) => label(xOf(at), PLOT.bottom + 22, `${rounded(size)} rules`, 'text-anchor="middle"')),
  );

  const lines = Object.entries(nanoseconds)
    .map(([name, times], place) => ({ name, times, colour: COLOURS[place], end: yOf(times.at(-1) as number) }))
    .sort((left, right) => left.end - right.end);
  let lastLabel = 0;
  for (const { name, times, colour, end } of lines) {
    const points = times.map((time, place) => `${xOf(place).toFixed(1)},${yOf(time).toFixed(1)}`).join(' ');
    lastLabel = Math.max(end + 4, lastLabel + LINE_HEIGHT);
    parts.push(
      `<polyline points="${points}" fill="none" stroke="${colour}" stroke-width="2.5"/>`,
      label(PLOT.right + 10, lastLabel, name, `fill="${colour}"`),
    );
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13">`,
    '<title>Time for one decision, by the number of rules</title>',
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="white"/>`,
    ...parts,
    '</svg>\n',
  ].join('\n');
}
