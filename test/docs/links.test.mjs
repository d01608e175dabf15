import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { test } from 'node:test';
import { CHECKOUT, PAGES, tokensOf } from '../support/manual.mjs';

/** As GitHub makes them: a repeated heading gets `-1`, `-2` and so on. */
function anchorsOf(page) {
  const slugs = tokensOf(page, 'heading').map(({ text }) =>
    text
      .toLowerCase()
      .replace(/\]\(.*?\)|[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, at) => {
    const earlier = slugs.slice(0, at).filter((other) => other === slug).length;
    return earlier ? `${slug}-${earlier}` : slug;
  });
}

function linksOf(page) {
  return tokensOf(page, 'link', 'image')
    .filter(({ href }) => !URL.canParse(href))
    .map(({ href }) => {
      const [path, anchor] = decodeURI(href).split('#');
      return { href, anchor, target: path ? posix.join(posix.dirname(page), path) : page };
    });
}

function resolves({ target, anchor }) {
  if (target.startsWith('..') || !existsSync(join(CHECKOUT, target))) return false;
  return anchor === undefined || anchorsOf(target).includes(anchor);
}

const { scripts } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));

for (const page of PAGES) {
  test(`${page}: every relative link and anchor resolves`, () => {
    assert.deepEqual(
      linksOf(page)
        .filter((link) => !resolves(link))
        .map(({ href }) => href),
      [],
    );
  });

  test(`${page}: every npm script and source path that it names exists`, () => {
    const code = tokensOf(page, 'code', 'codespan')
      .map(({ text }) => text)
      .join('\n');
    const named = (pattern) => Array.from(code.matchAll(pattern), ([, name]) => name);
    assert.deepEqual(
      named(/\bnpm run (?:-s |--silent )?([\w:-]+)/g).filter((name) => !(name in scripts)),
      [],
    );
    const paths = named(/(?:^| )((?:src|test|bench|examples|assembly|scripts|protos|\.ci)\/[\w./-]*)(?= |$)/gm);
    assert.deepEqual(
      paths.filter((path) => !existsSync(join(CHECKOUT, path))),
      [],
    );
  });
}

test('the README links to every page', () => {
  const linked = linksOf('README.md').map(({ target }) => target);
  assert.deepEqual(
    PAGES.filter((page) => page !== 'README.md' && !linked.includes(page)),
    [],
  );
});
