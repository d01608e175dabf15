import { printable } from '../../errors.js';
import { describeCause, describeDetails } from '../explanation-text.js';
import type { CaseResult, SuiteResult, TestReport } from './run-suites.js';

const ENTITIES: Readonly<Record<string, string>> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };

/** The XML that CI servers read. */
export function junitXml({ suites, passed, failed }: TestReport): string {
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    `<testsuites${attributes({ name: 'meshward', tests: passed + failed, failures: failed })}>`,
    ...suites.flatMap(suiteLines),
    '</testsuites>\n',
  ].join('\n');
}

function suiteLines({ name, position, seconds, cases }: SuiteResult): string[] {
  const failures = cases.filter(({ passed }) => !passed).length;
  return [
    `  <testsuite${attributes({ name, file: position.file, tests: cases.length, failures, errors: 0, time: seconds })}>`,
    ...cases.map((result) => `    ${caseElement(result, name)}`),
    '  </testsuite>',
  ];
}

function caseElement({ name, position: { file, line }, message = '', explanation }: CaseResult, suite: string): string {
  const start = `<testcase${attributes({ name, classname: suite, file, line })}`;
  if (!explanation) return `${start}/>`;
  const text = [describeCause(explanation), ...describeDetails(explanation)].map(escaped).join('\n');
  return `${start}><failure${attributes({ message })}>${text}</failure></testcase>`;
}

function attributes(values: Readonly<Record<string, string | number>>): string {
  return Object.entries(values)
    .map(([name, value]) => ` ${name}="${escaped(String(value))}"`)
    .join('');
}

/** XML has no way to write control characters, lone surrogates or U+FFFE and U+FFFF. */
function escaped(text: string): string {
  return printable(text).replace(/[&<>"\p{Cs}\uFFFE\uFFFF]/gu, (character) => ENTITIES[character] ?? '\uFFFD');
}
