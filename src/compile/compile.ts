import { encodeBytecode } from '../bytecode/encode.js';
import { type Diagnostic, formatDiagnostic, MeshwardError } from '../errors.js';
import type { RuleFrontEnd } from '../policy/front-end.js';
import { checkTextSize } from '../policy/limits.js';
import { type Lowered, lowerTexts } from '../policy/lower.js';
import { lowerWithFrontEnd } from '../policy/lower-front-end.js';
import { checkOptions, type PolicyOptions } from '../policy/options.js';
import { decodeText, type PolicyText } from '../policy/text.js';

/** Text, a file's bytes in any Unicode encoding, or text with the name that errors should give for it. */
export type PolicyInput = string | Uint8Array | PolicyText;

export interface CompileOptions extends PolicyOptions {
  /** Takes what does not stop the policy from applying. By default it goes to `process.emitWarning`. */
  readonly onWarning?: ((warning: Diagnostic) => void) | undefined;
  /** Reads a policy language of your own. The default reads Istio resources and Envoy filters. */
  readonly frontEnd?: RuleFrontEnd | undefined;
}

/**
 * Compiles one workload's policies to bytecode for `Engine.load`. The same input always gives the same bytes.
 * The text is YAML or JSON with any number of documents: Istio resources, or Envoy filters in order.
 *
 * @throws PolicyError with the position of each problem, if any of the policy is not understood.
 */
export function compile(policies: PolicyInput | readonly PolicyInput[], options: CompileOptions = {}): Uint8Array {
  const { ruleSet, authentication } = lowerInput(policies, options);
  return encodeBytecode(ruleSet, authentication);
}

/** @internal All of `compile` but the encoding. */
export function lowerInput(
  policies: PolicyInput | readonly PolicyInput[],
  options: CompileOptions,
): Pick<Lowered, 'ruleSet' | 'authentication'> {
  checkOptions(options, ['onWarning', 'frontEnd']);
  const { onWarning = emitWarning, frontEnd, ...workload } = options;
  if (typeof onWarning !== 'function') refuse('options.onWarning: expected a function');
  if (frontEnd !== undefined && typeof frontEnd?.lower !== 'function') {
    refuse('options.frontEnd: expected an object with a method "lower"');
  }
  const texts = textsOf(Array.isArray(policies) ? policies : [policies]);
  return frontEnd ? lowerWithFrontEnd(frontEnd, texts, workload, onWarning) : lowerTexts(texts, workload, onWarning);
}

function emitWarning(warning: Diagnostic): void {
  process.emitWarning(formatDiagnostic(warning), 'MeshwardWarning');
}

function textsOf(inputs: readonly PolicyInput[]): PolicyText[] {
  let size = 0;
  return Array.from(inputs, (input, place) => {
    const name = inputs.length === 1 ? '<policy>' : `<policy ${place + 1}>`;
    const isNamed = typeof input !== 'string' && !isBytes(input);
    if (isNamed && (typeof input?.file !== 'string' || typeof input.text !== 'string')) {
      refuse(`${name}: expected a string, bytes or { file, text }; pass a parsed object through JSON.stringify`);
    }
    const [file, content] = isNamed ? [input.file, input.text] : [name, input];
    size += Buffer.byteLength(content);
    checkTextSize(size, file);
    return { file, text: typeof content === 'string' ? content : decodeText(content, file) };
  });
}

/** `instanceof` fails for a Buffer under a test runner that has globals of its own. */
function isBytes(input: PolicyInput): input is Uint8Array {
  return ArrayBuffer.isView(input);
}

function refuse(message: string): never {
  throw new MeshwardError('ERR_OPTION_INVALID', message);
}
