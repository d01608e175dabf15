import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { marked } from 'marked';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

/** By their paths in the checkout. */
export const PAGES = [
  'README.md',
  ...readdirSync(join(CHECKOUT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name.replaceAll('\\', '/')}`),
];

/** A page's Markdown tokens of these types, at any depth. */
export function tokensOf(page, ...types) {
  const found = [];
  marked.walkTokens(marked.lexer(readFileSync(join(CHECKOUT, page), 'utf8')), (token) => {
    if (types.includes(token.type)) found.push(token);
  });
  return found;
}

export function samplesOf(page) {
  return tokensOf(page, 'code').map(({ lang, text }, at) => ({
    page,
    name: `${page}, sample ${at + 1}`,
    language: lang,
    text: `${text}\n`,
  }));
}

/** The commands of a `console` sample, each with what it prints. */
export function stepsOf({ text }) {
  return Array.from(text.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm), ([, command, output]) => ({ command, output }));
}
